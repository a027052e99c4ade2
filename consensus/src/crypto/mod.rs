//! The signatures that consensus needs, behind traits so that a simulator can use cheaper ones.

mod bls;
mod pairing;

use std::fmt::Debug;
use std::sync::Arc;

pub use self::bls::{Bls, SecretKeys};
use crate::{
    Hash, Invalid, ProposalKey, ProposalSignature, Validator, ValidatorIndex, VoteKey,
    VoteSignature,
};

/// A way to check validators' signatures.
pub trait Scheme: Debug + Send + Sync {
    /// Checks each validator's keys and proof of possession, and prepares them for use.
    fn keyring(&self, validators: &[Validator]) -> Result<Box<dyn Keyring>, Invalid>;
}

/// One validator set's public keys.
pub trait Keyring: Debug + Send + Sync {
    /// Whether `author`'s proposal key signed `message`.
    fn verify_proposal(
        &self,
        author: ValidatorIndex,
        message: &Hash,
        signature: &ProposalSignature,
    ) -> bool;

    /// The sum of the signatures; `None` if one is malformed or there are none.
    fn aggregate(&self, signatures: &[VoteSignature]) -> Option<VoteSignature>;

    /// Whether `signature` sums, for each group, its validators' signatures over its message.
    fn verify_votes(
        &self,
        groups: &[(Hash, Vec<ValidatorIndex>)],
        signature: &VoteSignature,
    ) -> bool;
}

/// One validator's secret keys.
pub trait Signer: Send + Sync {
    /// The public half of the key behind [`Signer::sign_proposal`].
    fn proposal_key(&self) -> ProposalKey;

    /// The public half of the key behind [`Signer::sign_vote`].
    fn vote_key(&self) -> VoteKey;

    /// Signs a proposal or an approval.
    fn sign_proposal(&self, message: &Hash) -> ProposalSignature;

    /// Signs a vote or a NEWVIEW.
    fn sign_vote(&self, message: &Hash) -> VoteSignature;
}

/// A shared [`Signer`].
pub type SharedSigner = Arc<dyn Signer>;
