//! Why recent transactions left the mempool without a block.

use std::collections::VecDeque;

use fhs_consensus::Hash;
use fhs_ledger::Rejection;
use foldhash::HashMap;

const REMEMBERED: usize = 65_536;

/// Why an accepted transaction will not commit.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum DropReason {
    #[error(transparent)]
    Rejected(Rejection),
    #[error("it waited {seconds} s for an earlier nonce that never came")]
    NonceGap { seconds: u64 },
    #[error("it waited {seconds} s and no block took it")]
    TimedOut { seconds: u64 },
    #[error("another transaction took its place, or it became too old to count")]
    Superseded,
    #[error("the mempool had no room for it after a restart")]
    NoRoom,
}

impl DropReason {
    /// A stable name, for programs.
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Rejected(rejection) => rejection.name(),
            Self::NonceGap { .. } => "nonce_gap",
            Self::TimedOut { .. } => "timed_out",
            Self::Superseded => "superseded",
            Self::NoRoom => "no_room",
        }
    }
}

/// The latest drops.
#[derive(Default)]
pub(super) struct Dropped {
    reasons: HashMap<Hash, DropReason>,
    order: VecDeque<Hash>,
    unannounced: Vec<Hash>,
}

impl Dropped {
    pub(super) fn note(&mut self, hash: Hash, reason: DropReason) {
        self.unannounced.push(hash);
        if self.reasons.insert(hash, reason).is_none() {
            self.order.push_back(hash);
        }
        if self.order.len() > REMEMBERED
            && let Some(oldest) = self.order.pop_front()
        {
            self.reasons.remove(&oldest);
        }
    }

    pub(super) fn reason(&self, hash: &Hash) -> Option<&DropReason> {
        self.reasons.get(hash)
    }

    pub(super) fn take_unannounced(&mut self) -> Vec<Hash> {
        std::mem::take(&mut self.unannounced)
    }
}
