//! Votes, and the certificates that sum them up.

use std::collections::{BTreeMap, BTreeSet};

use borsh::{BorshDeserialize, BorshSerialize};

use crate::crypto::Signer;
use crate::error::ensure;
use crate::sabotage::Rule;
use crate::{Epoch, Hash, Invalid, Protocol, Round, Spec, ValidatorIndex, View, VoteSignature};

/// A round of votes within a view.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub enum Phase {
    /// The first round, and the pipelined variant's only one.
    Prepare,
    /// The basic variant's second round.
    Precommit,
}

/// What a vote or a QC is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Ballot {
    /// The epoch's number.
    pub epoch: u64,
    /// The block's view.
    pub view: View,
    /// The round of votes.
    pub phase: Phase,
    /// The block's hash.
    pub block: Hash,
}

impl Ballot {
    /// The epoch and view.
    pub fn round(&self) -> Round {
        Round { epoch: self.epoch, view: self.view }
    }

    pub(crate) fn signed_bytes(&self, spec: &Spec) -> Hash {
        spec.signed_bytes("fhs/v1/vote", self.epoch, &(self.view, self.phase, self.block))
    }

    pub(crate) fn check(&self, epoch: &Epoch) -> Result<(), Invalid> {
        epoch.require_same(self.epoch)?;
        let is_basic = epoch.spec().protocol() == Protocol::Basic;
        ensure(is_basic || self.phase == Phase::Prepare, Invalid::Phase)
    }
}

/// One validator's signature on a ballot.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Vote {
    /// What it is for.
    pub ballot: Ballot,
    /// Who cast it.
    pub signer: ValidatorIndex,
    /// By the signer's vote key.
    pub signature: VoteSignature,
}

impl Vote {
    /// Signs `ballot`, with no regard to the voting rules.
    pub fn sign(epoch: &Epoch, ballot: Ballot, signer: ValidatorIndex, keys: &dyn Signer) -> Self {
        Self { ballot, signer, signature: keys.sign_vote(&ballot.signed_bytes(epoch.spec())) }
    }

    /// Checks this vote alone.
    pub fn verify(&self, epoch: &Epoch) -> Result<(), Invalid> {
        self.ballot.check(epoch)?;
        let group = (self.ballot.signed_bytes(epoch.spec()), vec![self.signer]);
        let valid = epoch.keyring().verify_votes(&[group], &self.signature);
        ensure(valid, Invalid::Signature { what: "vote" })
    }
}

/// Who signed a certificate: validator i is bit `i % 8` (from the lowest) of byte `i / 8`.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Signers(pub Vec<u8>);

impl Signers {
    /// The bitmap of `indices`, each of which must be in the epoch's set.
    pub fn new(epoch: &Epoch, indices: impl IntoIterator<Item = ValidatorIndex>) -> Self {
        let mut bytes = vec![0; epoch.validators().len().div_ceil(8)];
        for index in indices {
            bytes[usize::from(index / 8)] |= 1 << (index % 8);
        }
        Self(bytes)
    }

    /// The set bits, lowest first.
    pub fn iter(&self) -> impl Iterator<Item = ValidatorIndex> + '_ {
        let bits = self.0.iter().flat_map(|byte| (0..8).map(move |bit| byte >> bit & 1 == 1));
        (0..=ValidatorIndex::MAX).zip(bits).filter_map(|(index, set)| set.then_some(index))
    }

    fn quorum(&self, epoch: &Epoch) -> Result<Vec<ValidatorIndex>, Invalid> {
        let count = epoch.validators().len();
        ensure(self.0.len() == count.div_ceil(8), Invalid::Bitmap)?;
        let indices: Vec<_> = self.iter().collect();
        ensure(indices.iter().all(|&index| usize::from(index) < count), Invalid::Bitmap)?;
        epoch.require_quorum(&indices)?;
        Ok(indices)
    }
}

/// A quorum certificate: a quorum's votes on one ballot, in one signature.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Qc {
    /// What was voted for.
    pub ballot: Ballot,
    /// Who voted.
    pub signers: Signers,
    /// The sum of their signatures.
    pub signature: VoteSignature,
}

