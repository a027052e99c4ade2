//! Bounds that no genesis can raise.

/// The version of headers, system transactions and signed bytes.
pub const PROTOCOL_VERSION: u8 = 1;

/// Validators in one set.
pub const MAX_VALIDATORS: usize = 512;

/// One validator's weight. A full set's total stays exact in a JSON number.
pub(crate) const MAX_WEIGHT: u64 = 1_000_000_000_000;

/// The highest `max_block_bytes` that a chain may choose.
pub const MAX_BLOCK_BYTES: u32 = 8 << 20;

/// Application transactions in one block, so that tiny ones cannot swell it in memory.
pub const MAX_BLOCK_TRANSACTIONS: usize = 65_536;

/// System transactions in one block. Each may cost every voter a few pairings.
pub const MAX_SYSTEM_TRANSACTIONS: usize = 8;

/// One system transaction: room for a change that names a full set.
pub(crate) const MAX_SYSTEM_TRANSACTION_BYTES: usize = 512 << 10;

/// An encoded header: room for an AggQC of a full set.
pub(crate) const MAX_HEADER_BYTES: usize = 8 << 10;

/// An encoded block. Of its system transactions one may be a change; the rest are evidence.
pub const MAX_ENCODED_BLOCK_BYTES: usize = MAX_BLOCK_BYTES as usize
    + MAX_SYSTEM_TRANSACTION_BYTES
    + (MAX_SYSTEM_TRANSACTIONS + 1) * 3 * MAX_HEADER_BYTES;

/// How many committed blocks a header's execution result may trail by.
pub(crate) const MAX_EXECUTION_LAG: u64 = 8;

const _: () = assert!(MAX_VALIDATORS * 9 + 1024 <= MAX_HEADER_BYTES);
const _: () = assert!(MAX_VALIDATORS as u64 * MAX_WEIGHT < 1 << 53);
