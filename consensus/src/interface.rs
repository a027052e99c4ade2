//! The events that a [`Replica`](crate::Replica) takes in, and the actions that it gives out.

use std::sync::Arc;

use crate::{
    Block, ChainState, ExecutionResult, FinalityProof, GuardedKeys, Hash, Invalid, Message,
    NetworkKey, PublicKeys, SafetyRecord, SigningRefusal, SigningRequest, SystemTransaction,
    Transaction, Unsynced, ValidatorIndex, View,
};

/// The two clocks, in microseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Now {
    /// Runs timers. It never goes back, and may start anywhere.
    pub steady_us: u64,
    /// Stamps and judges blocks: the time since 1970, UTC.
    pub wall_us: u64,
}

/// What a replica starts from.
pub struct Startup {
    /// This node's own key. With a matching signer, an epoch that names it makes it a validator.
    pub identity: NetworkKey,
    /// Every validator key that this node holds; none for a follower.
    pub signers: GuardedKeys,
    /// The state after the last committed block.
    pub committed: ChainState,
    /// Proof of that block, unless it is genesis.
    pub proof: Option<FinalityProof>,
    /// Our results from the height that the last block's header names, up to its own.
    pub results: Vec<ExecutionResult>,
    /// The uncommitted blocks saved by [`Action::Store`], in any order.
    pub tree: Vec<Arc<Block>>,
    /// The last record saved by [`Action::Persist`], [reconciled](SafetyRecord::reconciled) with
    /// the mark.
    pub safety: SafetyRecord,
    /// The last list saved by [`Action::StorePending`].
    pub pending: Vec<SystemTransaction>,
}

/// Something that happened.
#[derive(Clone, Debug)]
pub enum Event {
    /// A block arrived unasked, from its author or a relay.
    Proposal(Arc<Block>),
    /// A block arrived in answer to [`Action::Fetch`].
    Fetched(Arc<Block>),
    /// A message arrived.
    Message {
        /// The peer at the other end of the authenticated stream.
        from: NetworkKey,
        /// What it sent.
        message: Message,
    },
    /// The application has executed one more committed block.
    Executed(ExecutionResult),
    /// Whether the mempool holds a transaction that a child of
    /// [`Replica::branch`](crate::Replica::branch) could include.
    Work(bool),
    /// The answer to [`Action::Assemble`].
    Assembled {
        /// The view asked for.
        view: View,
        /// What to propose, within the chain's limits.
        transactions: Vec<Transaction>,
    },
    /// A peer connected, or went away or silent. All count as reachable at first.
    Reachable {
        /// Which peer.
        peer: NetworkKey,
        /// Whether messages can reach it now.
        reachable: bool,
    },
    /// [`Replica::deadline`](crate::Replica::deadline) may have passed.
    Tick,
    /// The signer has spoken, or has gone.
    Guard(GuardNews),
}

/// What a replica with [remote keys](GuardedKeys::remote) hears of its signer, in order.
#[derive(Clone, Debug)]
pub enum GuardNews {
    /// How the signer stands.
    State {
        /// The keys that it would sign with for us. A standby has none.
        keys: Vec<PublicKeys>,
        /// Its record, which is on its disk.
        record: Box<SafetyRecord>,
    },
    /// Its answer to an [`Action::Sign`] for this view. Any record in it is on its disk.
    Answer(View, Result<Unsynced, SigningRefusal>),
    /// The link is down, and no request so far will be answered.
    Away,
}

/// Whom a message goes to. A replica never sends to itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recipient {
    /// One peer.
    Peer(NetworkKey),
    /// The validators of the current epoch.
    Validators,
    /// Every connected peer, followers too.
    Everyone,
}

/// A block that has become final.
#[derive(Clone, Debug)]
pub struct Committed {
    /// The block.
    pub block: Arc<Block>,
    /// The state after it. If the block ends an epoch, this is in the next.
    pub state: ChainState,
}

