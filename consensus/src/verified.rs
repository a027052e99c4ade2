//! Certificates that are known to be true. Only this module can make a [`Verified`] value.

use std::collections::VecDeque;
use std::ops::Deref;
use std::sync::Arc;

use crate::{AggQc, Block, Epoch, Header, Invalid, Qc};

/// How many certificates of each kind are remembered, so that none is checked twice.
const REMEMBERED: usize = 32;

/// A certificate that a quorum of its epoch has signed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Verified<T>(T);

impl<T> Deref for Verified<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: Clone> Verified<T> {
    /// A copy to send or save. Whoever reads it must check it again.
    pub(crate) fn to_plain(&self) -> T {
        self.0.clone()
    }
}

impl Verified<Qc> {
    /// The parent's QC in `block`, if that is the block which this QC certifies. Its voters
    /// checked that QC, so we need not.
    pub(crate) fn vouch_for(&self, block: &Block) -> Option<Self> {
        let is_certified = (self.block(), self.view()) == (block.hash(), block.view());
        is_certified.then(|| Self(block.header().parent.clone()))
    }
}

/// The certificates of a header that has passed rule 2.
pub(crate) struct Justification {
    pub(crate) parent: Verified<Qc>,
    pub(crate) agg_qc: Option<Verified<AggQc>>,
}

/// Checks one epoch's certificates.
pub(crate) struct Verifier {
    epoch: Arc<Epoch>,
    qcs: VecDeque<Qc>,
    agg_qcs: VecDeque<AggQc>,
}

fn verify_once<T: Clone + PartialEq>(
    known: &mut VecDeque<T>,
    certificate: &T,
    verify: impl FnOnce() -> Result<(), Invalid>,
) -> Result<Verified<T>, Invalid> {
    if !known.contains(certificate) {
        verify()?;
        known.truncate(REMEMBERED - 1);
        known.push_front(certificate.clone());
    }
    Ok(Verified(certificate.clone()))
}

impl Verifier {
    pub(crate) fn new(epoch: Arc<Epoch>) -> Self {
        Self { qcs: VecDeque::from([Qc::anchor(&epoch)]), agg_qcs: VecDeque::new(), epoch }
    }

    /// The epoch's anchor, which is true by definition.
    pub(crate) fn anchor(&self) -> Verified<Qc> {
        Verified(Qc::anchor(&self.epoch))
    }

    pub(crate) fn qc(&mut self, qc: &Qc) -> Result<Verified<Qc>, Invalid> {
        verify_once(&mut self.qcs, qc, || qc.verify(&self.epoch))
    }

    pub(crate) fn agg_qc(&mut self, agg_qc: &AggQc) -> Result<Verified<AggQc>, Invalid> {
        verify_once(&mut self.agg_qcs, agg_qc, || agg_qc.verify(&self.epoch))
    }

    /// [`Header::verify_justification`], cheapest check first.
    pub(crate) fn justification(&mut self, header: &Header) -> Result<Justification, Invalid> {
        header.check_justifying_views(&self.epoch)?;
        let parent = self.qc(&header.parent)?;
        let agg_qc = header.agg_qc.as_ref().map(|agg_qc| self.agg_qc(agg_qc)).transpose()?;
        Ok(Justification { parent, agg_qc })
    }

    /// The most pairings that [`Verifier::justification`] would spend on `header`.
    pub(crate) fn pairings_for(&self, header: &Header) -> u64 {
        let agg_qc = header.agg_qc.as_ref().filter(|agg_qc| !self.agg_qcs.contains(agg_qc));
        u64::from(!self.qcs.contains(&header.parent)) + agg_qc.map_or(0, AggQc::pairings)
    }
}
