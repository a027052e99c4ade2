//! Runs the driver and carries out its effects, each kind of work on threads of its own.
//!
//! ```text
//! clients, peers ─▶ admission ─▶ mempool ─▶ consensus ─▶ writer ─▶ network
//!                                              ▲            │
//!                                              └─ execution ◀┘
//! ```

mod admission;
mod alarm;
mod consensus;
mod effects;
mod execution;
mod fair;
mod inbox;
mod notices;
mod writer;

use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};

use fhs_consensus::{
    Block, ChainState, FinalityProof, GuardedKeys, Hash, Invalid, NetworkKey, Qc, Replica, Startup,
    SystemTransaction, Transaction, View,
};
use fhs_driver::{Driver, Input};
use fhs_ledger::store::Executed;
use fhs_ledger::{Executor, MarkFile, Store};
use fhs_monitoring::Metrics;
use fhs_rpc::server::{self, Admission, Refusal};
use tokio::sync::{broadcast, oneshot, watch};

use self::admission::{Admissions, OFFER_OVERHEAD_BYTES, Reply, Request};
use self::alarm::Alarm;
use self::consensus::Consensus;
use self::effects::NodeHost;
use self::execution::Execution;
use self::fair::{FairQueue, Payer};
use self::inbox::Delivery;
use self::writer::Writer;
use crate::Error;
use crate::budget::Budget;
use crate::clock::Clock;
use crate::mempool::Mempool;
use crate::network::Network;
use crate::signer::Signer;
use crate::sync::Syncer;
use crate::threads::Threads;

/// What clients' transactions may hold of the admission queue.
const CLIENT_QUEUE_BYTES: usize = 16 << 20;

/// Events that the RPC server may fall behind by before it has to read the store instead.
const EVENT_BACKLOG: usize = 32;

/// Something for the consensus thread. Whatever a peer can send holds a share of some budget.
enum Errand {
    Input {
        payer: Payer,
        input: Input,
        _room: Option<Box<dyn Send>>,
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

impl Errand {
    fn local(input: Input) -> Self {
        Self::Input { payer: Payer::Local, input, _room: None }
    }

    fn payer(&self) -> Payer {
        if let Self::Input { payer, .. } = self { *payer } else { Payer::Local }
    }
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
    pub(crate) signer: Option<Signer>,
    pub(crate) syncer: Arc<Syncer>,
    pub(crate) metrics: Arc<Metrics>,
    /// The last block to execute.
    pub(crate) halt_height: Option<fhs_consensus::Height>,
}

/// What the driver's threads share, and how the rest of the node reaches them.
pub(crate) struct Hub {
    pub(crate) identity: NetworkKey,
    pub(crate) mempool: Mempool,
    pub(crate) network: Network,
    pub(crate) signer: Option<Signer>,
    pub(crate) syncer: Arc<Syncer>,
    pub(crate) standing: watch::Sender<Standing>,
    pub(crate) events: broadcast::Sender<server::Event>,
    pub(crate) store: Arc<Store>,
    pub(crate) metrics: Arc<Metrics>,
    runtime: tokio::runtime::Handle,
    errands: Sender<Errand>,
    alarm: Alarm,
    admissions: Admissions,
    from_clients: Arc<Budget>,
}

/// Starts the driver's threads and connects them to the network.
pub(crate) fn start(setup: Setup, threads: &mut Threads) -> Result<Arc<Hub>, Error> {
    let Setup {
        startup,
        store,
        mark,
        executor,
        mempool,
        network,
        signer,
        syncer,
        metrics,
        halt_height,
    } = setup;
    let (identity, clock) = (startup.identity, Clock::start());
    let (replica, actions) = Replica::start(startup, clock.now());
    mempool.set_system(replica.pending());

    let (errands, errand_queue) = channel();
    let (jobs, job_queue) = channel();
    let (writer, handle) =
        Writer::new((network.clone(), signer.clone()), jobs, store.clone(), mark, metrics.clone());
    if let Some(signer) = &signer {
        let errands = errands.clone();
        signer.attach(move |news| drop(errands.send(Errand::local(Input::Guard(news)))));
    }
    let hub = Arc::new(Hub {
        identity,
        mempool,
        network,
        signer,
        syncer,
        standing: watch::Sender::new(Standing::of(&replica)),
        events: broadcast::Sender::new(EVENT_BACKLOG),
        store,
        metrics,
        runtime: tokio::runtime::Handle::current(),
        errands,
        alarm: Alarm::default(),
        admissions: Admissions::default(),
        from_clients: Budget::new(CLIENT_QUEUE_BYTES),
    });

    let execution = Execution { hub: hub.clone(), executor, jobs: job_queue, halt_height };
    threads.spawn("execution", |pulse| execution.run(pulse))?;
    threads.spawn("writer", |pulse| writer.run(pulse))?;
    let mut host = NodeHost {
        hub: hub.clone(),
        writer: handle,
        errands: errand_queue,
        queue: FairQueue::default(),
        stop: None,
    };
    threads.spawn("consensus", move |pulse| {
        let driver = Driver::start(identity, (replica, actions), &[], clock.now(), &mut host);
        Consensus::new(driver, host, clock).run(pulse)
    })?;
    // Half the cores, so that no flood of offers starves consensus and execution.
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    for _ in 0..cores.div_ceil(2) {
        let hub = hub.clone();
        threads.spawn("admission", move |pulse| admission::work(&hub, pulse))?;
    }
    let delivery = Arc::new(Delivery::new(&hub, clock));
    hub.syncer.attach(delivery.clone());
    hub.network.attach(delivery);
    Ok(hub)
}

impl Hub {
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
        let Some(_permit) = self.from_clients.try_take(bytes) else { return false };
        self.admissions.push(Payer::Local, Request::Own { transactions, reply, _permit });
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
        self.send(Errand::Signers(signers));
    }

    /// Ends the threads, once they have finished what they were given.
    pub(crate) fn stop(&self) {
        self.admissions.close();
        self.send(Errand::Stop);
    }

    /// A send fails only once the consensus thread has ended, which stops the node.
    fn send(&self, errand: Errand) {
        let _ = self.errands.send(errand);
    }

    /// Says that transactions of ours have become ready.
    fn wake(&self) {
        if self.alarm.disarm() {
            self.send(Errand::Wake);
        }
    }

    fn payer(&self, peer: &NetworkKey) -> Payer {
        let is_validator = self.standing.borrow().committed.epoch().index_of(peer).is_some();
        if is_validator { Payer::Validator(*peer) } else { Payer::Others }
    }

    /// Looks for a block in our own store, then at a peer.
    fn fetch(self: &Arc<Self>, block: Hash, from: NetworkKey) {
        let hub = self.clone();
        self.runtime.spawn_blocking(move || {
            match hub.store.raw_block(&block).ok().flatten().map(Block::decode) {
                Some(Ok(block)) => hub.send(Errand::local(Input::Fetched(Arc::new(block)))),
                _ => hub.syncer.fetch(block, from),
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
