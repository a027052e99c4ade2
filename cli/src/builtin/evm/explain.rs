//! Puts proved bytes of an `evm` chain into Ethereum's terms.

use fhs_evm::primitives::{Address, B256, Log};
use fhs_evm::state::{self, Account};
use fhs_evm::{Evm, Outcome};
use fhs_ledger::Output;
use serde_json::{Value, json};

/// The Ethereum receipt in a transaction's output.
pub(crate) fn explain_output(application: &str, output: &Output) -> Option<Value> {
    let (_, outcome) = Outcome::decode(output).filter(|_| application == Evm::NAME)?;
    let log = |log: &Log| json!({ "address": log.address, "topics": log.topics(), "data": log.data.data });
    Some(json!({
        "from": outcome.from,
        "to": outcome.to.to(),
        "contract_address": outcome.contract_address(),
        "gas_used": outcome.gas_used,
        "gas_price": outcome.gas_price.to_string(),
        "revert_data": outcome.revert_data,
        "logs": Vec::from_iter(outcome.logs.iter().map(log)),
    }))
}

/// The account or the word of storage at a key.
pub(crate) fn explain_state(application: &str, key: &[u8], value: Option<&[u8]>) -> Option<Value> {
    let address = Address::from_slice(key.get(1..21).filter(|_| application == Evm::NAME)?);
    if key == state::account_key(address) {
        let account = Account::decode(value);
        return Some(json!({
            "address": address,
            "balance": account.balance.to_string(),
            "nonce": account.nonce,
            "code_hash": account.code_hash(),
            "incarnation": account.incarnation,
        }));
    }
    let (slot, word) = (B256::from_slice(key.get(21..53)?), B256::from(state::decode_word(value)));
    let is_slot = key.starts_with(&state::storage_key(address, 0, slot.into()));
    is_slot.then(|| json!({ "address": address, "slot": slot, "word": word }))
}
