//! What the server needs from a running node, besides its store.

use std::sync::Arc;

use fhs_consensus::{Block, ChainState, Hash, Height, Invalid, NetworkKey, Qc, Transaction, View};
use fhs_genesis::Address;
use fhs_ledger::Rejection;
use fhs_ledger::store::Executed;
use futures::future::BoxFuture;
use tokio::sync::broadcast;

use crate::types::{MempoolSummary, Peer, PendingTransaction};

/// A running node, as the server sees it.
///
/// The server calls [`pending`](Self::pending) on a blocking thread, and all else on its own async
/// threads, so the rest must be quick.
pub trait Node: Send + Sync + 'static {
    /// Where consensus and sync stand.
    fn status(&self) -> NodeStatus;

    /// Whether the node is ready, and why not.
    fn verdict(&self) -> fhs_monitoring::Verdict;

    /// The connected peers, in any order.
    fn peers(&self) -> Vec<Peer>;

    /// The uncommitted blocks, or `None` while consensus is not running.
    fn tree(&self) -> BoxFuture<'_, Option<Tree>>;

    /// Offers transactions, the system's among them, and answers for each in order.
    ///
    /// One that is already in the chain must be refused, for any reason: the server then looks it
    /// up. The future may be dropped half way.
    fn submit(&self, transactions: Vec<Transaction>) -> BoxFuture<'_, Vec<Admission>>;

    /// Whether the mempool would refuse any new application transaction.
    fn is_full(&self) -> bool;

    /// What the mempool knows of a transaction. It must hold one until the store does.
    fn whereabouts(&self, hash: &Hash) -> Whereabouts;

    /// The nonce after `sender`'s pending transactions, or 0 if it has none.
    fn next_nonce(&self, sender: &Address) -> u64;

    /// How full the mempool is.
    fn mempool(&self) -> MempoolSummary;

    /// The first `limit` pending transactions, by `number`, whose `number` is above `after`.
    fn pending(&self, after: u64, limit: usize) -> Vec<PendingTransaction>;

    /// Each event is sent once both the store and the mempool reflect it. The server subscribes
    /// once, and copes with missing some, so the channel can be short.
    fn events(&self) -> broadcast::Receiver<Event>;
}

/// Where a node's consensus and sync stand.
#[derive(Clone, Debug)]
pub struct NodeStatus {
    /// The view that it is in.
    pub view: View,
    /// Whether it is catching up.
    pub syncing: bool,
    /// The height that its peers have reached, as far as it knows.
    pub target: Height,
    /// How many peers are connected.
    pub peers: usize,
    /// The key by which they know it.
    pub network_key: NetworkKey,
    /// The block after which it will stop.
    pub halt_height: Option<Height>,
}

/// The blocks above the committed chain.
#[derive(Clone, Debug)]
pub struct Tree {
    /// The committed chain, as consensus has it.
    pub committed: ChainState,
    /// The blocks, in any order.
    pub blocks: Vec<Arc<Block>>,
    /// The highest QC known.
    pub high_qc: Qc,
    /// The current view.
    pub view: View,
}

/// The answer to one offered transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Admission {
    /// It is now pending.
    Accepted,
    /// It was pending already.
    Known,
    /// It is not pending.
    Refused(Refusal),
}

/// Why a transaction was not admitted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The application refuses it.
    Rejected(Rejection),
    /// It is a system transaction that does not hold.
    InvalidSystem(Invalid),
    /// The mempool is full.
    Full,
    /// Its nonce is further ahead than one sender may queue.
    SenderFull,
    /// Another transaction waits with the same nonce.
    NonceTaken {
        /// The nonce.
        nonce: u64,
        /// That transaction.
        by: Hash,
    },
    /// The node is too far behind to judge it, or is stopping.
    Unavailable,
}

/// What a mempool knows of a transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Whereabouts {
    /// It is waiting, or is in a block that has not been executed.
    Pending {
        /// Whether it waits for an earlier nonce.
        behind_gap: bool,
    },
    /// It left without a block.
    Dropped {
        /// A stable name for the reason, such as `expired`.
        name: &'static str,
        /// The reason in words.
        reason: String,
    },
    /// Nothing.
    Unknown,
}

/// Something that waiting clients need to hear of.
#[derive(Clone)]
pub enum Event {
    /// A block was committed and executed.
    Executed(Arc<Executed>),
    /// These transactions were dropped.
    Dropped(Arc<[Hash]>),
}
