//! The real signatures: BLS12-381 with short signatures for votes, Ed25519 for proposals.

use std::fmt;
use std::sync::LazyLock;

use blst::BLST_ERROR::BLST_SUCCESS;
use blst::min_sig::{AggregatePublicKey, AggregateSignature, PublicKey, SecretKey, Signature};
use blst::{Pairing, blst_p2_affine};
use curve25519_dalek::edwards::CompressedEdwardsY;
use ed25519_zebra::{SigningKey, VerificationKey};

use super::{Keyring, Scheme, Signer};
use crate::{
    Hash, Invalid, ProposalKey, ProposalSignature, Validator, ValidatorIndex, VoteKey,
    VoteSignature,
};

const SIGNATURE_TAG: &[u8] = b"BLS_SIG_BLS12381G1_XMD:SHA-256_SSWU_RO_POP_";
const POSSESSION_TAG: &[u8] = b"BLS_POP_BLS12381G1_XMD:SHA-256_SSWU_RO_POP_";

/// −G in G2: the public key of the secret 1, with the sign bit of its encoding flipped.
static NEGATED_GENERATOR: LazyLock<blst_p2_affine> = LazyLock::new(|| {
    let one: [u8; 32] = std::array::from_fn(|at| u8::from(at == 31));
    let mut encoded = SecretKey::from_bytes(&one).expect("1 is a scalar").sk_to_pk().compress();
    encoded[0] ^= 0x20;
    PublicKey::uncompress(&encoded).expect("−G is on the curve").into()
});

/// The scheme that every real chain uses.
#[derive(Clone, Copy, Debug)]
pub struct Bls;

impl Scheme for Bls {
    fn keyring(&self, validators: &[Validator]) -> Result<Box<dyn Keyring>, Invalid> {
        let keys = validators.iter().map(|v| PublicKeys::parse(v).map_err(|cause| v.fault(cause)));
        Ok(Box::new(BlsKeyring(keys.collect::<Result<_, _>>()?)))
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

#[derive(Debug)]
struct BlsKeyring(Vec<PublicKeys>);

impl BlsKeyring {
    fn sum_keys(&self, signers: &[ValidatorIndex]) -> Option<PublicKey> {
        let keys: Option<Vec<_>> =
            signers.iter().map(|&index| Some(&self.0.get(usize::from(index))?.vote)).collect();
        Some(AggregatePublicKey::aggregate(&keys?, false).ok()?.to_public_key())
    }
}

impl Keyring for BlsKeyring {
    fn verify_proposal(
        &self,
        author: ValidatorIndex,
        message: &Hash,
        signature: &ProposalSignature,
    ) -> bool {
        let keys = self.0.get(usize::from(author));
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
        // The product of e(H(message), key) over the groups, and e(signature, −G), must be one. As one
        // product, all the terms share a Miller loop, which blst's own check does not let them.
        let mut product = Pairing::new(true, SIGNATURE_TAG);
        product.raw_aggregate(&NEGATED_GENERATOR, &signature.into());
        for (message, signers) in groups {
            let Some(key) = self.sum_keys(signers) else { return false };
            // Colluders' keys can sum to zero, and then so do their signatures. blst refuses such a
            // key, which would let them spoil an AggQC with no signature to blame.
            if key == PublicKey::default() {
                continue;
            }
            let key = blst_p2_affine::from(key);
            if product.aggregate(&key, false, &(), false, &message.0, &[]) != BLST_SUCCESS {
                return false;
            }
        }
        product.commit();
        product.finalverify(None)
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
        VoteSignature(self.vote.sign(&message.0, SIGNATURE_TAG, &[]).compress())
    }
}
