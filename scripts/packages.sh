#!/usr/bin/env bash
# Installs the system packages that are missing on Debian or Ubuntu. Elsewhere it names them.
#
# Usage: packages.sh build|test
set -euo pipefail

missing=()

has() {
    PATH=$PATH:/usr/sbin:/sbin command -v "$1" >/dev/null
}

# need PACKAGE PROBE...: the package is missing unless the probe succeeds.
need() {
    "${@:2}" >/dev/null 2>&1 || missing+=("$1")
}

has_libclang() {
    local pattern
    for pattern in "${LIBCLANG_PATH:-/nonexistent}" '/usr/lib/llvm-*/lib' /usr/lib64 /usr/lib \
        /Library/Developer/CommandLineTools/usr/lib; do
        if compgen -G "$pattern/libclang.so*" || compgen -G "$pattern/libclang.dylib"; then
            return 0
        fi
    done
    return 1
}

has_chromium() {
    has chromium || has chromium-browser
}

as_root() {
    if ((EUID == 0)); then "$@"; else sudo "$@"; fi
}

install_missing() {
    if ! has apt-get || { ((EUID != 0)) && ! has sudo; }; then
        echo "error: install these packages (Debian's names), then try again: ${missing[*]}" >&2
        exit 1
    fi
    echo "Installing ${missing[*]}" >&2
    # The tests start a Prometheus of their own. Debian would start another, on every interface.
    if [[ " ${missing[*]} " == *" prometheus "* && -d /run/systemd/system ]]; then
        as_root systemctl mask prometheus.service
    fi
    as_root apt-get update -qq
    # Without systemd, a package starts only the services of the current run level.
    as_root env DEBIAN_FRONTEND=noninteractive RUNLEVEL=1 \
        apt-get install -y -qq --no-install-recommends "${missing[@]}"
}

if ! has cargo; then
    echo "error: install Rust first; see https://rustup.rs" >&2
    exit 1
fi
need g++ has c++
need libclang-dev has_libclang

if [[ ${1:?usage: packages.sh build|test} == test ]]; then
    need chromium has_chromium
    need curl has curl
    need faketime has faketime
    need git has git
    need iproute2 has ip
    need nftables has nft
    need nodejs has node
    need npm has npm
    need procps has ps
    need prometheus has prometheus
    need python3-venv python3 -c 'import ensurepip, venv'
    need shellcheck has shellcheck
    # Newer releases have moved promtool out of the prometheus package.
    if ! has promtool && apt-cache show promtool >/dev/null 2>&1; then
        missing+=(promtool)
    fi
    if ! { cargo fmt --version && cargo clippy --version; } >/dev/null 2>&1; then
        rustup component add rustfmt clippy
    fi
fi

if ((${#missing[@]} > 0)); then
    install_missing
fi
