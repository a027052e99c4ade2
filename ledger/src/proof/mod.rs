//! Proofs of what a chain has committed, and the [`LightClient`] that checks them.
//!
//! Each rests on a [`FinalityProof`](fhs_consensus::FinalityProof). `docs/formats.md` defines their bytes.

mod encoding;
mod error;
mod kinds;
mod light_client;

pub use self::error::ProofError;
pub use self::kinds::{
    AsOf, ChainProof, EpochProof, OutputProof, Proof, ProofBundle, StateProof, TransactionProof,
};
pub use self::light_client::LightClient;
