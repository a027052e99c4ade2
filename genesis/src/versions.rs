//! The versions of the files' formats.

/// The version of the genesis file and of `validator.json`.
pub const GENESIS_VERSION: u64 = 1;

/// The version of key files.
pub const KEY_FILE_VERSION: u64 = 1;
