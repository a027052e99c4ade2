//! Judges whether a primary left out transactions that it had been given.
//!
//! One turn proves nothing, since a batch may have reached it a moment too late. So each turn that
//! can be judged is reported, and it is the share of bad ones that names a validator.

use fhs_consensus::{Block, Hash, Round};

use crate::Effect;
use crate::circle::Circle;
use crate::shelf::{Account, Held, Shelf};
use crate::spread::Outlook;

/// What the coming primary should have had when its turn began.
#[derive(Default)]
pub(crate) struct Omissions {
    turn: Round,
    owed: Vec<Hash>,
    was_busy: bool,
}

impl Omissions {
    /// Call this once the new turn's primary has been sent our batches and our report.
    pub(crate) fn begin(&mut self, outlook: &Outlook<'_>, shelf: &Shelf) {
        let Outlook { tempo, turn, is_busy, .. } = *outlook;
        // On a busy chain it needs a quorum's reports, which take a view to gather.
        let is_owed = |held: &&Held| match is_busy {
            true => held.account != Account::Own && held.arrived.blocks + 1 < tempo.now.blocks,
            false => held.sent_to.contains(&turn.primary),
        };
        let ready = shelf.iter().filter(|held| held.is_ready());
        let owed = ready.filter(is_owed).map(|held| held.batch.name()).collect();
        *self = Self { turn: turn.round, owed, was_busy: is_busy };
    }

    /// Call this once the shelf knows that our branch ends in `block`.
    pub(crate) fn judge(
        &mut self,
        block: &Block,
        circle: &Circle,
        shelf: &Shelf,
    ) -> Option<Effect> {
        let header = block.header();
        let owed = std::mem::take(Some(&mut self.owed).filter(|_| header.round() == self.turn)?);
        let seat = circle.epoch.index_of(&circle.identity)?;
        // What we sent went ahead of our vote, so it had arrived if our vote is in the QC.
        let has_heard = header.parent.signers.iter().any(|signer| signer == seat);
        let has_room = self.was_busy || block.encoded().len() < circle.inline_bytes() / 2;
        if owed.is_empty() || header.author == seat || !has_heard || !has_room {
            return None;
        }
        let left = owed.iter().filter_map(|name| shelf.held(name)).filter(|held| held.is_ready());
        let is_excused = self.was_busy && !block.body().transactions.is_empty();
        let left_out = if is_excused { 0 } else { left.count() as u64 };
        Some(Effect::Omitted { primary: header.author, left_out })
    }
}
