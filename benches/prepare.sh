# shellcheck shell=bash
# What every benchmark needs: root, the release binary and a name for its hosts.
if [ "$(id -u)" != 0 ]; then
  echo "the benchmarks make network namespaces, which needs root" >&2
  exit 1
fi
if [ -z "${ELASTICSTORE:-}" ]; then
  cargo build --locked --release
  ELASTICSTORE=${CARGO_TARGET_DIR:-target}/release/elasticstore
fi
ELASTICSTORE=$(realpath "$ELASTICSTORE")
[ -z "${BASELINE:-}" ] || BASELINE=$(realpath "$BASELINE")
export ELASTICSTORE LAB=${LAB:-elasticstore-bench}

# A virtual core that falls idle waits for its host before it runs again, at times for milliseconds. So each core
# gets a loop that runs only when nothing else does. Its time counts as idle.
keep_cores_awake() {
  spinners=()
  for core in $(seq 0 $(($(nproc) - 1))); do
    # The scheduler shares time between sessions first, so each needs a session whose own priority is low.
    setsid nice -n 19 chrt --idle 0 taskset -c "$core" sh -c '
      while [ -e /proc/self/autogroup ] && ! echo 19 >/proc/self/autogroup; do sleep 0.1; done
      while :; do :; done' </dev/null &>/dev/null &
    spinners+=($!)
  done
}

let_cores_sleep() { kill "${spinners[@]}"; }
