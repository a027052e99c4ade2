//! What is written to disk, and what waits for that.

use std::sync::Arc;

use fhs_consensus::{
    Block, Commit, Message, Recipient, SafetyRecord, SigningRequest, SystemTransaction, Transition,
};

use crate::Outline;

/// Something that leaves the consensus thread once the writes before it are safe.
#[derive(Clone, Debug)]
pub enum Release {
    /// Publish our proposal.
    Propose {
        /// For peers that take only whole blocks, and for followers.
        block: Arc<Block>,
        /// For the other validators, unless they too are to get the whole block.
        outline: Option<Arc<Outline>>,
    },
    /// Send a message.
    Send(Recipient, Message),
    /// Execute and save these blocks. This may run behind, unless it
    /// [ends an epoch](Release::ends_epoch).
    Commit(Commit),
    /// Ask the signer.
    Sign(Box<SigningRequest>),
}

impl Release {
    /// Whether it is a commit that must be synced before any later [`Save`]. Were we to sign in the
    /// new epoch and then lose that commit, we could sign in neither.
    pub fn ends_epoch(&self) -> bool {
        let Self::Commit(commit) = self else { return false };
        commit.blocks.iter().any(|it| it.block.header().transition != Transition::None)
    }
}

/// One write, and what waits for it.
#[derive(Debug, Default)]
pub struct Save {
    /// Uncommitted blocks.
    pub blocks: Vec<Arc<Block>>,
    /// Replaces the list of system transactions that are waiting for a block.
    pub pending: Option<Vec<SystemTransaction>>,
    /// Replaces the safety record. With one, its mark is synced after the write.
    pub safety: Option<Box<SafetyRecord>>,
    /// Whether the write is synced, before that. It need not be for a record that a signer holds.
    pub is_synced: bool,
    /// Released in order, after that.
    pub then: Vec<Release>,
}

impl Save {
    /// Whether there is anything to write.
    pub fn has_writes(&self) -> bool {
        !self.blocks.is_empty() || self.pending.is_some() || self.safety.is_some()
    }

    /// Whether later writes may share this one's sync.
    pub fn is_open(&self) -> bool {
        !self.then.last().is_some_and(Release::ends_epoch)
    }

    /// Adds the next save to one that [is open](Save::is_open).
    pub fn join(&mut self, next: Self) {
        assert!(self.is_open(), "no write may pass a commit that ends an epoch");
        self.blocks.extend(next.blocks);
        self.pending = next.pending.or(self.pending.take());
        self.safety = next.safety.or(self.safety.take());
        self.is_synced |= next.is_synced;
        self.then.extend(next.then);
    }
}
