#!/usr/bin/env bash
# Compiles the RocksDB that Cargo.lock names into DIRECTORY/librocksdb.a.
#
# Its 340 files spend most of their time parsing the same headers. Joined into a few large units,
# they compile five times as fast. Each unit needs up to 2 GB of memory.
#
# Usage: rocksdb.sh DIRECTORY
set -euo pipefail

directory=${1:?usage: rocksdb.sh DIRECTORY}
readonly UNITS=8 UNIT_MEMORY_KB=2000000
cd "$(dirname "$0")/.."

manifest=$(cargo metadata --locked --format-version 1 |
    grep -o '"manifest_path":"[^"]*/librocksdb-sys-[^"]*"' | cut -d '"' -f 4)
crate=$(dirname "$manifest")
mkdir -p "$directory"
scratch=$(mktemp -d "$directory/partial.XXXXXX")
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

# The definitions are those of the crate's own build.rs for Linux.
flags=(-std=c++20 -O2 -w -fPIC -ffunction-sections -fdata-sections -include cstdint
    -I "$crate/rocksdb/include" -I "$crate/rocksdb" -I "$crate"
    -I "$crate/rocksdb/third-party/gtest-1.8.1/fused-src"
    -DNDEBUG -DHAVE_ALIGNED_NEW -DHAVE_UINT128_EXTENSION -DOS_LINUX -DROCKSDB_PLATFORM_POSIX
    -DROCKSDB_LIB_IO_POSIX -DROCKSDB_SUPPORT_THREAD_LOCAL -DROCKSDB_SCHED_GETCPU_PRESENT
    -DROCKSDB_AUXV_GETAUXVAL_PRESENT -DROCKSDB_FALLOCATE_PRESENT -DROCKSDB_RANGESYNC_PRESENT)

# Every block passes through the checksum twice, so it gets the processor's CRC instruction.
checksum_flags=()
if [[ $(uname -m) == x86_64 ]]; then
    checksum_flags=(-msse4.2 -mpclmul)
fi

grep -v -x -e '' -e util/build_version.cc -e util/crc32c.cc "$crate/rocksdb_lib_sources.txt" |
    sed 's/.*/#include "&"/' >sources
split --lines $((($(wc -l <sources) + UNITS - 1) / UNITS)) --additional-suffix .cc sources unit-
cp "$crate/build_version.cc" .

jobs=$(awk -v cores="$(nproc)" -v each=$UNIT_MEMORY_KB \
    '/^MemAvailable/ { fit = int($2 / each); print fit < 1 ? 1 : fit < cores ? fit : cores }' /proc/meminfo)
"${CXX:-c++}" "${flags[@]}" "${checksum_flags[@]}" -c "$crate/rocksdb/util/crc32c.cc"
printf '%s\n' ./*.cc | xargs -P "$jobs" -n 1 "${CXX:-c++}" "${flags[@]}" -c

# An interrupted build must not pass for the library.
ar crs librocksdb.a ./*.o
mv librocksdb.a "$directory/"
