//! A chain of real nodes whose last validator attacks the others.

use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use super::Traitor;
use super::renegade::{Attack, Renegade, Tally};
use crate::{Builder, Clock, Cluster, Node, Value, json};

/// Short, so that a young chain has views whose proofs are about to expire.
const EVIDENCE_VIEWS: u64 = 8;

/// The honest nodes and their attacker. Dropping it stops them all.
pub struct Siege {
    traitor: Arc<Traitor>,
    tally: Arc<Tally>,
    renegade: Option<JoinHandle<()>>,
    _slow_clock: Option<Clock>,
    cluster: Cluster,
}

impl Siege {
    /// Starts all validators but the last, on the `log` application, and attacks in its name.
    #[track_caller]
    pub fn start(builder: Builder, attack: Attack) -> Self {
        let cluster = builder.app("log").param("evidence_views", EVIDENCE_VIEWS).init();
        let (_, honest) = cluster.nodes().split_last().expect("a chain has a validator");
        let traitor = Arc::new(Traitor::new(&cluster, honest.len()));
        // Slow enough that waiting for the block's time would outlast the view.
        let behind_seconds = 1 + traitor.epoch.params().timeout_ms.div_ceil(1000) as i32;
        let slow_clock =
            (attack == Attack::StampAhead).then(|| Clock::attach(&honest[2], -behind_seconds));
        honest.iter().for_each(Node::spawn);
        honest.iter().for_each(Node::wait_listening);

        let (tally, (tap, heard)) = (Arc::<Tally>::default(), mpsc::channel());
        traitor.peer.state.lock().tap = Some(tap);
        let peers = honest.iter().map(|node| (node.key(), node.peer_address())).collect();
        let genesis = cluster.genesis().chain_state().expect("a bad genesis");
        let renegade = Renegade::new(traitor.clone(), attack, tally.clone(), peers, genesis);
        let renegade = Some(thread::spawn(move || renegade.run(&heard)));
        let siege = Self { traitor, tally, renegade, _slow_clock: slow_clock, cluster };
        siege.honest().iter().for_each(Node::wait_ready);
        siege
    }

    /// The chain.
    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// The running nodes. The first is the one that an attack on a single node aims at.
    pub fn honest(&self) -> &[Node] {
        &self.cluster.nodes()[..self.cluster.nodes().len() - 1]
    }

    /// The attacking validator's name.
    pub fn attacker(&self) -> &str {
        self.cluster.node(self.honest().len()).name()
    }

    /// How often it has struck, and in which view last.
    pub fn strikes(&self) -> (u64, u64) {
        (self.tally.strikes.load(Ordering::Relaxed), self.tally.struck_in.load(Ordering::Relaxed))
    }

    /// How many turns of honest primaries have left no block in the chain.
    pub fn honest_misses(&self) -> u64 {
        let (metrics, name) = (self.honest()[1].metrics(), "fhs_validator_missed_views_total");
        (metrics.get(name) - metrics.labelled(name, &[("validator", self.attacker())])) as u64
    }

    /// Whether the chain has banned the attacker.
    pub fn is_banned(&self) -> bool {
        let list = self.honest()[1].rpc().call("fhs_getBlacklist", json!([]));
        let is_ban =
            |entry: &Value| entry["validator"] == self.attacker() && entry["kind"] == "banned";
        list.as_array().is_some_and(|entries| entries.iter().any(is_ban))
    }
}

impl Drop for Siege {
    fn drop(&mut self) {
        self.traitor.peer.state.lock().tap = None;
        let has_failed = self.renegade.take().is_some_and(|renegade| renegade.join().is_err());
        assert!(!has_failed || thread::panicking(), "the attacker failed");
    }
}
