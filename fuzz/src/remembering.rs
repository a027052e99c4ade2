//! Real signatures, each made and checked once. Most inputs differ from an earlier one in one
//! place, and would otherwise spend nearly all their time on the same pairings.

use std::collections::HashMap;
use std::sync::Arc;

use borsh::BorshSerialize;
use fhs_consensus::crypto::{Bls, Keyring, Scheme, SecretKeys, Signer};
use fhs_consensus::{
    Hash, Invalid, ProposalKey, ProposalSignature, Validator, ValidatorIndex, VoteKey,
    VoteSignature,
};
use parking_lot::Mutex;

const MOST_ANSWERS: usize = 1 << 14;

#[derive(Debug)]
struct Answers<T>(Mutex<HashMap<Hash, T>>);

impl<T: Copy> Answers<T> {
    fn new() -> Self {
        Self(Mutex::default())
    }

    fn get(&self, question: &impl BorshSerialize, work: impl FnOnce() -> T) -> T {
        let mut known = self.0.lock();
        if known.len() == MOST_ANSWERS {
            known.clear();
        }
        *known.entry(Hash::tagged("", question)).or_insert_with(work)
    }
}

#[derive(Debug)]
pub(crate) struct RememberingScheme;

impl Scheme for RememberingScheme {
    fn keyring(&self, validators: &[Validator]) -> Result<Box<dyn Keyring>, Invalid> {
        Ok(Box::new(RememberingKeyring(Bls.keyring(validators)?, Answers::new())))
    }
}

#[derive(Debug)]
struct RememberingKeyring(Box<dyn Keyring>, Answers<bool>);

impl Keyring for RememberingKeyring {
    fn verify_proposal(
        &self,
        author: ValidatorIndex,
        message: &Hash,
        signature: &ProposalSignature,
    ) -> bool {
        let question = (author, message, signature);
        self.1.get(&question, || self.0.verify_proposal(author, message, signature))
    }

    fn aggregate(&self, signatures: &[VoteSignature]) -> Option<VoteSignature> {
        self.0.aggregate(signatures)
    }

    fn verify_votes(
        &self,
        groups: &[(Hash, Vec<ValidatorIndex>)],
        signature: &VoteSignature,
    ) -> bool {
        self.1.get(&(groups, signature), || self.0.verify_votes(groups, signature))
    }
}

pub(crate) struct RememberingSigner(Arc<SecretKeys>, Answers<VoteSignature>);

impl RememberingSigner {
    pub(crate) fn new(keys: Arc<SecretKeys>) -> Self {
        Self(keys, Answers::new())
    }
}

impl Signer for RememberingSigner {
    fn proposal_key(&self) -> ProposalKey {
        self.0.proposal_key()
    }

    fn vote_key(&self) -> VoteKey {
        self.0.vote_key()
    }

    fn sign_proposal(&self, message: &Hash) -> ProposalSignature {
        self.0.sign_proposal(message)
    }

    fn sign_vote(&self, message: &Hash) -> VoteSignature {
        self.1.get(message, || self.0.sign_vote(message))
    }
}
