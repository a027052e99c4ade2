//! Runs the replica and carries out its actions, each kind of work on threads of its own.
//!
//! ```text
//! clients, peers ─▶ admission ─▶ mempool ─▶ consensus ─▶ writer ─▶ network
//!                                              ▲            │
//!                                              └─ execution ◀┘
//! ```

mod admission;
mod alarm;
mod consensus;
mod execution;
mod forwarding;
mod inbox;
mod notices;
mod outbox;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::mpsc::{Sender, channel};

use fhs_consensus::{
    Block, ChainState, Event, FinalityProof, GuardedKeys, Hash, Invalid, Message, NetworkKey, Qc,
    Replica, Startup, SystemTransaction, Transaction, View,
};
use fhs_ledger::store::Executed;
use fhs_ledger::{Executor, MarkFile, Store};
use fhs_monitoring::Metrics;
use fhs_rpc::server::{self, Admission, Refusal};
use parking_lot::Mutex;
use tokio::sync::{broadcast, oneshot, watch};

use self::admission::{Queued, Reply, Request};
use self::alarm::Alarm;
use self::consensus::Consensus;
use self::execution::{Execution, MIN_BLOCK_TRANSACTIONS};
use self::inbox::{Delivery, OFFER_OVERHEAD_BYTES};
use self::outbox::Outbox;
use crate::Error;
use crate::budget::{Budget, Permit};
use crate::clock::Clock;
use crate::mempool::Mempool;
use crate::network::{Network, Ticket};
use crate::threads::Threads;

/// What clients' transactions may hold of the admission queue.
const CLIENT_QUEUE_BYTES: usize = 16 << 20;

/// Events that the RPC server may fall behind by before it has to read the store instead.
const EVENT_BACKLOG: usize = 32;

/// Something for the consensus thread. Whatever a peer can send holds a share of some budget.
enum Input {
    Event(Event),
    Message {
        from: NetworkKey,
        message: Message,
        _permit: Permit,
    },
    Proposal {
        block: Arc<Block>,
        ticket: Ticket,
    },
    Finalize {
        blocks: Vec<Arc<Block>>,
        proof: FinalityProof,
        reply: oneshot::Sender<Result<(), Invalid>>,
    },
    Submit {
        transaction: SystemTransaction,
        reply: oneshot::Sender<Result<(), Invalid>>,
    },
    Signers(GuardedKeys),
    /// The mempool has changed.
    Wake,
    Stop,
}

/// Where the replica stands, for other threads to read.
#[derive(Clone)]
pub(crate) struct Standing {
    pub(crate) view: View,
    pub(crate) high_qc: Qc,
    pub(crate) committed: ChainState,
    pub(crate) uncommitted: Vec<Arc<Block>>,
    /// Whether we are a validator, and hold the key that the epoch names.
    pub(crate) is_seated: bool,
    /// What a QC must pass before we sign again, if we have lost votes.
    pub(crate) silent_through: Option<fhs_consensus::Round>,
}

/// What the driver starts from.
pub(crate) struct Setup {
    pub(crate) startup: Startup,
    pub(crate) store: Arc<Store>,
    pub(crate) mark: MarkFile,
    pub(crate) executor: Executor,
    pub(crate) mempool: Mempool,
    pub(crate) network: Network,
    pub(crate) metrics: Arc<Metrics>,
    /// The last block to execute.
    pub(crate) halt_height: Option<fhs_consensus::Height>,
}

/// What the driver's threads share, and how the rest of the node reaches them.
pub(crate) struct Shared {
    pub(crate) identity: NetworkKey,
    pub(crate) mempool: Mempool,
    pub(crate) network: Network,
    pub(crate) standing: watch::Sender<Standing>,
    pub(crate) events: broadcast::Sender<server::Event>,
    store: Arc<Store>,
    metrics: Arc<Metrics>,
    runtime: tokio::runtime::Handle,
    inputs: Sender<Input>,
    alarm: Alarm,
    admissions: Sender<Queued>,
    admission_workers: usize,
    from_clients: Arc<Budget>,
    /// How many transactions our next block may hold, going by how fast recent ones executed.
    block_transactions: AtomicUsize,
}