impl Qc {
    /// The one unsigned QC that an epoch starts from.
    pub fn anchor(epoch: &Epoch) -> Self {
        let anchor = epoch.anchor();
        Self {
            ballot: Ballot {
                epoch: epoch.number(),
                view: anchor.view,
                phase: Phase::Prepare,
                block: anchor.block,
            },
            signers: Signers::default(),
            signature: VoteSignature::default(),
        }
    }

    /// Sums up votes on `ballot` from distinct validators. The result is not verified.
    pub fn aggregate(epoch: &Epoch, ballot: Ballot, votes: &[&Vote]) -> Option<Self> {
        let signatures: Vec<_> = votes.iter().map(|vote| vote.signature).collect();
        Some(Self {
            ballot,
            signers: Signers::new(epoch, votes.iter().map(|vote| vote.signer)),
            signature: epoch.keyring().aggregate(&signatures)?,
        })
    }

    /// The certified block's view.
    pub fn view(&self) -> View {
        self.ballot.view
    }

    /// The certified block's hash.
    pub fn block(&self) -> Hash {
        self.ballot.block
    }

    /// Orders QCs from low to high.
    pub(crate) fn rank(&self) -> (Round, Phase) {
        (self.ballot.round(), self.ballot.phase)
    }

    /// Checks that this is the epoch's anchor, or that a quorum of its set signed it.
    pub fn verify(&self, epoch: &Epoch) -> Result<(), Invalid> {
        self.ballot.check(epoch)?;
        if self.view() <= epoch.anchor().view {
            return ensure(
                *self == Self::anchor(epoch),
                Invalid::BelowAnchor { view: self.view() },
            );
        }
        let group = (self.ballot.signed_bytes(epoch.spec()), self.signers.quorum(epoch)?);
        let valid = epoch.keyring().verify_votes(&[group], &self.signature);
        ensure(valid, Invalid::Signature { what: "QC" })
    }
}

/// What a NEWVIEW signs: "I give up on `view`, and my highQC is of view `claim`". The signer stays
/// out of it, so that equal claims share one message and one pairing.
pub(crate) fn give_up_bytes(spec: &Spec, Round { epoch, view }: Round, claim: View) -> Hash {
    let claim = if spec.enforces(Rule::SignedClaims) { claim } else { View(0) };
    spec.signed_bytes("fhs/v1/newview", epoch, &(view, claim))
}

/// A quorum's NEWVIEWs for one view, in one signature.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct AggQc {
    /// The view given up on.
    pub view: View,
    /// Who gave up.
    pub signers: Signers,
    /// The view of each signer's highQC, in the signers' order.
    pub claims: Vec<View>,
    /// The sum of their signatures.
    pub signature: VoteSignature,
}

impl AggQc {
    /// Sums up each signer's claim and signature for `view`. The result is not verified.
    pub fn aggregate(
        epoch: &Epoch,
        view: View,
        parts: &BTreeMap<ValidatorIndex, (View, VoteSignature)>,
    ) -> Option<Self> {
        let (claims, signatures): (Vec<_>, Vec<_>) = parts.values().copied().unzip();
        Some(Self {
            view,
            signers: Signers::new(epoch, parts.keys().copied()),
            claims,
            signature: epoch.keyring().aggregate(&signatures)?,
        })
    }

    /// The highest claim. The next block must stand on a QC at least this high.
    pub fn highest(&self) -> View {
        self.claims.iter().copied().max().unwrap_or_default()
    }

    /// What checking it costs: one pairing for each distinct claim.
    pub(crate) fn pairings(&self) -> u64 {
        BTreeSet::from_iter(&self.claims).len() as u64
    }

    /// Checks that a quorum of the epoch's set signed these claims.
    pub fn verify(&self, epoch: &Epoch) -> Result<(), Invalid> {
        let signers = self.signers.quorum(epoch)?;
        ensure(signers.len() == self.claims.len() && self.highest() <= self.view, Invalid::Claims)?;
        let mut by_claim = BTreeMap::<View, Vec<ValidatorIndex>>::new();
        for (&claim, signer) in self.claims.iter().zip(signers) {
            by_claim.entry(claim).or_default().push(signer);
        }
        let groups: Vec<_> = by_claim
            .into_iter()
            .map(|(claim, signers)| {
                (give_up_bytes(epoch.spec(), epoch.round(self.view), claim), signers)
            })
            .collect();
        let valid = epoch.keyring().verify_votes(&groups, &self.signature);
        ensure(valid, Invalid::Signature { what: "AggQC" })
    }
}
