#!/usr/bin/env bash
# Stands between cargo and rustc (as RUSTC_WORKSPACE_WRAPPER), and adds what cargo-fuzz would add so
# that libFuzzer sees which code an input reaches. cargo-fuzz adds it to every dependency too, and so
# compiles them all again; this does it for the project's own crates alone.
set -euo pipefail

case ${CARGO_CRATE_NAME:-} in
    '' | build_script_build | fhs_simulator | fhs_testkit) exec "$@" ;;
esac
exec "$@" -Coverflow-checks -Cpasses=sancov-module \
    -Cllvm-args=-sanitizer-coverage-level=4 \
    -Cllvm-args=-sanitizer-coverage-inline-8bit-counters \
    -Cllvm-args=-sanitizer-coverage-pc-table \
    -Cllvm-args=-sanitizer-coverage-trace-compares
