# shellcheck shell=bash

# Runs a command, and says how long it took.
stage() { # name command...
  local name=$1 start=$SECONDS status=0
  shift
  "$@" || status=$?
  local took=$((SECONDS - start))
  printf '== %s: %d min %02d s\n' "$name" $((took / 60)) $((took % 60)) >&2
  return $status
}
