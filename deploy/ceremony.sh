#!/usr/bin/env bash
# Plays every operator of a trial chain: makes a home for each address, one funded account in
# DIRECTORY/treasury.key, and their genesis. A chain that is there already is left alone.
#
# Usage: ceremony.sh DIRECTORY HOST:PORT...
set -euo pipefail

cd "${1:?usage: ceremony.sh DIRECTORY HOST:PORT...}"
shift
[[ ! -e genesis.json ]] || exit 0

entries=()
for address in "$@"; do
    home=node${#entries[@]}
    fhs init --home "$home" --address "$address" >/dev/null
    entries+=("$home/validator.json")
done
treasury=$(fhs key new --out treasury.key)
fhs genesis new --chain-id compose --validator "${entries[@]}" \
    --account "$treasury=1000000000000000000" --out genesis.json
for entry in "${entries[@]}"; do
    cp genesis.json "$(dirname "$entry")"
done
