//! How long the allocator keeps the memory that has been freed.
#![allow(unsafe_code, reason = "mimalloc's crate has no safe way to set an option")]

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
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_option_is_the_one_whose_default_is_a_second() {
        // SAFETY: no test sets an option.
        assert_eq!(unsafe { libmimalloc_sys::mi_option_get(super::PURGE_DELAY) }, 1000);
    }
}
