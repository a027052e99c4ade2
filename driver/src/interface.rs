//! What a [`Driver`](crate::Driver) takes in, what it gives out, and what it asks of the mempool.

use std::sync::Arc;

use fhs_consensus::{
    Action, Block, ChainState, Commit, ExecutionResult, GuardNews, Hash, Message, NetworkKey,
    Transaction, ValidatorIndex,
};

use crate::{Batch, Malformed, Note, Outline, Piece, Purpose, Release, Save};

/// What a peer understands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// Only whole blocks and plain transactions, as the first release does.
    Blocks,
    /// Batches, outlines and notes too.
    Batches,
}

/// A peer that is connected and has started.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    /// What it understands.
    pub dialect: Dialect,
    /// Whether it lets us hand it transactions.
    pub takes_transactions: bool,
}

/// Something that happened.
#[derive(Clone, Debug)]
#[allow(missing_docs, reason = "`from` is always the peer at the other end of the stream")]
pub enum Input {
    /// A consensus message arrived.
    Message { from: NetworkKey, message: Message },
    /// A proposal arrived whole.
    Block { from: NetworkKey, block: Arc<Block> },
    /// A proposal arrived from a validator as an outline.
    Outline { from: NetworkKey, outline: Arc<Outline> },
    /// A note about batches arrived.
    Note { from: NetworkKey, note: Note },
    /// A part of a batch arrived, at this time on the steady clock.
    Piece { from: NetworkKey, piece: Piece, arrived_us: u64 },
    /// The answer to [`Effect::Fetch`].
    Fetched(Arc<Block>),
    /// The answer to [`Effect::Admit`].
    Admitted(Offer),
    /// One more committed block has been executed, and the pool has let go of it.
    Executed(ExecutionResult),
    /// Executing and storing some blocks, with this many transactions, took this long.
    ExecutionTimed { transactions: usize, took_us: u64 },
    /// A peer has connected and started, or with no link has gone or cannot be dialled.
    Peer { peer: NetworkKey, link: Option<Link> },
    /// The signer has spoken, or has gone.
    Guard(GuardNews),
    /// The deadline may have passed.
    Tick,
}

/// A peer's transactions, for the pool to check.
#[derive(Clone, Debug)]
pub struct Offer {
    /// Who sent them.
    pub from: NetworkKey,
    /// Why.
    pub purpose: Purpose,
    /// The transactions.
    pub batch: Arc<Batch>,
}

/// Something for the host to do. None of it waits for a [`Save`] unless that holds it.
#[derive(Debug)]
#[allow(missing_docs, reason = "each variant's text covers its fields")]
pub enum Effect {
    /// Write and sync this after all earlier saves, release what it holds, and then call
    /// [`Driver::saved`](crate::Driver::saved). A failed write is fatal.
    Save(Save),
    /// Send or commit this now.
    Release(Release),
    /// Send a note to a peer that speaks [`Dialect::Batches`].
    Note(NetworkKey, Note),
    /// Send it a part of a batch. Pieces to one peer must stay in order.
    Piece(NetworkKey, Piece),
    /// Send plain transactions, which any peer understands.
    Forward(NetworkKey, Vec<Transaction>),
    /// A proposal is new and good. Pass it to the peers that have no link to its author.
    Relay { from: NetworkKey, block: Arc<Block>, outline: Option<Arc<Outline>> },
    /// Its view has not ended quickly, or some validator lacks it: pass it on through the mesh.
    Gossip(Arc<Outline>),
    /// Check these transactions into the pool, and answer with [`Input::Admitted`].
    Admit(Offer),
    /// Find a certified block, in our own store or at this peer.
    Fetch { block: Hash, from: NetworkKey },
    /// This peer seems to have committed blocks that we lack.
    Sync(NetworkKey),
    /// Drop this peer: it sent what no honest node would.
    Punish(NetworkKey, Malformed),
    /// Hold followers' blocks and sync to this many bytes a second, or with none let them go.
    Ration(Option<u64>),
    /// This primary had room for transactions that it had been given, and left this many out.
    Omitted { primary: ValidatorIndex, left_out: u64 },
    /// A quorum certified a different result than ours. Stop the node.
    Halt { ours: ExecutionResult, certified: ExecutionResult },
}

