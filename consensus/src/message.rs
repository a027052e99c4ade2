//! What validators send each other over direct streams. Proposals travel apart from these.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::certificate::give_up_bytes;
use crate::crypto::Signer;
use crate::{
    AggQc, Epoch, FinalityProof, Height, Qc, Round, SignedHeader, SystemTransaction, View, Vote,
    VoteSignature,
};

/// "I give up on this view." Its signer is the peer that sends it.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct NewView {
    /// The view given up on.
    pub view: View,
    /// The sender's highQC. The signature covers its view, and it names the epoch.
    pub high_qc: Qc,
    /// By the sender's vote key.
    pub signature: VoteSignature,
    /// How the sender entered the view, if `high_qc` does not show it.
    pub entry: Option<AggQc>,
    /// How far the sender has committed, so that peers can tell if it lacks a commit proof.
    pub committed: Height,
}

impl NewView {
    /// The signature for giving up on `view` with a highQC of view `claim`.
    pub fn sign(epoch: &Epoch, view: View, claim: View, keys: &dyn Signer) -> VoteSignature {
        keys.sign_vote(&give_up_bytes(epoch.spec(), epoch.round(view), claim))
    }
}

/// All that a lagging replica needs to reach our view and our last commit.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Certificates {
    /// Our highQC. It names our epoch.
    pub high_qc: Qc,
    /// The AggQC by which we entered our view, if it was one.
    pub entry: Option<AggQc>,
    /// Proof of our last commit.
    pub proof: Option<FinalityProof>,
}

impl Certificates {
    /// Rule 8: tells the primary of the view that these lead to that our timer is running. A proof
    /// with no headers marks it, because a node that knows no prompts passes over such a proof.
    pub fn prompt(high_qc: Qc, entry: Option<AggQc>) -> Self {
        let proof = FinalityProof { headers: Vec::new(), qc: high_qc.clone() };
        Self { high_qc, entry, proof: Some(proof) }
    }

    /// Whether [`Certificates::prompt`] made these.
    pub(crate) fn is_prompt(&self) -> bool {
        self.proof.as_ref().is_some_and(|proof| proof.headers.is_empty())
    }

    /// The round after the last that these end.
    pub(crate) fn leads_to(&self) -> Round {
        let ended = self.entry.as_ref().map_or(self.high_qc.view(), |agg_qc| agg_qc.view);
        Round { epoch: self.high_qc.ballot.epoch, view: ended + 1 }
    }
}

/// A direct message between validators.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Message {
    /// To the primaries of the block's view and the next.
    Vote(Vote),
    /// To all, and again until the view ends.
    NewView(Box<NewView>),
    /// A QC that no proposal is about to carry.
    Qc(Qc),
    /// The answer to a stale message, or a prompt.
    Certificates(Box<Certificates>),
    /// The proposal that we saw in a view that failed, in case others saw a different one.
    Header(Box<SignedHeader>),
    /// Evidence or a change that is waiting for a block.
    System(SystemTransaction),
}
