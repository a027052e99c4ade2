//! What the programs in `fuzz_targets/` do with an input. `docs/testing.md` says how to run them.
//!
//! A target is a group of parsers, and an input's first byte is the letter of the one that gets the
//! rest. Each parser comes with valid samples, and with a check of what must hold for any input.

mod batches;
mod chain;
mod commands;
mod files;
mod proofs;
mod reading;
mod remembering;
mod replica;
mod rpc;
mod target;
#[cfg(test)]
mod tests;
mod transactions;
mod wire;

use std::cell::RefCell;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use fhs_consensus::Hash;

use crate::chain::Chain;
use crate::target::Target;

type Make = for<'a> fn(&'a Chain) -> Result<Target<'a>>;

const TARGETS: [(&str, Make); 6] = [
    ("files", files::target),
    ("proofs", proofs::target),
    ("replica", replica::target),
    ("rpc", rpc::target),
    ("transactions", transactions::target),
    ("wire", wire::target),
];

thread_local!(static STARTED: RefCell<Option<Target<'static>>> = const { RefCell::new(None) });

/// Prepares the target called `name`, and adds its samples to `fuzz/corpus/NAME`. libFuzzer reads
/// that folder afterwards, so the samples are never older than the formats.
pub fn start(name: &str) {
    STARTED.set(Some(prepare(name).expect("the target cannot start")));
}

fn prepare(name: &str) -> Result<Target<'static>> {
    let (_, make) = TARGETS.iter().find(|(known, _)| *known == name).context("no such target")?;
    let target = make(Box::leak(Box::new(Chain::build()?)))?;
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(name);
    fs::create_dir_all(&corpus)?;
    for sample in target.samples() {
        fs::write(corpus.join(format!("sample-{:.12}", Hash::of(&sample))), sample)?;
    }
    Ok(target)
}

/// Gives `input` to the target that was started, and panics if it is mishandled.
pub fn run(input: &[u8]) {
    STARTED.with_borrow_mut(|target| {
        if let Err(cause) = target.as_mut().expect("no target was started").execute(input) {
            panic!("{cause}");
        }
    });
}
