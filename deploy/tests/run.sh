#!/usr/bin/env bash
# Runs the tests of the deployment files, in namespaces of their own if the system allows that.
#
# Usage: run.sh PYTHON FHS
set -euo pipefail

python=$(realpath --no-symlinks "${1:?usage: run.sh PYTHON FHS}")
FHS_BINARY=$(realpath "${2:?usage: run.sh PYTHON FHS}")
export FHS_BINARY PATH=$PATH:/usr/sbin:/sbin
cd "$(dirname "$0")"

# Every process in the PID namespace ends with the tests, and the network has no way out.
isolate=(unshare --map-root-user --net --mount --pid --fork --kill-child --mount-proc)
if "${isolate[@]}" true; then
    exec "${isolate[@]}" "$python" -B -m unittest "${@:3}"
fi
exec "$python" -B -m unittest "${@:3}"
