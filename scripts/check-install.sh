#!/usr/bin/env bash
# Installs fhs as a user would, and has it commit a transfer on a devnet outside the checkout.
#
# Usage: check-install.sh archive DIRECTORY    from the archive that dist.sh put there
#        check-install.sh cargo                with cargo install, from this repository's HEAD
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
prefix=$scratch/prefix
devnet=

clean_up() {
    if [[ -n $devnet ]]; then
        kill "$devnet" 2>/dev/null || true
        wait "$devnet" || true
    fi
    rm -rf "$scratch"
}
trap clean_up EXIT

fail() {
    echo "error: $1" >&2
    exit 1
}

# Succeeds once the devnet is up, which is when it prints its summary.
start_devnet() {
    local port=$1 deadline=$((SECONDS + 120))
    rm -rf devnet summary.json
    fhs devnet --base-port "$port" --json >summary.json 2>devnet.log &
    devnet=$!
    until grep -qs genesis_hash summary.json; do
        kill -0 "$devnet" 2>/dev/null || return 1
        ((SECONDS < deadline)) || fail "the devnet did not come up"
        sleep 0.1
    done
}

mkdir "$prefix"
case ${1:-} in
archive)
    (cd "${2:?which directory holds the archive?}" && sha256sum --check --quiet fhs-*.sha256)
    tar -C "$prefix" --strip-components 1 -xzf "$2"/fhs-*.tar.gz
    bash -n "$prefix/share/bash-completion/completions/fhs"
    [[ -s $prefix/lib/systemd/system/fhs.service ]] || fail "the archive has no systemd unit"
    ;;
cargo)
    # With FHS_COMMIT empty, the build has to find the commit by itself, as it does for a user.
    FHS_COMMIT='' "$root/scripts/cargo.sh" install --locked --git "file://$root" \
        --root "$prefix" --target-dir "${CARGO_TARGET_DIR:-$root/target}/install" fhs-cli
    commit=$(git -C "$root" rev-parse --short=12 HEAD)
    [[ $("$prefix/bin/fhs" --version) == *"commit $commit;"* ]] || fail "--version lacks $commit"
    ;;
*)
    fail "usage: check-install.sh archive DIRECTORY | cargo"
    ;;
esac

cd "$scratch"
PATH=$prefix/bin:$PATH
fhs --version
for attempt in 1 2 3 4 5; do
    port=$((10000 + RANDOM % 1900))
    start_devnet "$port" && break
    if ((attempt == 5)) || ! grep -q 'cannot listen' devnet.log; then
        fail "$(cat devnet.log)"
    fi
done
fhs tx transfer --key devnet/accounts/dev0.key --to "$(fhs key show devnet/accounts/dev1.key)" \
    --amount 1 --rpc "http://127.0.0.1:$((port + 1))"
[[ -x devnet/monitoring/start.sh ]] || fail "the devnet has no monitoring files"
kill "$devnet"
wait "$devnet" || fail "the devnet did not stop cleanly"
devnet=
