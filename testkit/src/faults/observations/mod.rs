//! All that a run leaves to judge: what clients were told, and what nodes stored and logged.

mod database;
mod signatures;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result};
use fhs_consensus::Hash;
use fhs_genesis::{Address, Allocation};

pub use self::database::{Database, Entry, Included};
pub use self::signatures::Signature;
use crate::Cluster;

/// A node told a client that a transfer had committed.
#[derive(Clone, Debug)]
pub struct SeenCommit {
    /// The node's name.
    pub node: String,
    /// The transfer.
    pub hash: Hash,
    /// Where the node said it was.
    pub height: u64,
}

/// A node showed a client its latest block.
#[derive(Clone, Debug)]
pub struct BlockRead {
    /// The node's name.
    pub node: String,
    /// The block's height.
    pub height: u64,
    /// The block's hash.
    pub hash: Hash,
}

/// A node showed a client an account.
#[derive(Clone, Debug)]
pub struct AccountRead {
    /// The node's name.
    pub node: String,
    /// The account.
    pub address: Address,
    /// Its balance.
    pub balance: u128,
    /// Its next nonce.
    pub nonce: u64,
}

/// How long a new transfer took to commit once a quorum was connected and answering calls.
#[derive(Clone, Debug)]
pub struct Recovery {
    /// When in the run the quorum was back.
    pub at: Duration,
    /// How long it took from then.
    pub took: Duration,
    /// The machine's load, which tells a starved node from a stuck one.
    pub load_average: Option<f32>,
}

/// What was seen from outside while the nodes ran.
#[derive(Clone, Debug, Default)]
pub struct History {
    /// Every commit that a client saw.
    pub commits: Vec<SeenCommit>,
    /// Every block that a client read.
    pub block_reads: Vec<BlockRead>,
    /// Every account that a client read.
    pub account_reads: Vec<AccountRead>,
    /// One for each episode of faults.
    pub recoveries: Vec<Recovery>,
    /// Nodes that ended, hung, fell behind for good, or refused a valid transfer.
    pub failures: Vec<String>,
    /// How many faults there were of each kind.
    pub counts: BTreeMap<&'static str, u64>,
}

/// The checker's input.
#[derive(Clone, Debug)]
pub struct Observations {
    /// The hash of block 0.
    pub genesis_hash: Hash,
    /// The balances at block 0.
    pub allocations: Vec<Allocation>,
    /// What was seen from outside.
    pub history: History,
    /// What each node stored.
    pub databases: Vec<Database>,
    /// Every signature by a validator that a database or a log shows.
    pub signatures: Vec<Signature>,
}

impl Observations {
    /// Reads the database and the log of each of the cluster's nodes, which must have stopped.
    pub fn gather(cluster: &Cluster, mut history: History) -> Result<Self> {
        let genesis = cluster.genesis();
        let (mut databases, mut signatures) = (Vec::new(), Vec::new());
        for node in cluster.nodes() {
            let (name, log) = (node.name(), node.log());
            let database = Database::read(node, genesis, &mut signatures);
            databases.push(database.with_context(|| format!("cannot read {name}'s database"))?);
            signatures.extend(Signature::in_log(name, &log));
        }
        for process in cluster.nodes().iter().chain(cluster.signers()) {
            let (name, log) = (process.name(), process.log());
            let panics = log.lines().filter(|line| line.contains("panicked at"));
            history.failures.extend(panics.map(|line| format!("{name}: {line}")));
        }
        let (genesis_hash, allocations) = (genesis.hash(), crate::evm::allocations(genesis));
        Ok(Self { genesis_hash, allocations, history, databases, signatures })
    }
}
