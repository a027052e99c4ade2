#!/usr/bin/env bash
# Prints the Secret and the ConfigMap that fhs.yaml needs. The first home becomes the pod fhs-0, the
# next fhs-1, and so on. The output holds their keys: pipe it to kubectl, and do not save it.
#
# Usage: chain.sh HOME...
set -euo pipefail

first=${1:?usage: chain.sh HOME...}
for home in "$@"; do
    if [[ ! -f $home/keys/network.key ]] || ! cmp -s "$first/genesis.json" "$home/genesis.json"; then
        echo "error: $home lacks keys/network.key, or the genesis.json of $first" >&2
        exit 1
    fi
done

# entry NAME FILE
entry() {
    printf '  %s: "%s"\n' "$1" "$(base64 <"$2" | tr -d '\n')"
}

printf 'apiVersion: v1\nkind: Secret\nmetadata: { name: fhs-keys }\ndata:\n'
pod=0
for home in "$@"; do
    for key in "$home"/keys/*.key; do
        entry "fhs-$pod.${key##*/}" "$key"
    done
    pod=$((pod + 1))
done

printf -- '---\napiVersion: v1\nkind: ConfigMap\nmetadata: { name: fhs-chain }\nbinaryData:\n'
entry genesis.json "$first/genesis.json"
entry config.toml "$first/config.toml"
