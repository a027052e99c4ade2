//! Learning from certificates, and passing them on to replicas that lack them (rule 7).

use super::Replica;
use crate::{
    Action, AggQc, Certificates, Invalid, Message, NetworkKey, Phase, Protocol, Qc, Recipient,
    ValidatorIndex, View,
};

const REMEMBERED_QCS: usize = 4;

impl Replica {
    pub(super) fn is_pipelined(&self) -> bool {
        self.term.epoch.spec().protocol() == Protocol::Pipelined
    }

    /// Whether a QC for this view and phase would be our highest.
    pub(super) fn is_above_high_qc(&self, view: View, phase: Phase) -> bool {
        let high = self.term.high_qc.ballot;
        (view, phase) > (high.view, high.phase)
    }

    pub(super) fn verify_qc(&mut self, qc: &Qc) -> Result<(), Invalid> {
        let term = &mut self.term;
        if *qc != term.high_qc && !term.verified.contains(qc) {
            qc.verify(&term.epoch)?;
            term.verified.push_front(qc.clone());
            term.verified.truncate(REMEMBERED_QCS);
        }
        Ok(())
    }

    /// Takes in a verified QC of this epoch.
    pub(super) fn adopt_qc(&mut self, qc: &Qc) {
        if self.is_above_high_qc(qc.view(), qc.ballot.phase) {
            self.term.high_qc = qc.clone();
            self.term.owes_qc = false;
            // In the basic variant only an AggQC ends a view; a QC shows that its view has begun.
            self.enter(qc.view() + u64::from(self.is_pipelined()), None);
        }
    }

    /// Takes in a verified AggQC. Rule 6: not before we hold a QC as high as it claims, since as
    /// primary we could not use it.
    pub(super) fn adopt_agg_qc(&mut self, agg_qc: &AggQc) {
        if agg_qc.highest() <= self.term.high_qc.view() {
            self.enter(agg_qc.view + 1, Some(agg_qc));
        }
    }

    /// Verifies and takes in whichever of a peer's certificates are ahead of ours.
    pub(super) fn learn(&mut self, qc: &Qc, entry: Option<&AggQc>) -> Result<(), Invalid> {
        if self.is_above_high_qc(qc.view(), qc.ballot.phase) {
            self.verify_qc(qc)?;
            self.adopt_qc(qc);
        }
        if let Some(agg_qc) = entry.filter(|agg_qc| agg_qc.view >= self.view()) {
            agg_qc.verify(&self.term.epoch)?;
            self.adopt_agg_qc(agg_qc);
        }
        Ok(())
    }

    /// Takes back the certificates in our own safety record and last commit proof.
    pub(super) fn restore_certificates(&mut self) {
        let epoch = self.term.epoch.number();
        let in_epoch = |qc: &Qc| qc.ballot.epoch == epoch;
        if let Some(qc) = self.safety.high_qc.clone().filter(in_epoch) {
            self.adopt_qc(&qc);
            if let Some(agg_qc) = self.safety.entry.clone() {
                self.adopt_agg_qc(&agg_qc);
            }
        }
        if let Some(qc) = self.proof.as_ref().map(|proof| proof.qc.clone()).filter(in_epoch) {
            self.adopt_qc(&qc);
        }
    }

    pub(super) fn on_qc(&mut self, sender: ValidatorIndex, qc: &Qc) {
        let is_news = self.is_above_high_qc(qc.view(), qc.ballot.phase);
        if !is_news || qc.ballot.epoch != self.term.epoch.number() {
            return;
        }
        if let Err(reason) = self.learn(qc, None) {
            return self.refuse(qc.view(), reason);
        }
        // Rule 8: it is news, so the next primary has shown no sign of having it.
        let next = self.tree.state(qc.block()).map(|state| state.primary(qc.view() + 1));
        if let (Some(next), Some(own)) = (next, self.seat())
            && self.is_pipelined()
            && ![sender, own].contains(&next)
        {
            self.send(Recipient::Peer(self.peer(next)), Message::Qc(qc.clone()));
        }
    }

    /// Broadcasts a QC that we built, if no proposal of ours is about to carry it.
    pub(super) fn announce_qc(&mut self) {
        if !self.term.current.assembling && std::mem::take(&mut self.term.owes_qc) {
            self.send(Recipient::Everyone, Message::Qc(self.term.high_qc.clone()));
        }
    }

    pub(super) fn send_certificates(&mut self, to: Recipient) {
        let certificates = Certificates {
            high_qc: self.term.high_qc.clone(),
            entry: self.term.current.entry.clone(),
            proof: self.proof.clone(),
        };
        self.send(to, Message::Certificates(Box::new(certificates)));
    }

    pub(super) fn on_certificates(&mut self, from: NetworkKey, certificates: Certificates) {
        let Certificates { high_qc, entry, proof } = certificates;
        let outcome = proof.map_or(Ok(()), |proof| self.on_proof(from, proof)).and_then(|()| {
            match high_qc.ballot.epoch.cmp(&self.term.epoch.number()) {
                std::cmp::Ordering::Equal => return self.learn(&high_qc, entry.as_ref()),
                std::cmp::Ordering::Greater => self.actions.push(Action::Sync(from)),
                std::cmp::Ordering::Less => {}
            }
            Ok(())
        });
        if let Err(reason) = outcome {
            self.refuse(high_qc.view(), reason);
        }
    }
}
