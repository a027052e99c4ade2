#!/usr/bin/env bash
# Runs cargo with a RocksDB that is compiled once, and tells the build which commit it is.
#
# Left to itself, cargo compiles RocksDB file by file, and again for clippy. So on Linux rocksdb.sh
# compiles it, and it is kept outside the target directory, in ${XDG_CACHE_HOME:-~/.cache}/fhs,
# under its crate's version. Set ROCKSDB_LIB_DIR to use your own.
set -euo pipefail
cd "$(dirname "$0")/.."

if [[ -z ${ROCKSDB_LIB_DIR:-} && $(uname -s) == Linux ]]; then
    version=$(awk -F '"' '$2 == "librocksdb-sys" && /^name/ { getline; print $2 }' Cargo.lock)
    library=${XDG_CACHE_HOME:-$HOME/.cache}/fhs/librocksdb-unity-$version-$(uname -m)
    if [[ ! -f $library/librocksdb.a ]]; then
        echo "Compiling RocksDB, once. It is kept in $library." >&2
        scripts/rocksdb.sh "$library"
    fi
    export ROCKSDB_LIB_DIR=$library
fi
if [[ -f ${ROCKSDB_LIB_DIR:-}/librocksdb.a ]]; then
    export ROCKSDB_STATIC=1
fi

if [[ -z ${FHS_COMMIT+set} ]] && commit=$(git rev-parse --short=12 HEAD 2>/dev/null); then
    git diff --quiet HEAD || commit+=-modified
    export FHS_COMMIT=$commit
fi

exec cargo "$@"