/// Starts the driver's threads and connects them to the network.
pub(crate) fn start(setup: Setup, threads: &mut Threads) -> Result<Arc<Shared>, Error> {
    let Setup { startup, store, mark, executor, mempool, network, metrics, halt_height } = setup;
    let (identity, clock) = (startup.identity, Clock::start());
    let (replica, actions) = Replica::start(startup, clock.now());
    mempool.set_system(replica.pending());

    let (inputs, input_queue) = channel();
    let (admissions, admission_queue) = channel();
    let (jobs, job_queue) = channel();
    let (outbox, writer) = Outbox::new(network.clone(), jobs, store.clone(), mark, metrics.clone());
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let shared = Arc::new(Shared {
        identity,
        mempool,
        network,
        standing: watch::Sender::new(Standing::of(&replica)),
        events: broadcast::Sender::new(EVENT_BACKLOG),
        store,
        metrics,
        runtime: tokio::runtime::Handle::current(),
        inputs,
        alarm: Alarm::default(),
        admissions,
        // Half the cores, so that no flood of offers starves consensus and execution.
        admission_workers: cores.div_ceil(2),
        from_clients: Budget::new(CLIENT_QUEUE_BYTES),
        block_transactions: AtomicUsize::new(2 * MIN_BLOCK_TRANSACTIONS),
    });

    let execution = Execution { shared: shared.clone(), executor, jobs: job_queue, halt_height };
    threads.spawn("execution", |pulse| execution.run(pulse))?;
    threads.spawn("writer", |pulse| writer.run(pulse))?;
    let consensus = Consensus::new(shared.clone(), replica, clock, input_queue, outbox);
    threads.spawn("consensus", |pulse| consensus.run(actions, pulse))?;
    let admission_queue = Arc::new(Mutex::new(admission_queue));
    for _ in 0..shared.admission_workers {
        let (shared, queue) = (shared.clone(), admission_queue.clone());
        threads.spawn("admission", move |pulse| admission::work(&shared, &queue, pulse))?;
    }
    shared.network.attach(Arc::new(Delivery::new(&shared)));
    Ok(shared)
}

impl Shared {
    /// Offers a client's transactions, and answers for each in order.
    pub(crate) async fn submit(&self, transactions: Vec<Transaction>) -> Vec<Admission> {
        let (count, (reply, verdicts)) = (transactions.len(), oneshot::channel());
        let refusal = match self.offer(transactions, Some(reply)) {
            true => Refusal::Unavailable,
            false => Refusal::Full,
        };
        verdicts.await.unwrap_or_else(|_| vec![Admission::Refused(refusal); count])
    }

    /// Says whether the queue had room.
    fn offer(&self, transactions: Vec<Transaction>, reply: Option<Reply>) -> bool {
        let bytes = transactions.iter().map(|tx| tx.bytes().len() + OFFER_OVERHEAD_BYTES).sum();
        let Some(permit) = self.from_clients.try_take(bytes) else { return false };
        let _ = self.admissions.send(Some((Request::Own { transactions, reply }, permit)));
        true
    }

    /// Offers the transactions of abandoned blocks. If there is no room they are not lost: the node
    /// that accepted each still holds it.
    fn take_back(&self, transactions: Vec<Transaction>) {
        if !transactions.is_empty() {
            self.offer(transactions, None);
        }
    }

    /// Replaces the validator keys that the replica may use.
    pub(crate) fn set_signers(&self, signers: GuardedKeys) {
        self.send(Input::Signers(signers));
    }

    /// Ends the threads, once they have finished what they were given.
    pub(crate) fn stop(&self) {
        (0..self.admission_workers).for_each(|_| drop(self.admissions.send(None)));
        self.send(Input::Stop);
    }

    /// A send fails only once the consensus thread has ended, which stops the node.
    fn send(&self, input: Input) {
        let _ = self.inputs.send(input);
    }

    /// Says that transactions have become ready, and whether any is ours to forward.
    fn wake(&self, is_ours: bool) {
        if self.alarm.trip(is_ours) {
            self.send(Input::Wake);
        }
    }

    /// Looks for a block in our own store, then at a peer.
    fn fetch(self: &Arc<Self>, block: Hash, from: NetworkKey) {
        let shared = self.clone();
        self.runtime.spawn_blocking(move || {
            match shared.store.raw_block(&block).ok().flatten().map(Block::decode) {
                Some(Ok(block)) => shared.send(Input::Event(Event::Fetched(Arc::new(block)))),
                _ => shared.network.fetch(block, from),
            }
        });
    }

    fn announce(&self, executed: &Arc<Executed>) {
        let _ = self.events.send(server::Event::Executed(executed.clone()));
    }

    fn announce_drops(&self) {
        let drops = self.mempool.take_drops();
        if !drops.is_empty() {
            let _ = self.events.send(server::Event::Dropped(drops.into()));
        }
    }
}
