//! What `fhs query` can be asked.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Subcommand};
use fhs_consensus::Hash;
use fhs_genesis::Address;
use fhs_rpc::types::BlockId;

use crate::input::Encoding;
use crate::tx::RecordKey;

#[derive(Subcommand)]
pub(super) enum Question {
    /// Which chain the node is on, and how far along
    Status,
    /// A committed block
    Block {
        /// A height, a block's hash, or latest
        #[arg(default_value = "latest")]
        block: BlockId,
        /// Show each transaction's bytes too
        #[arg(long)]
        bodies: bool,
    },
    /// A range of committed blocks
    Blocks {
        /// The first height [default: the oldest kept]
        #[arg(long, value_name = "HEIGHT")]
        from: Option<u64>,
        /// The last height [default: the newest]
        #[arg(long, value_name = "HEIGHT")]
        to: Option<u64>,
        #[command(flatten)]
        page: Paging,
    },
    /// The receipts of a block's transactions
    Receipts {
        /// A height, a block's hash, or latest
        block: BlockId,
        #[command(flatten)]
        page: Paging,
    },
    /// A transaction's status and receipt
    Tx {
        /// The transaction's hash
        hash: Hash,
    },
    /// An account's balance and nonce
    Account {
        /// The account
        address: Address,
        /// As it was at this height
        #[arg(long)]
        height: Option<u64>,
    },
    /// The transactions that an account sent or received, newest first
    History {
        /// The account
        address: Address,
        #[command(flatten)]
        page: Paging,
        /// Save all of it in a new file for a spreadsheet; - for standard output
        #[arg(long, value_name = "FILE", conflicts_with_all = ["cursor", "limit"])]
        csv: Option<PathBuf>,
    },
    /// One of an account's records
    Record {
        /// The account
        address: Address,
        #[command(flatten)]
        key: RecordKey,
        #[command(flatten)]
        reading: Reading,
    },
    /// An account's records, in the order of their keys
    Records {
        /// The account
        address: Address,
        /// Only those whose keys start with this
        #[arg(long)]
        prefix: Option<OsString>,
        /// How the prefix is spelled
        #[arg(long, value_enum, default_value_t)]
        encoding: Encoding,
        #[command(flatten)]
        page: Paging,
    },
    /// The value at a key of any application's state
    State {
        /// The key
        key: OsString,
        /// How the key is spelled
        #[arg(long, value_enum, default_value_t)]
        encoding: Encoding,
        #[command(flatten)]
        reading: Reading,
    },
    /// The genesis supply, the fees burned, and what is left in accounts
    Supply,
    /// The validators and chain parameters
    Validators {
        /// Those of this epoch [default: the current one]
        #[arg(long, value_name = "N")]
        epoch: Option<u64>,
    },
    /// The validators that are banned or suspended
    Blacklist,
    /// What a blacklisting transaction accuses a validator of
    Evidence {
        /// The transaction's hash, as the blacklist gives it
        hash: Hash,
    },
    /// Whose turn the coming views are
    Primaries(Paging),
    /// The blocks that the node holds above the committed chain
    Tree,
    /// The transactions that are waiting at the node
    Mempool(Paging),
    /// The node's connected peers
    Peers(Paging),
    /// The genesis file, as the node has it
    Genesis,
}

#[derive(Args)]
pub(super) struct Paging {
    /// Go on where an earlier answer ended
    #[arg(long)]
    pub(super) cursor: Option<String>,
    /// The most items to show
    #[arg(long, value_name = "N")]
    pub(super) limit: Option<u32>,
}

#[derive(Args)]
pub(super) struct Reading {
    /// As it was at this height
    #[arg(long)]
    pub(super) height: Option<u64>,
    /// Write the value's exact bytes and nothing else, and fail if there is none
    #[arg(long)]
    pub(super) raw: bool,
}
