//! Keys for simulated validators: real ones, or a stand-in that is a thousand times cheaper.

use std::cell::Cell;
use std::sync::Arc;

use fhs_consensus::crypto::{Bls, Keyring, Scheme, SecretKeys, SharedSigner, Signer};
use fhs_consensus::{
    Hash, Invalid, NetworkKey, ProposalKey, ProposalSignature, Validator, ValidatorIndex, VoteKey,
    VoteSignature,
};

/// Which signature scheme a run uses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Signatures {
    /// Keyed checksums that add up as BLS signatures do
    #[default]
    StandIn,
    /// BLS12-381 and Ed25519, as in the node
    Bls,
}

/// One validator's secret keys and public entry.
#[derive(Clone)]
pub(crate) struct Identity {
    pub(crate) signer: SharedSigner,
    pub(crate) entry: Validator,
}

impl Signatures {
    pub(crate) fn scheme(self) -> Arc<dyn Scheme> {
        match self {
            Self::StandIn => Arc::new(StandIn),
            Self::Bls => Arc::new(Bls),
        }
    }

    /// Validator `number`'s keys after `rotations` key rotations. Its name and node key stay.
    pub(crate) fn identity(self, number: usize, rotations: u8, weight: u64) -> Identity {
        let seed = |kind: &str, turn: u8| Hash::tagged(kind, &(number as u64, turn)).0;
        let (node_seed, signing_seed) = (seed("node", 0), seed("signing", rotations));
        let (network_key, proof_of_possession, signer): (_, _, SharedSigner) = match self {
            Self::StandIn => {
                (node_seed, VoteSignature::default(), Arc::new(Secret::read(&signing_seed)))
            }
            Self::Bls => {
                let keys = SecretKeys::from_seed(&signing_seed);
                let network_key = SecretKeys::from_seed(&node_seed).proposal_key().0;
                (network_key, keys.proof_of_possession(), Arc::new(keys))
            }
        };
        let entry = Validator {
            name: format!("node{number}"),
            weight,
            address: "simulated:1".to_owned(),
            network_key: NetworkKey(network_key),
            proposal_key: signer.proposal_key(),
            vote_key: signer.vote_key(),
            proof_of_possession,
        };
        Identity { signer, entry }
    }
}

/// A count of stand-in operations, which the evaluation prices as real ones.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Usage {
    pub(crate) proposals_signed: u32,
    pub(crate) proposals_checked: u32,
    pub(crate) votes_signed: u32,
    /// Checks of a vote signature, single or aggregate.
    pub(crate) checks: u32,
    /// Distinct messages in those checks, beyond the first of each.
    pub(crate) extra_messages: u32,
    pub(crate) keys_added: u32,
    pub(crate) signatures_added: u32,
}

thread_local!(static USAGE: Cell<Usage> = Cell::default());

impl Usage {
    /// What this thread has done since it last asked.
    pub(crate) fn take() -> Self {
        USAGE.take()
    }

    fn note(change: impl FnOnce(&mut Self)) {
        let mut usage = USAGE.get();
        change(&mut usage);
        USAGE.set(usage);
    }
}

/// A signature is a 64-bit checksum of the message under a secret, and an aggregate is their sum.
///
/// The public key holds the secret, so this would stop no real attacker. Simulated ones sign only
/// through their own [`Signer`], and anything that they alter or relabel fails to verify.
#[derive(Debug)]
struct StandIn;

#[derive(Clone, Copy, Debug)]
struct Secret(u64);

/// The SplitMix64 finaliser: each bit of the input flips about half of the output.
pub(crate) fn scramble(mut word: u64) -> u64 {
    word = (word ^ word >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    word = (word ^ word >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    word ^ word >> 31
}

pub(crate) fn first_word(bytes: &[u8]) -> u64 {
    bytes.first_chunk().copied().map_or(0, u64::from_le_bytes)
}

fn padded<const N: usize>(word: u64) -> [u8; N] {
    let mut bytes = [0; N];
    bytes[..8].copy_from_slice(&word.to_le_bytes());
    bytes
}

impl Secret {
    fn read(bytes: &[u8]) -> Self {
        Self(first_word(bytes))
    }

    fn checksum(self, message: &Hash) -> u64 {
        scramble(self.0 ^ first_word(&message.0))
    }
}

impl Signer for Secret {
    fn proposal_key(&self) -> ProposalKey {
        ProposalKey(padded(self.0))
    }

    fn vote_key(&self) -> VoteKey {
        VoteKey(padded(self.0))
    }

    fn sign_proposal(&self, message: &Hash) -> ProposalSignature {
        Usage::note(|usage| usage.proposals_signed += 1);
        ProposalSignature(padded(self.checksum(message)))
    }

    fn sign_vote(&self, message: &Hash) -> VoteSignature {
        Usage::note(|usage| usage.votes_signed += 1);
        VoteSignature(padded(self.checksum(message)))
    }
}

impl Scheme for StandIn {
    fn keyring(&self, validators: &[Validator]) -> Result<Box<dyn Keyring>, Invalid> {
        let secrets = validators.iter().map(|validator| Secret::read(&validator.vote_key.0));
        Ok(Box::new(Secrets(secrets.collect())))
    }
}

#[derive(Debug)]
struct Secrets(Vec<Secret>);

impl Keyring for Secrets {
    fn verify_proposal(
        &self,
        author: ValidatorIndex,
        message: &Hash,
        signature: &ProposalSignature,
    ) -> bool {
        Usage::note(|usage| usage.proposals_checked += 1);
        let secret = self.0.get(usize::from(author));
        secret.is_some_and(|secret| signature.0 == padded(secret.checksum(message)))
    }

    fn aggregate(&self, signatures: &[VoteSignature]) -> Option<VoteSignature> {
        Usage::note(|usage| usage.signatures_added += signatures.len() as u32);
        let sum = signatures.iter().try_fold(0u64, |sum, signature| {
            let word = first_word(&signature.0);
            (signature.0 == padded(word)).then_some(sum.wrapping_add(word))
        })?;
        (!signatures.is_empty()).then(|| VoteSignature(padded(sum)))
    }

    fn verify_votes(
        &self,
        groups: &[(Hash, Vec<ValidatorIndex>)],
        signature: &VoteSignature,
    ) -> bool {
        let (mut sum, mut keys) = (0u64, 0);
        for (message, signers) in groups {
            for &signer in signers {
                let Some(secret) = self.0.get(usize::from(signer)) else { return false };
                sum = sum.wrapping_add(secret.checksum(message));
                keys += 1;
            }
        }
        Usage::note(|usage| {
            usage.checks += 1;
            usage.extra_messages += groups.len().saturating_sub(1) as u32;
            usage.keys_added += keys;
        });
        keys > 0 && signature.0 == padded(sum)
    }
}
