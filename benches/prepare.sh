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
