//! How long the allocators keep the memory that has been freed.
#![allow(unsafe_code, reason = "neither allocator has a safe way to set an option")]

use libmimalloc_sys::{mi_option_set_default, mi_option_t};

/// The crate has no name for this option.
const PURGE_DELAY: mi_option_t = 15;

/// A busy node frees its indexes and memtables every few seconds, and then needs as much again. With
/// mimalloc's own delay of one second, a tenth of its time goes to getting that back from the kernel.
const PURGE_DELAY_MS: u16 = 10_000;

/// Call this before any thread starts. `MIMALLOC_PURGE_DELAY` in the environment overrides it.
pub(crate) fn keep_freed_memory() {
    // SAFETY: no other thread is using the options.
    unsafe { mi_option_set_default(PURGE_DELAY, PURGE_DELAY_MS.into()) };
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    keep_for_rocksdb();
}

/// RocksDB takes its memory from glibc, which would hand each memtable back to the kernel, only to
/// ask for another. To replace `malloc` instead would crash a node under libfaketime.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
fn keep_for_rocksdb() {
    use std::ffi::c_int;

    const M_TRIM_THRESHOLD: c_int = -1;
    const M_MMAP_THRESHOLD: c_int = -3;
    // SAFETY: this is the C library's declaration, and it checks its arguments.
    unsafe extern "C" {
        safe fn mallopt(parameter: c_int, value: c_int) -> c_int;
    }
    // A heap may end in this much free memory, and only larger blocks get a mapping of their own.
    mallopt(M_TRIM_THRESHOLD, 64 << 20);
    mallopt(M_MMAP_THRESHOLD, 32 << 20);
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_option_is_the_one_whose_default_is_a_second() {
        // SAFETY: no test sets an option.
        assert_eq!(unsafe { libmimalloc_sys::mi_option_get(super::PURGE_DELAY) }, 1000);
    }
}
