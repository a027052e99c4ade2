//! `fhs proof`: checks saved proofs offline. `fhs query --verify` shares its verifier.

mod facts;
mod verifier;

use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::Subcommand;
use fhs_consensus::{Evidence, SystemCall, SystemTransaction, Transaction};
use fhs_ledger::proof::{Proof, ProofBundle, ProofError};

pub(crate) use self::facts::{Fact, Subject};
pub(crate) use self::verifier::{Trust, Verifier};
use crate::exit::Exit;
use crate::input;
use crate::output::Output;

/// Room for hundreds of epochs of the largest validator set.
const MAX_FILE_BYTES: u64 = 128 << 20;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Check a saved proof, or evidence against a validator, with no node
    Check {
        /// What --save-proof wrote, or a proof or evidence as a node serves it; - for standard input
        file: PathBuf,
        /// The chain's genesis file
        #[arg(long, value_name = "FILE")]
        genesis: PathBuf,
        #[command(flatten)]
        trust: Trust,
    },
}

impl Command {
    pub(crate) fn run(self, out: &Output) -> anyhow::Result<()> {
        let Self::Check { file, genesis, trust } = self;
        let (mut verifier, bytes) = (Verifier::new(&genesis, trust)?, read(&file)?);
        let fact = check(&mut verifier, bytes).map_err(unverified)?;
        fact.report.print(out)
    }
}

/// Marks `cause` as the reason why something is not verified.
pub(crate) fn unverified(cause: impl Into<anyhow::Error>) -> anyhow::Error {
    Exit::Unverified.error(format_args!("not verified: {:#}", cause.into()))
}

/// The evidence that a blacklisting transaction holds.
pub(crate) fn evidence_in(transaction: &Transaction) -> anyhow::Result<Evidence> {
    match SystemTransaction::parse(transaction).context("this is not evidence")?.call() {
        SystemCall::Ban(evidence) => Ok(evidence.clone()),
        SystemCall::Change(_) => anyhow::bail!("this is a validator change, not evidence"),
    }
}

/// A file holds either the bytes or, as JSON-RPC gives them, their base64.
fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    let bytes = input::read_text(path, MAX_FILE_BYTES)?;
    Ok(input::unwrap_base64(&bytes).unwrap_or(bytes))
}

fn check(verifier: &mut Verifier, bytes: Vec<u8>) -> anyhow::Result<Fact> {
    let proof = if ProofBundle::is_bundle(&bytes) {
        let ProofBundle { genesis_hash: found, epochs, proof } = ProofBundle::decode(&bytes)?;
        let expected = verifier.genesis_hash();
        anyhow::ensure!(found == expected, ProofError::WrongChain { found, expected });
        epochs.into_iter().try_for_each(|epoch| verifier.advance(epoch))?;
        proof
    } else if SystemTransaction::is_system(&bytes) {
        Proof::Evidence(evidence_in(&Transaction::new(bytes))?)
    } else {
        Proof::decode(&bytes)?
    };
    let subject = Subject::of(&proof, &verifier.genesis().application)?;
    verifier.verify(&subject, &proof)
}
