//! The real signatures: BLS12-381 with short signatures for votes, Ed25519 for proposals.

use std::collections::VecDeque;
use std::fmt;
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use blst::BLST_ERROR::BLST_SUCCESS;
use blst::min_sig::{AggregatePublicKey, AggregateSignature, PublicKey, SecretKey, Signature};
use curve25519_dalek::edwards::CompressedEdwardsY;
use ed25519_zebra::{SigningKey, VerificationKey};

use super::pairing::{self, Lines};
use super::{Keyring, Scheme, Signer};
use crate::{
    Hash, Invalid, ProposalKey, ProposalSignature, Validator, ValidatorIndex, VoteKey,
    VoteSignature,
};

const POSSESSION_TAG: &[u8] = b"BLS_POP_BLS12381G1_XMD:SHA-256_SSWU_RO_POP_";

/// For how many groups of signers the lines are kept, at 20 kB each. Seven validators have 29 quorums.
const KEPT_GROUPS: usize = 32;

/// −G in G2: the public key of the secret 1, with the sign bit of its encoding flipped.
static NEGATED_GENERATOR: LazyLock<Lines> = LazyLock::new(|| {
    let one: [u8; 32] = std::array::from_fn(|at| u8::from(at == 31));
    let mut encoded = SecretKey::from_bytes(&one).expect("1 is a scalar").sk_to_pk().compress();
    encoded[0] ^= 0x20;
    Lines::of(&PublicKey::uncompress(&encoded).expect("−G is on the curve").into())
});

/// The scheme that every real chain uses.
#[derive(Clone, Copy, Debug)]
pub struct Bls;

impl Scheme for Bls {
    fn keyring(&self, validators: &[Validator]) -> Result<Box<dyn Keyring>, Invalid> {
        let keys = validators.iter().map(|v| PublicKeys::parse(v).map_err(|cause| v.fault(cause)));
        Ok(Box::new(BlsKeyring { keys: keys.collect::<Result<_, _>>()?, kept: Mutex::default() }))
    }
}

#[derive(Debug)]
struct PublicKeys {
    proposal: VerificationKey,
    vote: PublicKey,
}

/// Anyone can sign for a key of small order.
fn strong_ed25519_key(bytes: [u8; 32]) -> Option<VerificationKey> {
    CompressedEdwardsY(bytes).decompress().filter(|point| !point.is_small_order())?;
    VerificationKey::try_from(bytes).ok()
}

/// Refuses infinity and points outside the subgroup.
fn parse_signature(signature: &VoteSignature) -> Option<Signature> {
    Signature::uncompress(&signature.0).ok().filter(|point| point.validate(true).is_ok())
}

impl PublicKeys {
    fn parse(validator: &Validator) -> Result<Self, &'static str> {
        strong_ed25519_key(validator.network_key.0)
            .ok_or("network_key is not a usable Ed25519 key")?;
        let proposal = strong_ed25519_key(validator.proposal_key.0)
            .ok_or("proposal_key is not a usable Ed25519 key")?;
        let key_bytes = &validator.vote_key.0;
        let vote = PublicKey::uncompress(key_bytes)
            .ok()
            .filter(|key| key.validate().is_ok())
            .ok_or("vote_key is not a usable BLS key")?;
        parse_signature(&validator.proof_of_possession)
            .filter(|s| {
                s.verify(false, key_bytes, POSSESSION_TAG, &[], &vote, false) == BLST_SUCCESS
            })
            .ok_or("proof_of_possession does not match vote_key")?;
        Ok(Self { proposal, vote })
    }
}

struct BlsKeyring {
    keys: Vec<PublicKeys>,
    /// The lines of the latest groups' summed keys.
    kept: Mutex<VecDeque<(Vec<ValidatorIndex>, Arc<Lines>)>>,
}

impl fmt::Debug for BlsKeyring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(&self.keys).finish()
    }
}

/// The sum of some validators' vote keys.
enum Sum {
    /// Colluders' keys can sum to zero, and then so do their signatures. To refuse that would let
    /// them spoil an AggQC with no signature to blame.
    Zero,
    Key(Arc<Lines>),
}

