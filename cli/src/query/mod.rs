//! `fhs query`: asks a node, and with `--verify` checks its answer against genesis.

mod csv;
pub(crate) mod layout;
mod trusted;
mod verified;

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::path::PathBuf;

use anyhow::Context;
use clap::{Args, Subcommand};
use fhs_consensus::Hash;
use fhs_genesis::Address;
use fhs_rpc::types::{Base64, BlockId};
use serde::Deserialize;

use crate::args::Rpc;
use crate::exit::Exit;
use crate::input::Encoding;
use crate::output::Output;
use crate::proof::{Trust, Verifier};
use crate::report::{Report, one_line};
use crate::tx::RecordKey;

#[derive(Args)]
pub(crate) struct Query {
    #[command(subcommand)]
    question: Question,
    /// Trust only --genesis: print what a proof shows, and fail if there is no valid proof
    #[arg(long, global = true)]
    verify: bool,
    /// The chain's genesis file, from a source that you trust
    #[arg(long, global = true, value_name = "FILE")]
    genesis: Option<PathBuf>,
    /// Keep the verified proof in a new file, for `fhs proof check`
    #[arg(long, global = true, value_name = "FILE")]
    save_proof: Option<PathBuf>,
    #[command(flatten)]
    trust: Trust,
    #[command(flatten)]
    rpc: Rpc,
}

#[derive(Subcommand)]
enum Question {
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
struct Paging {
    /// Go on where an earlier answer ended
    #[arg(long)]
    cursor: Option<String>,
    /// The most items to show
    #[arg(long, value_name = "N")]
    limit: Option<u32>,
}

#[derive(Args)]
struct Reading {
    /// As it was at this height
    #[arg(long)]
    height: Option<u64>,
    /// Write the value's exact bytes and nothing else, and fail if there is none
    #[arg(long)]
    raw: bool,
}

impl Query {
    pub(crate) async fn run(self, out: &Output) -> anyhow::Result<()> {
        let Self { question, verify, genesis, save_proof, trust, rpc } = self;
        let is_raw = match &question {
            Question::Record { reading, .. } | Question::State { reading, .. } => reading.raw,
            _ => false,
        };
        if is_raw && out.is_json() {
            return Err(Exit::Usage.error("give either --raw or --json"));
        }
        let client = rpc.client()?;
        let report = match (verify, genesis) {
            (true, Some(genesis)) => {
                let verifier = Verifier::new(&genesis, trust)?;
                verified::ask(question, &client, verifier, save_proof.as_deref()).await?
            }
            (false, None) if save_proof.is_none() && !trust.is_set() => {
                if let Question::History { address, csv: Some(path), .. } = &question {
                    return csv::save_history(*address, path, &client, out).await;
                }
                trusted::ask(question, &client).await?
            }
            _ => return Err(Exit::Usage.error("to verify, give both --verify and --genesis FILE")),
        };
        if is_raw { write_value(&report, out) } else { report.print(out) }
    }
}

fn write_value(report: &Report, out: &Output) -> anyhow::Result<()> {
    let value = Option::<Base64>::deserialize(&report.json["value"])?;
    let value = value.context("there is no value at that key")?;
    if io::stdout().is_terminal() { out.print(&(), one_line(&value)) } else { out.write(&value) }
}
