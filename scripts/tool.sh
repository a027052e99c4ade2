#!/usr/bin/env bash
# Runs a cargo extension. One that is not on the PATH is first built into target/tools.
#
# Usage: tool.sh NAME VERSION [arguments], as in: tool.sh audit 0.22.2 --json
set -euo pipefail
cd "$(dirname "$0")/.."

name=${1:?usage: tool.sh NAME VERSION}
version=${2:?usage: tool.sh NAME VERSION}
export PATH=$PATH:$PWD/target/tools/bin
if ! command -v "cargo-$name" >/dev/null; then
    cargo install --locked --debug --root target/tools "cargo-$name@$version"
fi
exec cargo "$name" "${@:3}"
