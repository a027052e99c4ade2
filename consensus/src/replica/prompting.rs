//! Rule 8: making sure that a primary knows that its view has begun, and that a block is owed.
//!
//! A faulty validator can show a certificate, a proof or a transaction to all but the primary.
//! The others' timers then run while the primary's does not, and it would take the blame.

use super::Replica;
use crate::sabotage::Rule;
use crate::{Certificates, Message, NetworkKey, Recipient, ValidatorIndex};

/// The share of the timeout after which a silent primary is prompted.
const PROMPT_TIMEOUT_DIVISOR: u64 = 4;

/// A prompt counts from this share of the timeout into the view. That bounds how fast a faulty
/// validator can make an idle chain grow.
const OBEY_TIMEOUT_DIVISOR: u64 = 10;

impl Replica {
    /// The primary, going by the latest block that we hold if we lack the one that decides.
    fn expected_primary(&self) -> ValidatorIndex {
        self.primary().unwrap_or_else(|| self.tip().primary(self.view()))
    }

    /// We have just entered a view by a QC that did not come from its primary, so that one has
    /// shown no sign of having it.
    pub(super) fn pass_qc_on(&mut self, source: NetworkKey) {
        let has_led_here = self.term.high_qc.view() + 1 == self.view() && self.is_pipelined();
        if !has_led_here || self.term.owes_qc || self.seat().is_none() {
            return;
        }
        let primary = self.peer(self.expected_primary());
        if ![source, self.identity].contains(&primary) && self.enforces(Rule::InformedPrimary) {
            self.send(Recipient::Peer(primary), Message::Qc(self.term.high_qc.to_plain()));
        }
    }

    /// Tells a primary whose block has been owed since `owed_us` all that it may be missing.
    pub(super) fn prompt_primary(&mut self, owed_us: u64) {
        if self.term.current.has_prompted || self.tree.in_view(self.view()).next().is_some() {
            return;
        }
        let due_us = owed_us + self.base_timeout_us() / PROMPT_TIMEOUT_DIVISOR;
        if !self.is_due(due_us) {
            return self.wake_at(due_us);
        }
        let primary = self.expected_primary();
        if Some(primary) == self.seat() || !self.enforces(Rule::InformedPrimary) {
            return;
        }
        self.term.current.has_prompted = true;
        let to = Recipient::Peer(self.peer(primary));
        self.send_certificates(to);
        for transaction in self.pending.clone() {
            self.send(to, Message::System(transaction));
        }
        let entry = self.term.current.entry.as_deref().cloned();
        let prompt = Certificates::prompt(self.term.high_qc.to_plain(), entry);
        self.send(to, Message::Certificates(Box::new(prompt)));
    }

    /// Takes in a validator's prompt, whose certificates we have learnt from.
    pub(super) fn on_prompt(&mut self, sender: ValidatorIndex, prompt: &Certificates) {
        if prompt.leads_to() == self.round() {
            self.term.current.is_prompted = true;
            self.note_holder(sender);
        }
    }

    /// When, as primary, we owe a block although we see no work.
    pub(super) fn idle_block_due_us(&self) -> u64 {
        let current = &self.term.current;
        let obeyed_us = current.entered_us + self.base_timeout_us() / OBEY_TIMEOUT_DIVISOR;
        self.heartbeat_us().min(if current.is_prompted { obeyed_us } else { u64::MAX })
    }
}
