//! The one way to end an epoch without a quorum, when too much of its weight is gone for good.
//!
//! A recovery block extends a certified block, and holds only a validator change. Nobody signs it
//! and nobody votes for it. It is final for those whose [`Spec`](crate::Spec) trusts its hash, and
//! invalid for everyone else.

use crate::error::ensure;
use crate::limits::PROTOCOL_VERSION;
use crate::{
    Block, Body, ChainState, Change, Epoch, EpochConfig, ExecutionResult, FinalityProof, Header,
    Invalid, Phase, Qc, SignedHeader, SystemCall, SystemTransaction, Transition, ValidatorIndex,
};

/// No set is this large, so a recovery block can be neither voted for nor held against anyone.
const NO_AUTHOR: ValidatorIndex = ValidatorIndex::MAX;

impl Block {
    /// The recovery block that starts `next` after `parent`, whose last block `qc` certifies.
    #[doc(hidden)]
    pub fn recovery(
        parent: &ChainState,
        qc: Qc,
        executed: ExecutionResult,
        next: EpochConfig,
    ) -> Self {
        let (transition, tip) = (Transition::Change(next.hash()), parent.summary());
        let change = SystemCall::Change(Change { next, approvals: Vec::new() });
        let body = Body { system: vec![SystemTransaction::new(change)], transactions: Vec::new() };
        let header = Header {
            version: PROTOCOL_VERSION,
            epoch: tip.epoch.number,
            view: tip.view + 1,
            height: tip.height + 1,
            time_us: tip.time_us.saturating_add(1),
            author: NO_AUTHOR,
            parent: qc,
            agg_qc: None,
            system_root: body.system_root(),
            transactions_root: body.transactions_root(),
            transition,
            executed,
        };
        Self::new(SignedHeader { header, signature: Default::default() }, body)
    }
}

impl Header {
    /// Whether it is a recovery block's, which has no author and no signature.
    pub fn is_recovery(&self) -> bool {
        self.author == NO_AUTHOR
    }
}

impl SignedHeader {
    /// [`SignedHeader::verify_signature`], for a block that a finality proof covers.
    #[doc(hidden)]
    pub fn verify_final_signature(&self, epoch: &Epoch) -> Result<(), Invalid> {
        if !self.header.is_recovery() {
            return self.verify_signature(epoch);
        }
        ensure(self.signature == Default::default(), Invalid::Signature { what: "proposal" })
    }
}

impl FinalityProof {
    /// What stands for the proof of a recovery block: its header, and a QC with no signers.
    #[doc(hidden)]
    pub fn of_recovery(header: Header) -> Self {
        Self { qc: unsigned_qc(&header), headers: vec![header] }
    }

    /// Whether it rests on a recovery block instead of a quorum. One that is not trusted is an
    /// error. The proof's shape must be checked apart.
    pub(crate) fn rests_on_recovery(&self, epoch: &Epoch) -> Result<bool, Invalid> {
        let Some(last) = self.headers.last().filter(|last| last.is_recovery()) else {
            return Ok(false);
        };
        ensure(self.qc == unsigned_qc(last), Invalid::NotFinal)?;
        let (block, height) = (self.qc.block(), last.height);
        ensure(
            epoch.spec().recoveries().contains(&block),
            Invalid::UntrustedRecovery { block, height },
        )?;
        Ok(true)
    }
}

fn unsigned_qc(header: &Header) -> Qc {
    Qc {
        ballot: header.ballot(Phase::Precommit),
        signers: Default::default(),
        signature: Default::default(),
    }
}
