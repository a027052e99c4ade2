//! Sending NEWVIEWs, and summing them into AggQCs (rule 6).

use std::cmp::Ordering;

use super::Replica;
use super::credit::{Share, culprits};
use crate::certificate::give_up_bytes;
use crate::{
    Action, AggQc, Invalid, Message, NetworkKey, NewView, Recipient, ValidatorIndex, View,
    VoteSignature,
};

impl Replica {
    /// Sends our NEWVIEW for this view, at first and then once every timeout.
    pub(super) fn repeat_new_view(&mut self) {
        let Some(index) = self.seat().filter(|_| self.has_given_up()) else { return };
        if self.is_due(self.term.current.resend_us)
            && let Some(sent) = self.guard.record().gave_up.clone()
        {
            self.term.current.resend_us = self.now.steady_us + self.base_timeout_us();
            let part = (sent.high_qc.view(), sent.signature);
            let new_view = NewView { committed: self.tree.root().height(), ..sent };
            self.send(Recipient::Validators, Message::NewView(Box::new(new_view)));
            self.count_new_view(index, part);
        }
        self.wake_at(self.term.current.resend_us);
    }

    pub(super) fn on_new_view(
        &mut self,
        from: NetworkKey,
        NewView { view, high_qc, signature, entry, committed }: NewView,
    ) -> Result<(), Invalid> {
        match (high_qc.ballot.epoch.cmp(&self.term.epoch.number()), self.term.epoch.index_of(&from))
        {
            (Ordering::Less, _) => self.send_certificates(Recipient::Peer(from)),
            (Ordering::Greater, _) => self.actions.push(Action::Sync(from)),
            (Ordering::Equal, None) => {}
            (Ordering::Equal, Some(sender)) => {
                // Rule 6: after this, our highQC is at least as high as the claim.
                self.learn(&high_qc, entry.as_ref())?;
                if self.has_missed(view) || committed < self.tree.root().height() {
                    self.send_certificates(Recipient::Peer(from));
                }
                if view == self.view() && high_qc.view() <= view {
                    self.count_new_view(sender, (high_qc.view(), signature));
                }
            }
        }
        Ok(())
    }

    /// Whether one who gives up on `view` has missed its end. A NEWVIEW that was only just too late
    /// for its AggQC needs no answer; if it does, it comes again.
    fn has_missed(&self, view: View) -> bool {
        let elapsed_us = self.now.steady_us - self.term.current.entered_us;
        let is_just_late = view + 1 == self.view() && elapsed_us < self.base_timeout_us() / 20;
        view < self.view() && !is_just_late
    }

    pub(super) fn given_up_weight(&self) -> u64 {
        self.term.epoch.weight_of(self.term.current.given_up.keys().copied())
    }

    fn count_new_view(&mut self, sender: ValidatorIndex, part: (View, VoteSignature)) {
        self.term.current.given_up.entry(sender).or_insert(part);
        let (round, epoch) = (self.round(), self.term.epoch.clone());
        while self.given_up_weight() >= epoch.quorum() {
            let parts = &self.term.current.given_up;
            let agg_qc = AggQc::aggregate(&epoch, round.view, parts);
            if let Some(agg_qc) = agg_qc.and_then(|sum| self.term.verifier.agg_qc(&sum).ok()) {
                return self.adopt_agg_qc(&agg_qc);
            }
            let shares = parts.iter().map(|(&signer, &(claim, signature))| Share {
                signer,
                message: give_up_bytes(epoch.spec(), round, claim),
                signature,
            });
            let culprits = culprits(&epoch, &shares.collect::<Vec<_>>());
            if culprits.is_empty() {
                return;
            }
            for culprit in culprits {
                self.term.current.given_up.remove(&culprit);
                self.discredit(self.peer(culprit), Invalid::Signature { what: "NEWVIEW" });
            }
        }
    }
}
