#!/usr/bin/env bash
# Runs one instrumented fuzz target until it fails, or has had its time on a processor.
#
# Usage: fuzz.sh PROGRAM CPU_SECONDS [libFuzzer's options]
set -euo pipefail

program=$(realpath "${1:?usage: fuzz.sh PROGRAM CPU_SECONDS}")
seconds=${2:?usage: fuzz.sh PROGRAM CPU_SECONDS}
target=$(basename "$program")
cd "$(dirname "$0")/../fuzz"
mkdir -p "corpus/$target" "artifacts/$target"

options=(-artifact_prefix="artifacts/$target/" -timeout=150 -print_final_stats=1)
if [[ $target == files || $target == rpc ]]; then
    options+=(-dict=text.dict)
fi
# A fuzzer that is stopped or fails runs no destructors, and so leaves its databases behind.
scratch=$(mktemp -d)
TMPDIR=$scratch "$program" "${options[@]}" "${@:3}" "corpus/$target" &
fuzzer=$!
trap 'kill "$fuzzer" 2>/dev/null || true; rm -rf "$scratch"' EXIT

# libFuzzer's own limit goes by the wall clock, which promises little on a busy machine.
used=0
while now=$(ps -o cputimes= -p "$fuzzer"); do
    used=$((now))
    if ((used >= seconds)); then
        kill -USR1 "$fuzzer"
        break
    fi
    sleep 2
done
status=0
wait "$fuzzer" || status=$?
if ((status == 0)); then
    echo "$target: no failure in $used seconds of CPU time"
else
    echo "$target: failed after $used seconds of CPU time; see fuzz/artifacts/$target" >&2
fi
exit "$status"
