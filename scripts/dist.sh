#!/usr/bin/env bash
# Packs a built fhs, its shell completions, the deployment files and the manual into an archive.
#
# Usage: dist.sh BINARY OUTPUT_DIRECTORY
set -euo pipefail

binary=${1:?usage: dist.sh BINARY OUTPUT_DIRECTORY}
output=${2:?usage: dist.sh BINARY OUTPUT_DIRECTORY}
root=$(dirname "$0")/..

read -r _ version _ < <("$binary" --version)
name=fhs-$version-$(uname -m)-$(uname -s | tr '[:upper:]' '[:lower:]')
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT

# Laid out like /usr/local, so that it can be unpacked there.
tree=$stage/$name
share=$tree/share
mkdir -p "$tree"/{bin,lib/systemd/system} \
    "$share"/{doc/fhs,bash-completion/completions,zsh/site-functions,fish/vendor_completions.d}
install -s -m 755 "$binary" "$tree/bin/fhs"
"$binary" completions bash >"$share/bash-completion/completions/fhs"
"$binary" completions zsh >"$share/zsh/site-functions/_fhs"
"$binary" completions fish >"$share/fish/vendor_completions.d/fhs.fish"
cp "$root/deploy/fhs.service" "$tree/lib/systemd/system/"
cp -R "$root"/{README.md,LICENSE,docs,deploy} "$share/doc/fhs/"
rm -r "$share/doc/fhs/deploy/tests"
(cd "$root" && cp -R --parents monitoring/{alerts.yml,prometheus.yml,start.sh,grafana} \
    examples/python/*.{py,txt} "$share/doc/fhs/")

mkdir -p "$output"
rm -f "$output"/fhs-*.tar.gz "$output"/fhs-*.tar.gz.sha256
chmod -R u=rwX,go=rX "$tree"
tar -C "$stage" --owner 0 --group 0 -czf "$output/$name.tar.gz" "$name"
(cd "$output" && sha256sum "$name.tar.gz" >"$name.tar.gz.sha256")
echo "$output/$name.tar.gz"
