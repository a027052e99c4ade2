//! The settings that all validators of an epoch share.

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

use crate::Invalid;
use crate::error::ensure;
use crate::limits::MAX_BLOCK_BYTES;

/// Which variant of Fast-HotStuff a chain runs.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    BorshSerialize,
    BorshDeserialize,
    Serialize,
    Deserialize,
)]
#[serde(rename_all = "snake_case")]
pub enum Protocol {
    /// One round of votes a view; each block's QC also advances its parent.
    #[default]
    Pipelined,
    /// Prepare, precommit and commit under one primary.
    Basic,
}

/// Chain parameters. Genesis sets them, and a validator change may replace them.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Params {
    /// Bytes of application transactions in a block, counting four for each one's length.
    pub max_block_bytes: u64,
    /// Bytes in one application transaction.
    pub max_transaction_bytes: u64,
    /// How long a view with work to do may take before a replica gives up on it.
    pub timeout_ms: u64,
    /// The most that back-off may stretch `timeout_ms` to.
    pub max_timeout_ms: u64,
    /// The gap between blocks on an idle chain.
    pub heartbeat_ms: u64,
    /// How far ahead of a replica's clock a block's time may be.
    pub max_clock_drift_ms: u64,
    /// How many views a ban lasts.
    pub ban_views: u64,
    /// For how many views an offence can be proved.
    pub evidence_views: u64,
    /// How many turns in a row a primary may miss before it is suspended.
    pub suspend_after_misses: u64,
    /// How many views a first suspension lasts. Each repeat doubles it.
    pub suspension_views: u64,
    /// The most that repeats may stretch `suspension_views` to.
    pub max_suspension_views: u64,
    /// Burned for each application transaction.
    pub flat_fee: u128,
    /// Burned for each byte of an application transaction.
    pub byte_fee: u128,
}

impl Default for Params {
    fn default() -> Self {
        Self {
            max_block_bytes: 2 << 20,
            max_transaction_bytes: 128 << 10,
            timeout_ms: 1_000,
            max_timeout_ms: 6_000,
            heartbeat_ms: 60_000,
            max_clock_drift_ms: 10_000,
            ban_views: 1_000_000,
            evidence_views: 100_000,
            suspend_after_misses: 3,
            suspension_views: 256,
            max_suspension_views: 16_384,
            flat_fee: 0,
            byte_fee: 0,
        }
    }
}

impl Params {
    /// Checks that each parameter is in a range in which a chain can run.
    pub fn check(&self) -> Result<(), Invalid> {
        const DAY_MS: u64 = 86_400_000;
        const VIEWS: u64 = 1 << 48;
        let ranges = [
            ("max_block_bytes", self.max_block_bytes, 1024, u64::from(MAX_BLOCK_BYTES)),
            (
                "max_transaction_bytes",
                self.max_transaction_bytes,
                256,
                self.max_block_bytes.saturating_sub(4),
            ),
            ("timeout_ms", self.timeout_ms, 20, DAY_MS),
            ("max_timeout_ms", self.max_timeout_ms, self.timeout_ms, DAY_MS),
            ("heartbeat_ms", self.heartbeat_ms, 1, DAY_MS),
            ("max_clock_drift_ms", self.max_clock_drift_ms, 10, DAY_MS),
            ("ban_views", self.ban_views, 4, VIEWS),
            ("evidence_views", self.evidence_views, 4, VIEWS),
            ("suspend_after_misses", self.suspend_after_misses, 1, VIEWS),
            ("suspension_views", self.suspension_views, 4, VIEWS),
            ("max_suspension_views", self.max_suspension_views, self.suspension_views, VIEWS),
        ];
        ranges.into_iter().try_for_each(|(name, value, least, most)| {
            ensure((least..=most).contains(&value), Invalid::Parameter { name, value, least, most })
        })
    }
}
