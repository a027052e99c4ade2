//! Learning from certificates, and passing them on to replicas that lack them (rule 7).

use super::Replica;
use crate::verified::Verified;
use crate::{
    Action, AggQc, Certificates, Invalid, Message, NetworkKey, Phase, Protocol, Qc, Recipient,
    ValidatorIndex, View,
};

impl Replica {
    pub(super) fn is_pipelined(&self) -> bool {
        self.term.epoch.spec().protocol() == Protocol::Pipelined
    }

    /// Whether a QC for this view and phase would be our highest.
    pub(super) fn is_above_high_qc(&self, view: View, phase: Phase) -> bool {
        let high = self.term.high_qc.ballot;
        (view, phase) > (high.view, high.phase)
    }

    /// Raises the highQC to `qc`, if that is higher.
    pub(super) fn adopt_qc(&mut self, qc: &Verified<Qc>) {
        if self.is_above_high_qc(qc.view(), qc.ballot.phase) {
            self.term.high_qc = qc.clone();
            // In the basic variant the others wait for the primary to send it, whoever built it.
            let author = self.tree.get(qc.block()).map(|node| node.block.header().author);
            let is_ours = author.is_some() && author == self.seat() && qc.view() == self.view();
            self.term.owes_qc = is_ours && !self.is_pipelined();
            // In the basic variant only an AggQC ends a view; a QC shows that its view has begun.
            self.enter(qc.view() + u64::from(self.is_pipelined()), None);
        }
    }

    /// Whether `agg_qc` would move us on. Rule 6: not before we hold a QC as high as it claims,
    /// since as primary we could not use it.
    fn is_usable(&self, agg_qc: &AggQc) -> bool {
        agg_qc.view >= self.view() && agg_qc.highest() <= self.term.high_qc.view()
    }

    pub(super) fn adopt_agg_qc(&mut self, agg_qc: &Verified<AggQc>) {
        if self.is_usable(agg_qc) {
            self.enter(agg_qc.view + 1, Some(agg_qc));
        }
    }

    /// Verifies and takes in whichever of these certificates move us on, and checks no others.
    pub(super) fn learn(&mut self, qc: &Qc, entry: Option<&AggQc>) -> Result<(), Invalid> {
        if self.is_above_high_qc(qc.view(), qc.ballot.phase) {
            let verified = self.term.verifier.qc(qc);
            let qc = verified.inspect_err(|reason| self.refuse(qc.view(), reason.clone()))?;
            self.adopt_qc(&qc);
        }
        if let Some(agg_qc) = entry.filter(|agg_qc| self.is_usable(agg_qc)) {
            let verified = self.term.verifier.agg_qc(agg_qc);
            let agg_qc = verified.inspect_err(|reason| self.refuse(agg_qc.view, reason.clone()))?;
            self.adopt_agg_qc(&agg_qc);
        }
        Ok(())
    }

    /// Takes back the certificates in our own safety record and last commit proof.
    pub(super) fn restore_certificates(&mut self) {
        let record = self.guard.record().clone();
        let recorded = record.high_qc.map(|qc| (qc, record.entry));
        let proved = self.proof.as_ref().map(|proof| (proof.qc.clone(), None));
        for (qc, entry) in recorded.into_iter().chain(proved) {
            if qc.ballot.epoch == self.term.epoch.number() {
                // A damaged one is left out. The guard then refuses to claim less than it recorded.
                drop(self.learn(&qc, entry.as_ref()));
            }
        }
    }

    pub(super) fn on_qc(&mut self, sender: ValidatorIndex, qc: &Qc) -> Result<(), Invalid> {
        if qc.ballot.epoch == self.term.epoch.number() {
            self.learn(qc, None)?;
            if qc.ballot == self.term.high_qc.ballot {
                self.note_holder(sender);
            }
        }
        Ok(())
    }

    /// Broadcasts a QC that we built, if no proposal of ours is about to carry it.
    pub(super) fn announce_qc(&mut self) {
        let current = &self.term.current;
        if !current.assembling && current.draft.is_none() && std::mem::take(&mut self.term.owes_qc)
        {
            self.send(Recipient::Everyone, Message::Qc(self.term.high_qc.to_plain()));
        }
    }

    pub(super) fn send_certificates(&mut self, to: Recipient) {
        let certificates = Certificates {
            high_qc: self.term.high_qc.to_plain(),
            entry: self.term.current.entry.as_deref().cloned(),
            proof: self.proof.clone(),
        };
        self.send(to, Message::Certificates(Box::new(certificates)));
    }

    pub(super) fn on_certificates(
        &mut self,
        from: NetworkKey,
        certificates: &Certificates,
    ) -> Result<(), Invalid> {
        let Certificates { high_qc, entry, proof } = certificates;
        if let Some(proof) = proof {
            let outcome = self.on_proof(from, proof);
            outcome.inspect_err(|reason| self.refuse(high_qc.view(), reason.clone()))?;
        }
        match high_qc.ballot.epoch.cmp(&self.term.epoch.number()) {
            std::cmp::Ordering::Equal => self.learn(high_qc, entry.as_ref())?,
            std::cmp::Ordering::Greater => self.actions.push(Action::Sync(from)),
            std::cmp::Ordering::Less => {}
        }
        if let Some(sender) = self.term.epoch.index_of(&from).filter(|_| certificates.is_prompt()) {
            self.on_prompt(sender, certificates);
        }
        Ok(())
    }
}
