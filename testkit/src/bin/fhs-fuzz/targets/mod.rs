//! What is fuzzed: for each target its samples, and what must hold of any input.

mod files;
mod ledger;
mod peers;
mod rpc;

use crate::chain::Chain;
use crate::engine::{Target, Verdict};

type Make = for<'a> fn(&'a Chain) -> anyhow::Result<Target<'a>>;

pub(crate) const TARGETS: [(&str, Make); 12] = [
    ("wire", peers::wire),
    ("blocks", peers::blocks),
    ("replica", peers::replica),
    ("transactions", ledger::transactions),
    ("proofs", ledger::proofs),
    ("snapshots", ledger::snapshots),
    ("exports", ledger::exports),
    ("rpc", rpc::requests),
    ("genesis", files::genesis),
    ("csv", files::csv),
    ("keys", files::keys),
    ("config", files::config),
];

/// Whatever is hashed or signed must have one encoding: `again` is `input` decoded and encoded.
pub(crate) fn canonical<E>(input: &[u8], again: Result<Vec<u8>, E>) -> Verdict {
    match again {
        Ok(again) if again != input => Err("two encodings of one value".into()),
        again => Ok(again.is_ok()),
    }
}

fn require(holds: bool, otherwise: &str) -> Result<(), String> {
    if holds { Ok(()) } else { Err(otherwise.into()) }
}
