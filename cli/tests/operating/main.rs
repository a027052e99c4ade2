//! What operators do: the ceremony, devnets, running a node, and changing a chain.
#![allow(clippy::unwrap_used)]

mod changes;
mod devnet;
mod homes;
mod manual;
mod peers;
mod process;
mod reference;
mod upgrades;
mod verdicts;

use fhs_testkit::Fhs;
use tempfile::TempDir;

const FHS: &str = env!("CARGO_BIN_EXE_fhs");

/// An empty directory, and `fhs` set to run in it. Bind it in this order, so that processes end
/// before their files go.
fn scratch() -> (TempDir, Fhs) {
    let directory = TempDir::with_prefix("fhs-test-").unwrap();
    let fhs = Fhs::new(FHS, directory.path());
    (directory, fhs)
}

/// A command line with no quoting, as its words.
fn words(line: &str) -> Vec<&str> {
    line.split_whitespace().collect()
}