/// Consecutive final blocks of one epoch, oldest first.
#[derive(Clone, Debug)]
pub struct Commit {
    /// The blocks; at least one.
    pub blocks: Vec<Committed>,
    /// Proof of the last.
    pub proof: FinalityProof,
}

/// Something for the driver to do. Actions are carried out in order, and a failed write is fatal.
#[derive(Clone, Debug)]
pub enum Action {
    /// Save an uncommitted block. The next [`Action::Persist`] syncs it.
    Store(Arc<Block>),
    /// Replace the saved list of system transactions that are waiting for a block.
    StorePending(Vec<SystemTransaction>),
    /// Sync this record and all earlier saves, then its [mark](SafetyRecord::mark), before anything
    /// later is sent.
    Persist(Box<SafetyRecord>),
    /// Ask the signer, once every earlier [`Action::Persist`] and commit that ends an epoch is synced.
    Sign(Box<SigningRequest>),
    /// Save this record, which the signer has synced. Sync its mark before anything later is sent.
    Witness(Box<SafetyRecord>),
    /// Publish our proposal.
    Propose(Arc<Block>),
    /// The proposal with this hash passed its checks and may be forwarded.
    Relay(Hash),
    /// Send a message.
    Send(Recipient, Message),
    /// Execute and save these blocks, and report each with [`Event::Executed`]. This may run behind,
    /// or pass saves other than a `Persist`. But a commit that ends an epoch keeps its place, and
    /// must be synced before any later `Persist`.
    Commit(Commit),
    /// Pick transactions for a child of [`Replica::branch`](crate::Replica::branch), and answer
    /// with [`Event::Assembled`] before any other event.
    Assemble(View),
    /// Find a certified block, in our own store or at a peer. Repeated while it is missing.
    Fetch {
        /// The block's hash.
        block: Hash,
        /// A validator that should hold it. Several may be asked at once, if the view depends on it.
        from: NetworkKey,
    },
    /// This peer seems to have committed blocks that we lack. Get them, and hand them to
    /// [`Replica::finalize`](crate::Replica::finalize).
    Sync(NetworkKey),
    /// A quorum certified a different result than ours. Stop the node.
    Halt {
        /// What we computed.
        ours: ExecutionResult,
        /// What the quorum did.
        certified: ExecutionResult,
    },
    /// Log or count this.
    Notice(Notice),
}

/// Something worth a log line or a metric.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    /// We entered a view.
    Entered {
        /// The view.
        view: View,
        /// Whether an AggQC, not a QC, ended the one before.
        by_agg_qc: bool,
    },
    /// We gave up on a view that had not succeeded.
    GaveUp {
        /// The view.
        view: View,
        /// Its primary, if we hold the block that decides that.
        primary: Option<ValidatorIndex>,
    },
    /// A proposal or certificate was refused.
    Refused {
        /// Its view.
        view: View,
        /// Why.
        reason: Invalid,
    },
    /// A proposal's time is too far ahead of our clock to vote for it yet.
    AheadOfClock {
        /// Its view.
        view: View,
        /// By how much.
        ahead_us: u64,
    },
    /// A proposal's execution result differs from ours, so it gets no vote.
    ResultDiffers {
        /// Its view.
        view: View,
    },
    /// We hold new proof against a validator.
    Accused {
        /// Its name.
        validator: String,
        /// The proof.
        transaction: SystemTransaction,
    },
    /// A peer has sent or signed something provably false, and should be dropped. It need not be
    /// the sender of the event that showed this. We spend next to nothing on it for a minute.
    Discredited {
        /// Its node's key.
        peer: NetworkKey,
        /// What was false.
        reason: Invalid,
    },
    /// A view has ended with a certified block.
    Turn {
        /// The view.
        view: View,
        /// The block's author.
        primary: ValidatorIndex,
        /// How long the view lasted by our own clock, from when its block was owed.
        took_us: u64,
    },
    /// The guard refused a signature that we asked for.
    Unsigned {
        /// The view that it was for.
        view: View,
        /// Why.
        reason: SigningRefusal,
    },
}
