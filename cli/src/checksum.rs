//! Gives RocksDB a CRC-32C that finds the processor's instruction at run time.
//!
//! RocksDB chooses when it is compiled, so a build for any x86-64 gets its slow one, through which
//! each block passes twice. `build.rs` has the linker send its calls here. Both give the same sums,
//! so a binary that is linked without this opens the same files.

#![allow(unsafe_code)]

/// Stands in for `rocksdb::crc32c::Extend`.
///
/// # Safety
///
/// Unless `length` is 0, `data` must point to that many bytes.
#[unsafe(export_name = "__wrap__ZN7rocksdb6crc32c6ExtendEjPKcm")]
unsafe extern "C" fn extend(crc: u32, data: *const u8, length: usize) -> u32 {
    if length == 0 {
        return crc;
    }
    // SAFETY: the caller vouches for the bytes.
    crc32c::crc32c_append(crc, unsafe { std::slice::from_raw_parts(data, length) })
}
