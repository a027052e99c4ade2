//! What clusters and fault runs need to know of an `evm` chain.

use std::fs;
use std::path::Path;

use fhs_consensus::Transaction;
use fhs_evm::primitives::{self, U256};
use fhs_evm::{Evm, Settings, padded, state};
use fhs_genesis::{Address, Allocation, Genesis};
use fhs_ledger::{Account, Application};
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::Wallet;

/// A contract that takes any payment.
pub(crate) const NOTEBOOK: primitives::Address = primitives::Address::repeat_byte(0xcc);

/// Stores the parent block's hash plus the time under the payer, and logs the amount and the payer.
/// So the roots depend on all that a node tells the machine.
const NOTEBOOK_CODE: &str = "0x60014303404201335533345f5fa2";

/// A file for `--evm-genesis`, with priced gas and the [`NOTEBOOK`].
pub(crate) fn notebook_genesis() -> NamedTempFile {
    let genesis = json!({
        "config": { "chainId": 1337, "osakaTime": 0 },
        "baseFeePerGas": 7,
        "alloc": { NOTEBOOK.to_string(): { "code": NOTEBOOK_CODE } },
    });
    let file = NamedTempFile::new().expect("cannot make a temporary file");
    fs::write(&file, genesis.to_string()).expect("cannot write a temporary file");
    file
}

pub(crate) fn dev_wallet(dir: &Path, genesis: &Genesis, index: usize) -> Wallet {
    let text = fs::read_to_string(dir.join("accounts/evm.json")).expect("no accounts/evm.json");
    let accounts: Value = serde_json::from_str(&text).expect("a bad accounts/evm.json");
    let key = accounts[index]["private_key"].as_str().and_then(|key| key.parse().ok());
    let key = key.and_then(fhs_evm::Wallet::new).expect("a bad private key");
    Wallet::ethereum(key, &Settings::of(genesis).expect("bad settings"))
}

/// The first balances, of any chain.
pub(crate) fn allocations(genesis: &Genesis) -> Vec<Allocation> {
    let Ok(settings) = Settings::of(genesis) else { return genesis.accounts.clone() };
    let allocation = |(address, balance): (_, U256)| Allocation {
        address: padded(address),
        balance: balance.to(),
    };
    settings
        .alloc
        .0
        .into_iter()
        .map(|(address, it)| (address, it.balance))
        .map(allocation)
        .collect()
}

/// A transaction's sender, recipient and amount.
pub(crate) fn transfer(evm: &Evm, transaction: &Transaction) -> Option<(Address, Address, u128)> {
    let description = evm.describe(transaction)?;
    let party = |text: Option<String>| text?.parse().ok().map(padded);
    Some((party(description.sender)?, party(description.recipient)?, description.amount?))
}

/// The account that an entry of the state holds, if it holds one.
pub(crate) fn account(key: &[u8], value: &[u8]) -> Option<(Address, Account)> {
    let address = primitives::Address::try_from(key.get(1..)?).ok()?;
    let account = state::Account::decode(Some(value));
    (key == state::account_key(address)).then(|| (padded(address), account.into()))
}