/// The node or the simulator. Its methods must not call back into the driver.
pub trait Host {
    /// The mempool.
    fn pool(&mut self) -> &mut dyn Pool;

    /// Sees each of the replica's actions as it is taken, to log or count it.
    fn observe(&mut self, action: &Action, committed: &ChainState);

    /// Carries out an effect, or starts to.
    fn perform(&mut self, effect: Effect);

    /// Whether it has more inputs ready for the driver.
    fn has_input(&mut self) -> bool;
}

/// Where a transaction stands in the pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// The next block could hold it.
    Ready,
    /// It waits for an earlier nonce.
    Gapped,
    /// A block on our branch holds it, and has not been executed.
    InFlight,
    /// It was executed, dropped or never admitted.
    Gone,
}

/// Space for transactions in a block or a batch.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Room {
    /// Counting four for each one's length.
    pub(crate) bytes: usize,
    /// How many.
    pub(crate) transactions: usize,
}

impl Room {
    /// Takes the space for `transaction`, and says whether it was there.
    pub(crate) fn take(&mut self, transaction: &Transaction) -> bool {
        let fits = self.transactions > 0 && transaction.block_bytes() <= self.bytes;
        if fits {
            self.transactions -= 1;
            self.bytes -= transaction.block_bytes();
        }
        fits
    }
}

/// What a block does with a transaction that the pool offers it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pick {
    /// It takes it.
    Take,
    /// It leaves it, and so its sender's later ones, for another block.
    Skip,
    /// It is full.
    Stop,
}

/// The ready transactions that this node accepted, in the pool's own measure of bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Backlog {
    /// Those that have not been executed.
    pub waiting_bytes: u64,
    /// All that have left the pool so far.
    pub drained_bytes: u64,
}

/// The mempool. It alone knows nonces, duplicates and expiry, and so what a block may hold.
pub trait Pool {
    /// Takes `branch` as the uncommitted blocks that the next one will stand on.
    fn follow(&mut self, committed: &ChainState, branch: &[Arc<Block>]);

    /// Notes that these blocks are final.
    fn commit(&mut self, commit: &Commit);

    /// Whether the next block could hold anything.
    fn has_ready(&mut self) -> bool;

    /// Offers the ready transactions to `pick`, oldest first.
    fn select(&mut self, pick: &mut dyn FnMut(&Transaction) -> Pick);

    /// Offers those of our own that no batch carries yet to `take`, oldest first, until it declines
    /// one. Says whether it did. What it takes is never offered again.
    fn take_unsent(&mut self, take: &mut dyn FnMut(&Transaction) -> bool) -> bool;

    /// The position and fate of the last of `transactions` that is not [`Fate::Gone`].
    fn last_live(&mut self, transactions: &[Transaction]) -> Option<(usize, Fate)>;

    /// Whether any of `transactions` is [`Fate::Ready`].
    fn any_ready(&mut self, transactions: &[Transaction]) -> bool;

    /// How much of what this node accepted is waiting.
    fn backlog(&mut self) -> Backlog;

    /// Refuses clients, retryably, while [`Backlog::waiting_bytes`] is this much or more.
    fn limit_backlog(&mut self, bytes: u64);
}

/// How things stand, for operators.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Readings {
    /// What this node has accepted that has not been executed.
    pub backlog_bytes: u64,
    /// How long that should take to commit.
    pub drain_us: u64,
    /// The batches held, of all origins.
    pub batch_bytes: u64,
    /// What our next block may hold.
    pub block_limit_bytes: u64,
    /// Whether even our smallest blocks keep missing their views.
    pub is_too_slow: bool,
}
