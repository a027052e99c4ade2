//! Time, as both the clock and the chain tell it.

use fhs_consensus::Params;

/// Every delay of ours is a share of the view timeout, or of this if that is longer.
const LONGEST_BEAT_US: u64 = 1_000_000;

/// On a chain that moves, a transaction should be in one of this many blocks.
const OVERDUE_BLOCKS: u64 = 4;

/// When something happened.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Moment {
    pub(crate) us: u64,
    /// How many blocks we had seen.
    pub(crate) blocks: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Tempo {
    pub(crate) now: Moment,
    /// The unit of our delays.
    pub(crate) beat_us: u64,
    /// The usual time from one block to the next, while the chain is busy.
    pub(crate) view_us: u64,
    last_block_us: u64,
}

impl Tempo {
    pub(crate) fn set_params(&mut self, params: &Params) {
        self.beat_us = (params.timeout_ms * 1000).min(LONGEST_BEAT_US);
    }

    pub(crate) fn note_block(&mut self) {
        let gap_us = self.now.us - std::mem::replace(&mut self.last_block_us, self.now.us);
        if gap_us < self.beat_us {
            self.view_us = (7 * self.view_us + gap_us) / 8;
        }
        self.now.blocks += 1;
    }

    pub(crate) fn age_us(&self, since: Moment) -> u64 {
        self.now.us.saturating_sub(since.us)
    }

    /// Whether `wait_us` has passed, and either several blocks have too or none is coming. Where
    /// views are slow, time alone would make everything look late.
    pub(crate) fn is_late(&self, since: Moment, wait_us: u64) -> bool {
        let is_stalled = self.now.us - self.last_block_us >= self.beat_us;
        self.age_us(since) >= wait_us
            && (is_stalled || self.now.blocks - since.blocks >= OVERDUE_BLOCKS)
    }
}

/// The earlier of two deadlines, either of which may be missing.
pub(crate) fn earliest(a: Option<u64>, b: Option<u64>) -> Option<u64> {
    a.into_iter().chain(b).min()
}
