//! The JSON forms of parameters and results. Their comments become the OpenRPC descriptions.

mod block;
mod chain;
mod node;
mod scalar;
mod state;
mod transaction;

pub use block::{AggQc, Block, BlockId, BlockTree, Detail, Executed, Qc};
pub use chain::{Blacklist, Epoch, GenesisPage, Listing, ListingKind, Params, Primary, Validator};
pub use node::{Mempool, MempoolSummary, Peer, PendingTransaction, Reason, Status};
pub use scalar::{Amount, Base64, Time};
#[cfg(feature = "server")]
pub(crate) use scalar::{Bech32, Hex, Text};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
pub use state::{Account, Entry, StatePage, StateValue};
pub use transaction::{Batch, DryRun, Outcome, Stage, TransactionStatus};

/// Part of a list.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "{T}Page")]
#[non_exhaustive]
pub struct Page<T> {
    /// At most `limit` items. A page of large items may be shorter and still not be the last.
    pub items: Vec<T>,
    /// The `cursor` of the next page, or null after the last.
    pub next: Option<String>,
    /// Present if the list may lack older items, because the node keeps no block below this height.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub oldest_height: Option<u64>,
}
