//! The forms that an answer has whether or not it is verified.

use fhs_consensus::Evidence;
use fhs_genesis::{Address, Genesis};
use fhs_rpc::types::{Amount, Base64};
use serde::Serialize;
use serde_json::{Value, json};

use crate::exit::Exit;
use crate::report::Report;

pub(crate) fn validators(epoch: impl Serialize) -> Report {
    let columns = ["name", "weight", "address", "network_key"];
    Report::plain(epoch).rows("/validators", &columns, "").fields("/params")
}

/// Adds the listings that lie at `pointer`.
pub(crate) fn blacklist(report: Report, pointer: &str) -> Report {
    let columns =
        ["validator", "kind", "reason", "since_height", "since_view", "until_view", "transaction"];
    report.rows(pointer, &columns, "No validator is banned or suspended.")
}

/// A record if it has an owner, and otherwise an entry of the raw state.
pub(crate) fn entry(owner: Option<&Address>, key: &[u8], value: Option<Base64>) -> Value {
    let (key, exists) = (Base64::from(key), value.is_some());
    match owner {
        Some(owner) => json!({ "address": owner, "key": key, "exists": exists, "value": value }),
        None => json!({ "key": key, "exists": exists, "value": value }),
    }
}

/// An application that is not built into the ledger may keep its balances anywhere. Then nothing
/// follows from their absence in the places where `accounts` has them.
pub(crate) fn require_known_layout(genesis: &Genesis) -> anyhow::Result<()> {
    let name = &genesis.application;
    let advice = "ask for its own keys with `query state`";
    let unknown =
        || format!("the chain runs `{name}`, which keeps this in a way of its own; {advice}");
    fhs_ledger::builtin(name).map(drop).ok_or_else(|| Exit::Usage.error(unknown()))
}

pub(crate) fn supply(genesis: &Genesis, burned: u128) -> anyhow::Result<Value> {
    if genesis.accounts.is_empty() {
        require_known_layout(genesis)?;
    }
    let supply = genesis.supply().unwrap_or(u128::MAX);
    let left = Amount(supply.saturating_sub(burned));
    Ok(json!({ "genesis_supply": Amount(supply), "burned": Amount(burned), "in_accounts": left }))
}

pub(crate) fn evidence(offender: &str, evidence: &Evidence) -> Value {
    let (offence, round) = (evidence.offence().to_string(), evidence.round());
    json!({ "validator": offender, "offence": offence, "epoch": round.epoch, "view": round.view })
}

/// Tells that an answer covers only the blocks from `oldest` on.
pub(crate) fn pruning_note(oldest: u64) -> String {
    format!(
        "This node keeps no block below height {oldest}, so anything older is left out. \
         Ask a node that keeps every block."
    )
}