impl BlsKeyring {
    fn sum_keys(&self, signers: &[ValidatorIndex]) -> Option<Sum> {
        let kept = || self.kept.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, lines)) = kept().iter().find(|(group, _)| group == signers) {
            return Some(Sum::Key(lines.clone()));
        }
        let keys: Option<Vec<_>> =
            signers.iter().map(|&index| Some(&self.keys.get(usize::from(index))?.vote)).collect();
        let key = AggregatePublicKey::aggregate(&keys?, false).ok()?.to_public_key();
        if key == PublicKey::default() {
            return Some(Sum::Zero);
        }
        let lines = Arc::new(Lines::of(&key.into()));
        let mut kept = kept();
        kept.truncate(KEPT_GROUPS - 1);
        kept.push_front((signers.to_vec(), lines.clone()));
        Some(Sum::Key(lines))
    }
}

impl Keyring for BlsKeyring {
    fn verify_proposal(
        &self,
        author: ValidatorIndex,
        message: &Hash,
        signature: &ProposalSignature,
    ) -> bool {
        let keys = self.keys.get(usize::from(author));
        keys.is_some_and(|keys| keys.proposal.verify(&signature.0.into(), &message.0).is_ok())
    }

    fn aggregate(&self, signatures: &[VoteSignature]) -> Option<VoteSignature> {
        let points: Option<Vec<_>> =
            signatures.iter().map(|signature| Signature::uncompress(&signature.0).ok()).collect();
        let points = points?;
        // The subgroup check is made once, on the sum, when that is verified.
        let sum = AggregateSignature::aggregate(&points.iter().collect::<Vec<_>>(), false).ok()?;
        Some(VoteSignature(sum.to_signature().compress()))
    }

    fn verify_votes(
        &self,
        groups: &[(Hash, Vec<ValidatorIndex>)],
        signature: &VoteSignature,
    ) -> bool {
        let Some(signature) = parse_signature(signature) else { return false };
        let mut keyed = Vec::new();
        for (message, signers) in groups {
            match self.sum_keys(signers) {
                None => return false,
                Some(Sum::Zero) => {}
                Some(Sum::Key(lines)) => keyed.push((pairing::hashed(message), lines)),
            }
        }
        // The product of e(H(message), key) over the groups, and e(signature, −G), must be one.
        let terms = keyed.iter().map(|(point, lines)| (*point, &**lines));
        let terms = terms.chain([(signature.into(), &*NEGATED_GENERATOR)]);
        pairing::product_is_one(&terms.collect::<Vec<_>>())
    }
}

/// A validator's proposal key and vote key.
pub struct SecretKeys {
    proposal: SigningKey,
    vote: SecretKey,
    vote_key: VoteKey,
}

impl SecretKeys {
    /// Derives both keys from one secret.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        let proposal = SigningKey::from(Hash::tagged("fhs/v1/proposal-key", seed).0);
        let vote = SecretKey::key_gen(&Hash::tagged("fhs/v1/vote-key", seed).0, &[])
            .expect("32 bytes are enough key material");
        Self { proposal, vote_key: VoteKey(vote.sk_to_pk().compress()), vote }
    }

    /// Shows that we hold the vote key, which rules out keys made to cancel others.
    pub fn proof_of_possession(&self) -> VoteSignature {
        VoteSignature(self.vote.sign(&self.vote_key.0, POSSESSION_TAG, &[]).compress())
    }
}

impl fmt::Debug for SecretKeys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SecretKeys").field("vote_key", &self.vote_key).finish_non_exhaustive()
    }
}

impl Signer for SecretKeys {
    fn proposal_key(&self) -> ProposalKey {
        ProposalKey(self.proposal.verification_key().into())
    }

    fn vote_key(&self) -> VoteKey {
        self.vote_key
    }

    fn sign_proposal(&self, message: &Hash) -> ProposalSignature {
        ProposalSignature(self.proposal.sign(&message.0).into())
    }

    fn sign_vote(&self, message: &Hash) -> VoteSignature {
        let point = pairing::sign((&self.vote).into(), message);
        VoteSignature(AggregateSignature::from(point).to_signature().compress())
    }
}
