//! Accounts, records and raw state.

use fhs_genesis::Address;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::scalar::{Amount, Base64, Bech32};

/// An account at one height. One that does not exist reads as empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Account {
    /// Its address.
    #[schemars(with = "Bech32")]
    pub address: Address,
    /// Whether genesis or a transfer has made it. Only then can it send.
    pub exists: bool,
    /// What it can spend.
    pub balance: Amount,
    /// The next nonce to use, from 0, going by committed transactions.
    pub nonce: u64,
    /// The same, counting this node's pending transactions too. At a past height it equals `nonce`.
    pub pending_nonce: u64,
    /// The height that it was read at.
    pub height: u64,
}

/// What one key holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct StateValue {
    /// The value, or null if there is none.
    pub value: Option<Base64>,
    /// The height that it was read at.
    pub height: u64,
}

/// A key and its value.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Entry {
    /// The key.
    pub key: Base64,
    /// The value.
    pub value: Base64,
}

/// Part of a list of entries, in the order of their keys.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct StatePage {
    /// At most `limit` entries. A page of large ones may be shorter and still not be the last.
    pub items: Vec<Entry>,
    /// The `cursor` of the next page, or null after the last.
    pub next: Option<String>,
    /// The height that this page was read at.
    pub height: u64,
}
