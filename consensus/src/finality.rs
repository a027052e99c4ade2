//! Proof that a block is final, made of headers and one QC.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::error::ensure;
use crate::{Epoch, Header, Invalid, Phase, Qc, Transition};

/// Shows that its first header is committed.
///
/// The headers run from that block down its descendants, and the QC certifies the last. Either the
/// QC is a PrecommitQC, or the last header is of the view right after the one before it (rule 4).
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct FinalityProof {
    /// The final block's header, then each one's child.
    pub headers: Vec<Header>,
    /// Certifies the last header.
    pub qc: Qc,
}

impl FinalityProof {
    /// Checks the proof against its block's epoch, and returns that block's header.
    pub fn verify(&self, epoch: &Epoch) -> Result<&Header, Invalid> {
        let header = self.check_shape(epoch)?;
        if !self.rests_on_recovery(epoch)? {
            self.qc.verify(epoch)?;
        }
        Ok(header)
    }

    /// All of [`FinalityProof::verify`] but the QC's signature.
    pub(crate) fn check_shape(&self, epoch: &Epoch) -> Result<&Header, Invalid> {
        let (Some(first), Some(last)) = (self.headers.first(), self.headers.last()) else {
            return Err(Invalid::NotFinal);
        };
        for header in &self.headers {
            header.check_format()?;
            epoch.require_same(header.epoch)?;
        }
        for [parent, child] in self.headers.array_windows() {
            let linked = child.parent.block() == parent.hash();
            ensure(linked, Invalid::Unlinked { height: child.height })?;
        }
        let phase = self.qc.ballot.phase;
        let commits = match phase {
            Phase::Precommit => true,
            Phase::Prepare => self.headers.len() > 1 && last.commits_parent(epoch),
        };
        let certified = self.qc.ballot == last.ballot(phase);
        ensure(commits && certified && first.transition != Transition::Seal, Invalid::NotFinal)?;
        Ok(first)
    }
}
