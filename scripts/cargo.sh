#!/usr/bin/env bash
# Runs cargo with a RocksDB that is compiled once, and tells the build which commit it is.
#
# Left to itself, cargo compiles RocksDB again for clippy, and for each set of features that it
# unifies. So the library is kept outside the target directory, in
# ${XDG_CACHE_HOME:-~/.cache}/fhs, under its crate's version. Set ROCKSDB_LIB_DIR to use your own.
set -euo pipefail
cd "$(dirname "$0")/.."

compile_rocksdb() {
    local directory=$1 messages path partial
    echo "Compiling RocksDB, once. This is the slow part; it is kept in $directory." >&2
    messages=$(cargo build --release --locked -p librocksdb-sys \
        --message-format json-render-diagnostics)
    while read -r path; do
        if [[ -f $path/librocksdb.a ]]; then
            mkdir -p "$directory"
            # An interrupted copy must not pass for the library.
            partial=$directory/partial.$$
            cp "$path/librocksdb.a" "$partial"
            mv "$partial" "$directory/librocksdb.a"
            return
        fi
    done < <(grep -o '"native=[^"]*' <<<"$messages" | cut -d = -f 2-)
    echo "error: building librocksdb-sys gave no librocksdb.a" >&2
    exit 1
}

if [[ -z ${ROCKSDB_LIB_DIR:-} ]]; then
    version=$(awk -F '"' '$2 == "librocksdb-sys" && /^name/ { getline; print $2 }' Cargo.lock)
    library=${XDG_CACHE_HOME:-$HOME/.cache}/fhs/librocksdb-sys-$version-$(uname -m)
    [[ -f $library/librocksdb.a ]] || compile_rocksdb "$library"
    export ROCKSDB_LIB_DIR=$library
fi
if [[ -f $ROCKSDB_LIB_DIR/librocksdb.a ]]; then
    export ROCKSDB_STATIC=1
fi

if [[ -z ${FHS_COMMIT+set} ]] && commit=$(git rev-parse --short=12 HEAD 2>/dev/null); then
    git diff --quiet HEAD || commit+=-modified
    export FHS_COMMIT=$commit
fi

exec cargo "$@"
