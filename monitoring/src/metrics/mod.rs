//! Every metric of a node.

mod consensus;
mod host;
mod labels;
mod parts;
mod peers;
mod primaries;
mod registrar;
mod validators;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use fhs_consensus::{Action, ChainState, Epoch, NetworkKey, Signers, ValidatorIndex};
use parking_lot::Mutex;
use prometheus::{Histogram, IntGauge};

pub(crate) use self::consensus::ChainFacts;
use self::consensus::Consensus;
use self::host::Host;
pub use self::host::NodeInfo;
pub use self::labels::{By, Channel, Direction, Outcome, PeerFault, Refusal, RpcLimit, Stage};
pub use self::parts::{
    MempoolMetrics, MethodMetrics, NetworkMetrics, PeerTraffic, RpcMetrics, SignerLinkMetrics,
    StoreMetrics, SyncMetrics, TransferMetrics,
};
pub(crate) use self::peers::Peers;
pub use self::primaries::Complaints;
pub(crate) use self::registrar::{Registrar, SECONDS};

type Hook = Box<dyn Fn(&Metrics) + Send>;

/// A node's metrics. All exist from the start, and recording into a handle is one atomic operation.
///
/// The chain, consensus and validator metrics have no handles: they are derived from what
/// [`Metrics::observe`] is shown.
pub struct Metrics {
    /// Seconds spent in each stage of a block. [`Metrics::observe`] records `Certify` and `Finalize`.
    pub stage: By<Stage, Histogram>,
    /// Transactions that wait for a block.
    pub mempool: MempoolMetrics,
    /// Peers and their traffic.
    pub network: NetworkMetrics,
    /// Catching up with the chain.
    pub sync: SyncMetrics,
    /// Backlog, batches and each peer's bytes.
    pub transfer: TransferMetrics,
    /// Execution and the database.
    pub store: StoreMetrics,
    /// The JSON-RPC server.
    pub rpc: RpcMetrics,
    /// The link to the signer.
    pub signer: SignerLinkMetrics,
    lag_blocks: IntGauge,
    consensus: Mutex<Consensus>,
    host: Host,
    hooks: Mutex<Vec<Hook>>,
    registrar: Registrar,
}

impl Metrics {
    /// All metrics at zero, in a registry of their own.
    pub fn new() -> Arc<Self> {
        let registrar = Registrar::default();
        let stages = registrar.timings(
            "fhs_commit_stage_duration_seconds",
            "Time that a block spends in each stage.",
            "stage",
        );
        let stage = By::new(|stage| stages.with_label_values(&[stage]));
        let transfer = TransferMetrics::new(&registrar);
        transfer.peer(None);
        Arc::new(Self {
            consensus: Mutex::new(Consensus::new(&registrar, stage.clone())),
            stage,
            mempool: MempoolMetrics::new(&registrar),
            network: NetworkMetrics::new(&registrar),
            sync: SyncMetrics::new(&registrar),
            transfer,
            store: StoreMetrics::new(&registrar),
            rpc: RpcMetrics::new(&registrar),
            signer: SignerLinkMetrics::new(&registrar),
            lag_blocks: registrar
                .gauge("fhs_sync_lag_blocks", "How far the node is behind its peers."),
            host: Host::new(&registrar),
            hooks: Mutex::default(),
            registrar,
        })
    }

    /// Says which node this is. Call it once, at start-up.
    pub fn describe(&self, node: &NodeInfo<'_>) {
        self.host.describe(node);
        self.consensus.lock().peers.identity = Some(node.identity);
    }

    /// Takes the height, validators and blacklist from `state`. Call it at start-up and after
    /// restoring a snapshot; [`Metrics::observe`] follows the chain from there.
    pub fn follow(&self, state: &ChainState) {
        self.consensus.lock().follow(state);
    }

    /// Records what the replica did. Show it every action, before carrying that out.
    pub fn observe(&self, action: &Action) {
        self.consensus.lock().observe(action, Instant::now());
    }

