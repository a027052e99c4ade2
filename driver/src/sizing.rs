//! How much our next block may hold, going by how earlier ones fared.

use std::collections::BTreeSet;

use fhs_consensus::limits::MAX_BLOCK_TRANSACTIONS;
use fhs_consensus::{Ballot, Block, NetworkKey, Params, Phase, Replica};

use crate::Room;

/// A block should take no more than this share of the view timeout to execute.
const EXECUTION_DIVISOR: u64 = 10;

/// However slow execution is, a block may hold this many transactions.
const LEAST_TRANSACTIONS: usize = 512;

/// After a block of ours misses its view, the next may be this much smaller. Three misses in a row
/// get a primary suspended, so two must bring the largest block down to very little.
const SHRINK_DIVISOR: usize = 16;

/// A block with no more than this in it cannot usefully shrink.
const SMALL_BYTES: usize = 8 << 10;

/// So many small blocks in a row must miss before we blame the link, and for so long we then do.
const TOO_SLOW_MISSES: u32 = 2;
const TOO_SLOW_US: u64 = 60_000_000;

/// Our latest block, until its view ends.
struct Attempt {
    ballot: Ballot,
    bytes: usize,
    /// Those whose reports it relied on, and whose votes have not come.
    awaited: BTreeSet<NetworkKey>,
}

pub(crate) struct Sizing {
    bytes: usize,
    transactions: usize,
    attempt: Option<Attempt>,
    small_misses: u32,
    missed_us: u64,
}

impl Sizing {
    pub(crate) fn new() -> Self {
        let (bytes, transactions) = (usize::MAX, 2 * LEAST_TRANSACTIONS);
        Self { bytes, transactions, attempt: None, small_misses: 0, missed_us: 0 }
    }

    /// A block takes its first transaction whatever this says.
    pub(crate) fn room(&self, params: &Params) -> Room {
        let bytes = self.bytes.min(params.max_block_bytes as usize);
        Room { bytes, transactions: self.transactions }
    }

    pub(crate) fn is_too_slow(&self, now_us: u64) -> bool {
        self.small_misses >= TOO_SLOW_MISSES && now_us - self.missed_us < TOO_SLOW_US
    }

    /// Voters may have to wait for execution, so blocks that run too long would time views out.
    pub(crate) fn note_execution(&mut self, count: usize, took_us: u64, params: &Params) {
        // Small blocks say little about that: their time is mostly fixed cost.
        if count >= self.transactions / 2 {
            let target_us = params.timeout_ms * 1000 / EXECUTION_DIVISOR;
            let affordable = (count as u64 * target_us / took_us.max(1)) as usize;
            let next = (self.transactions + affordable.min(2 * self.transactions)) / 2;
            self.transactions = next.clamp(LEAST_TRANSACTIONS, MAX_BLOCK_TRANSACTIONS);
        }
    }

    pub(crate) fn note_proposal(&mut self, block: &Block, relied_on: BTreeSet<NetworkKey>) {
        self.attempt = Some(Attempt {
            ballot: block.header().ballot(Phase::Prepare),
            bytes: block.body().transactions.iter().map(|it| it.block_bytes()).sum(),
            awaited: relied_on,
        });
    }

    pub(crate) fn note_vote(&mut self, from: &NetworkKey, ballot: Ballot) {
        if let Some(attempt) = self.attempt.as_mut().filter(|attempt| attempt.ballot == ballot) {
            attempt.awaited.remove(from);
        }
    }

    /// Judges our latest block once its view has ended. If it missed, gives those who let it down.
    pub(crate) fn review(
        &mut self,
        replica: &Replica,
        has_quorum: bool,
        now_us: u64,
    ) -> Option<BTreeSet<NetworkKey>> {
        let high = replica.high_qc().ballot;
        let is_certified = |attempt: &Attempt| high.round() >= attempt.ballot.round();
        let attempt =
            self.attempt.take_if(|it| is_certified(it) || replica.view() > it.ballot.view)?;
        if is_certified(&attempt) {
            self.bytes = self.bytes.saturating_mul(2).max(SMALL_BYTES);
            self.small_misses = 0;
            return None;
        }
        if attempt.bytes > SMALL_BYTES || self.bytes <= SMALL_BYTES {
            self.bytes = attempt.bytes / SHRINK_DIVISOR;
        }
        if attempt.bytes <= SMALL_BYTES && has_quorum {
            (self.small_misses, self.missed_us) = (self.small_misses + 1, now_us);
        }
        Some(attempt.awaited)
    }
}
