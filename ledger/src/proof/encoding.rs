//! Proofs as bytes: a prefix, a version and the Borsh encoding. Each proof has exactly one.

use borsh::{BorshDeserialize, BorshSerialize};

use super::error::ProofError;
use super::kinds::{Proof, ProofBundle};

const PROOF_PREFIX: [u8; 8] = *b"\xfffhs-prf";
const BUNDLE_PREFIX: [u8; 8] = *b"\xfffhs-bdl";

fn encode(prefix: [u8; 8], value: &impl BorshSerialize) -> Vec<u8> {
    fhs_consensus::encode(&(prefix, Proof::VERSION, value))
}

fn decode<T: BorshDeserialize>(prefix: [u8; 8], bytes: &[u8]) -> Result<T, ProofError> {
    let Some([found, value @ ..]) = bytes.strip_prefix(&prefix) else {
        return Err(ProofError::Malformed { cause: "it lacks the prefix".into() });
    };
    if *found != Proof::VERSION {
        return Err(ProofError::Version { found: *found, known: Proof::VERSION });
    }
    borsh::from_slice(value).map_err(|cause| ProofError::Malformed { cause: cause.to_string() })
}

impl Proof {
    /// The version of the encoding, for proofs and bundles alike.
    pub const VERSION: u8 = 1;

    /// The canonical bytes.
    pub fn encode(&self) -> Vec<u8> {
        encode(PROOF_PREFIX, self)
    }

    /// Parses the bytes of [`Proof::encode`]. Nothing is verified.
    pub fn decode(bytes: &[u8]) -> Result<Self, ProofError> {
        decode(PROOF_PREFIX, bytes)
    }
}

impl ProofBundle {
    /// Whether `bytes` claim to be a bundle, and not a single proof.
    pub fn is_bundle(bytes: &[u8]) -> bool {
        bytes.starts_with(&BUNDLE_PREFIX)
    }

    /// The canonical bytes, as saved in a file.
    pub fn encode(&self) -> Vec<u8> {
        encode(BUNDLE_PREFIX, self)
    }

    /// Parses the bytes of [`ProofBundle::encode`]. Nothing is verified.
    pub fn decode(bytes: &[u8]) -> Result<Self, ProofError> {
        decode(BUNDLE_PREFIX, bytes)
    }
}
