//! Others' proposals: from outline to block, to the replica, and on to whoever lacks them.

use std::sync::Arc;

use fhs_consensus::{Action, Event, Hash, Invalid, Message, NetworkKey, Notice, Now};

use super::{Arrival, Driver};
use crate::rebuild::rebuild;
use crate::{Effect, Host, Malformed, Outline};

/// A proposal goes through the mesh if its view is still open after this share of a beat. Its author
/// sent it to every validator, so any sooner the mesh would carry only duplicates.
const GOSSIP_DIVISOR: u64 = 20;

impl Driver {
    pub(super) fn on_outline(
        &mut self,
        from: NetworkKey,
        outline: Arc<Outline>,
        now: Now,
        host: &mut dyn Host,
    ) {
        let signed = outline.signed_header();
        let is_known = signed.header.height <= self.replica.committed().height()
            || self.replica.uncommitted().any(|block| block.signed_header() == signed);
        if is_known || self.traffic.rebuilds.holds(from, &outline) {
            return;
        }
        // A short outline can stand for a large block, so its header is judged first. That alone
        // ends the view before it, and may prove an offence.
        if outline.names_batches() {
            let message = Message::Header(Box::new(signed.clone()));
            self.tell(Event::Message { from, message }, now, host);
            if !self.replica.wants_block(signed) {
                return;
            }
        }
        match rebuild(&outline, &self.traffic.shelf, &self.traffic.circle.epoch) {
            Some(Ok(block)) => {
                self.judge(
                    Arrival { from, block: block.into(), outline: Some(outline) },
                    now,
                    host,
                );
            }
            Some(Err(cause)) => host.perform(Effect::Punish(from, cause)),
            None => self.traffic.await_batches(from, outline),
        }
    }

    pub(super) fn judge(&mut self, arrival: Arrival, now: Now, host: &mut dyn Host) {
        let actions = self.replica.handle(Event::Proposal(arrival.block.clone()), now);
        if let Some(Action::Notice(Notice::Refused { reason, .. })) = actions.first()
            && matches!(reason, Invalid::Signature { .. })
            // False evidence in a block is refused in the same words, and is no relay's fault.
            && arrival.block.signed_header().verify_signature(&self.traffic.circle.epoch).is_err()
        {
            host.perform(Effect::Punish(
                arrival.from,
                Malformed("a proposal that its author did not sign"),
            ));
        }
        self.arrival = Some(arrival);
        self.carry_out(actions, now, host);
        self.arrival = None;
    }

    pub(super) fn relay(&mut self, hash: Hash, host: &mut dyn Host) {
        let arrival = self.arrival.take_if(|arrival| arrival.block.hash() == hash);
        let Some(Arrival { from, block, outline }) = arrival else { return };
        let due_us = self.traffic.tempo.now.us + self.traffic.tempo.beat_us / GOSSIP_DIVISOR;
        self.to_gossip.extend(outline.clone().map(|outline| (due_us, outline)));
        host.perform(Effect::Relay { from, block, outline });
    }
}