    /// Says whether a commit is due: a transaction is ready for a block, or is in one that is not
    /// yet final.
    pub fn set_work_waiting(&self, waiting: bool) {
        self.consensus.lock().set_work_waiting(waiting, Instant::now());
    }

    /// Says that a peer has connected, or has gone away or silent. None is reachable at first.
    pub fn set_reachable(&self, peer: NetworkKey, reachable: bool) {
        self.consensus.lock().peers.set_reachable(peer, reachable);
    }

    /// Records how far a peer's clock is ahead of ours. Only validators' clocks count.
    pub fn observe_clock(&self, peer: NetworkKey, ahead_us: i64) {
        self.consensus.lock().peers.observe_clock(peer, ahead_us);
    }

    /// Records which validators of `epoch` a peer says that it is connected to. A validator that
    /// leaves itself out cannot vote.
    pub fn observe_links(&self, peer: NetworkKey, epoch: u64, links: &Signers) {
        self.consensus.lock().peers.observe_links(peer, epoch, links);
    }

    /// Records which release a peer says that it runs, and whether it takes our transactions.
    pub fn observe_hello(&self, peer: NetworkKey, version: &str, takes_transactions: bool) {
        self.consensus.lock().peers.observe_hello(peer, version, takes_transactions);
    }

    /// The peers that run each release: validators of `epoch` by name, and others by key.
    pub fn peer_versions(&self, epoch: &Epoch) -> BTreeMap<String, Vec<String>> {
        let peers = self.consensus.lock().peers.clone();
        let mut versions = BTreeMap::<_, Vec<_>>::new();
        for (key, name, version) in peers.versions(epoch) {
            let name = name.map_or_else(|| key.to_string(), str::to_owned);
            versions.entry(version.to_owned()).or_default().push(name);
        }
        versions.values_mut().for_each(|names| names.sort_unstable());
        versions
    }

    /// Records why a peer that the node dials could not be reached. It is a refusal if the peer hung
    /// up once it knew our key.
    pub fn observe_dial_failure(&self, peer: NetworkKey, cause: &str, is_refusal: bool) {
        self.consensus.lock().peers.observe_failure(peer, cause, is_refusal);
    }

    /// Says whether this node, if it is a validator, can vote. At first it can.
    pub fn set_voting(&self, can_vote: bool) {
        self.consensus.lock().peers.is_abstaining = !can_vote;
    }

    /// Records how many transactions a primary's block left out, although it was known to hold them
    /// and had room.
    pub fn observe_omissions(&self, author: ValidatorIndex, left_out: u64) {
        self.consensus.lock().primaries.observe_omissions(author, left_out, Instant::now());
    }

    /// The primaries that this node finds slow, or sees leaving transactions out.
    pub fn complaints(&self) -> Complaints {
        self.consensus.lock().primaries.complaints(Instant::now())
    }

    /// Runs `hook` before each scrape, on a thread that may block. Gauges that are set this way cost
    /// nothing while nobody looks.
    pub fn on_scrape(&self, hook: impl Fn(&Self) + Send + 'static) {
        self.hooks.lock().push(Box::new(hook));
    }

    /// Runs the hooks and gives all metrics in Prometheus's text format.
    pub fn render(&self) -> String {
        self.hooks.lock().iter().for_each(|hook| hook(self));
        self.host.poll();
        let height = self.consensus.lock().poll(Instant::now());
        self.lag_blocks.set(self.sync.target_height.get().saturating_sub(height).max(0));
        self.registrar.render()
    }

    pub(crate) fn registrar(&self) -> &Registrar {
        &self.registrar
    }

    pub(crate) fn identity(&self) -> Option<NetworkKey> {
        self.consensus.lock().peers.identity
    }

    pub(crate) fn standing(&self, now: Instant) -> Option<ChainFacts> {
        self.consensus.lock().standing(now)
    }
}

impl std::fmt::Debug for Metrics {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Metrics").finish_non_exhaustive()
    }
}
