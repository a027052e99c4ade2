//! Carries out episodes of faults, and times the recovery from each.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::Result;
use fhs_consensus::Transaction;
use serde_json::json;

use super::links::Links;
use super::membership::Membership;
use super::plan::{Episode, Fault, Nodes};
use super::{History, Recovery};
use crate::hostile::Liar;
use crate::{Clock, Cluster, Node, PATIENCE, Signal, base64, wait_within};

const CALL_TIMEOUT: Duration = Duration::from_secs(1);
/// A probe is sent again this often, as a client would.
const RESEND_INTERVAL: Duration = Duration::from_secs(1);

/// No client sends from this account, nor does a liar.
const BURST_ACCOUNT: usize = 6;

pub(super) struct Nemesis<'a> {
    cluster: &'a Cluster,
    links: Links,
    membership: Membership,
    clocks: BTreeMap<usize, Clock>,
    liars: BTreeMap<usize, Liar>,
    /// The transfers of bursts that have not been seen to commit.
    burst: Vec<Transaction>,
    in_force: Vec<Fault>,
    started: Instant,
    recoveries: Vec<Recovery>,
    failures: Vec<String>,
    counts: BTreeMap<&'static str, u64>,
}

impl<'a> Nemesis<'a> {
    pub(super) fn new(cluster: &'a Cluster, links: Links, validators: usize) -> Result<Self> {
        let membership = Membership::new(cluster, validators)?;
        let (clocks, in_force, recoveries, failures, counts) = Default::default();
        let started = Instant::now();
        Ok(Self {
            cluster,
            links,
            membership,
            clocks,
            liars: BTreeMap::new(),
            burst: Vec::new(),
            in_force,
            started,
            recoveries,
            failures,
            counts,
        })
    }

    /// Plays one episode, and tells whether the run can go on.
    pub(super) fn play(&mut self, episode: &Episode) -> Result<bool> {
        let mut probes = Vec::new();
        if let Some(left_out) = episode.change {
            self.say(&format!("change the set to all but {left_out:?}"));
            let change = self.membership.change(left_out)?;
            // If it is lost, the probe sends it again.
            let _ = self
                .healthy()
                .first()
                .map(|node| node.rpc().with_timeout(CALL_TIMEOUT).send(&change));
            probes.push(change);
            self.count("validator_changes");
        }
        for (pause, fault) in &episode.faults {
            thread::sleep(*pause);
            self.inflict(fault)?;
        }
        thread::sleep(episode.hold);
        self.heal(&episode.expendable)?;
        Ok(self.failures.is_empty() && self.probe(probes))
    }

    /// Heals everything.
    pub(super) fn finish(&mut self) -> Result<()> {
        self.heal(&Nodes::new())?;
        if self.failures.is_empty() && self.recoveries.iter().all(|one| one.took < PATIENCE) {
            self.probe(Vec::new());
        }
        Ok(())
    }

    /// Lets every node catch up, stops it, and adds what we saw to `history`.
    pub(super) fn stop_nodes(mut self, history: &mut History) {
        let nodes = self.cluster.nodes();
        let top = nodes.iter().filter_map(Node::try_height).max();
        let lags = |node: &&Node| node.is_running() && node.try_height() < top;
        if wait_within(PATIENCE, || (!nodes.iter().any(|node| lags(&node))).then_some(())).is_none()
        {
            let stuck = nodes.iter().filter(lags).map(Node::name).collect::<Vec<_>>();
            self.failures.push(format!("{stuck:?} never caught up with height {top:?}"));
        }
        (0..nodes.len()).for_each(|index| self.stop(index));
        history.recoveries = self.recoveries;
        history.failures.extend(self.failures);
        history.counts = self.counts;
    }

    fn inflict(&mut self, fault: &Fault) -> Result<()> {
        self.say(&format!("{fault:?}"));
        self.count(fault.kind());
        self.note_exits();
        let cluster = self.cluster;
        let running = || fault.victims().into_iter().filter(|&n| cluster.node(n).is_running());
        match fault {
            Fault::Kill(nodes) => nodes.iter().for_each(|&index| self.kill(index)),
            Fault::Lie(nodes) => {
                for &index in nodes {
                    self.kill(index);
                    self.liars.insert(index, Liar::start(cluster, index));
                }
            }
            Fault::Burst(index, count) => {
                let wallet = cluster.wallet(BURST_ACCOUNT);
                self.burst
                    .extend((0..*count).map(|_| wallet.transfer(cluster.wallet(0).address(), 1)));
                // If they are lost, the probe sends them again.
                send(cluster.node(*index), &self.burst);
            }
            Fault::KillWhileStarting(nodes, after) => {
                nodes.iter().for_each(|&index| self.kill(index));
                nodes.iter().for_each(|&index| cluster.node(index).spawn());
                thread::sleep(*after);
                self.note_exits();
                nodes.iter().for_each(|&index| self.kill(index));
            }
            Fault::Stop(_) => running().for_each(|index| self.stop(index)),
            Fault::Freeze(_) => running().for_each(|index| cluster.node(index).freeze()),
            Fault::Skew(nodes, seconds) => nodes.iter().for_each(|&n| self.skew(n, *seconds)),
            _ => {}
        }
        self.in_force.push(fault.clone());
        self.links.apply(&self.in_force)
    }

    /// Ends each fault that touches a node outside `expendable`, so that a quorum is back.
    fn heal(&mut self, expendable: &Nodes) -> Result<()> {
        self.note_exits();
        self.in_force
            .retain(|fault| !fault.victims().is_empty() && fault.victims().is_subset(expendable));
        let lies = |index: &usize, fault: &Fault| matches!(fault, Fault::Lie(nodes) if nodes.contains(index));
        self.liars.retain(|index, _| self.in_force.iter().any(|fault| lies(index, fault)));
        self.say(&format!("heal all but {:?}", self.in_force));
        self.links.apply(&self.in_force)?;
        for (index, node) in self.cluster.nodes().iter().enumerate() {
            let suffers = |is_kind: fn(&Fault) -> bool| {
                self.in_force.iter().any(|fault| is_kind(fault) && fault.victims().contains(&index))
            };
            if !suffers(|fault| matches!(fault, Fault::Skew(..))) {
                self.clocks.get(&index).inspect(|clock| clock.set(0));
            }
            if node.is_running() {
                if !suffers(|fault| matches!(fault, Fault::Freeze(_))) {
                    node.thaw();
                }
            } else if !suffers(|fault| matches!(fault.kind(), "crashes" | "clean_stops" | "liars"))
            {
                node.spawn();
            }
        }
        for node in self.healthy() {
            let is_settled = || (!node.is_running() || node.try_height().is_some()).then_some(());
            if wait_within(PATIENCE, is_settled).is_none() {
                self.failures.push(format!("{} runs, but answers no call", node.name()));
            }
        }
        self.note_exits();
        Ok(())
    }

    /// Times how long `transactions`, then any burst, and then a new transfer take to commit.
    fn probe(&mut self, transactions: Vec<Transaction>) -> bool {
        let (nodes, started) = (self.healthy(), Instant::now());
        let runs =
            [transactions, std::mem::take(&mut self.burst), vec![self.cluster.transaction()]];
        let is_recovered = runs.iter().all(|run| commits(&nodes, run));
        let load = fs::read_to_string("/proc/loadavg").unwrap_or_default();
        let load_average = load.split(' ').next().and_then(|figure| figure.parse().ok());
        let recovery =
            Recovery { at: started - self.started, took: started.elapsed(), load_average };
        let outcome = if is_recovered { "a commit" } else { "NO COMMIT" };
        self.say(&format!("{outcome} after {:.2?}", recovery.took));
        self.recoveries.push(recovery);
        is_recovered
    }

    fn healthy(&self) -> Vec<&'a Node> {
        let victims: Nodes = self.in_force.iter().flat_map(Fault::victims).collect();
        let nodes = self.cluster.nodes().iter().enumerate();
        nodes.filter(|(index, _)| !victims.contains(index)).map(|(_, node)| node).collect()
    }

    fn kill(&mut self, index: usize) {
        let node = self.cluster.node(index);
        if node.is_running() {
            node.kill();
            self.count("kills");
        }
    }

    fn stop(&mut self, index: usize) {
        let node = self.cluster.node(index);
        if node.is_running() {
            node.thaw();
            // A process that has only just started has no signal handlers yet.
            wait_within(PATIENCE, || node.try_height().or((!node.is_running()).then_some(0)));
        }
        if node.is_running() {
            node.signal(Signal::TERM);
            match wait_within(PATIENCE, || node.exit_status()) {
                Some(status) if status.success() => {}
                other => self.failures.push(format!("{} met SIGTERM with {other:?}", node.name())),
            }
            node.kill();
        }
        self.note_exits();
    }

    /// The first skew of a node costs it a restart, to load libfaketime.
    fn skew(&mut self, index: usize, seconds: i32) {
        if let Some(clock) = self.clocks.get(&index) {
            return clock.set(seconds);
        }
        let node = self.cluster.node(index);
        self.clocks.insert(index, Clock::attach(node, seconds));
        if node.is_running() {
            self.kill(index);
            node.spawn();
        }
    }

    /// No fault of ours is a reason for a node to exit.
    fn note_exits(&mut self) {
        for node in self.cluster.nodes() {
            if let Some(status) = node.exit_status() {
                let at = self.started.elapsed();
                self.failures
                    .push(format!("{} ended by itself ({status}) by {at:.1?}", node.name()));
                node.kill();
            }
        }
    }

    fn count(&mut self, what: &'static str) {
        *self.counts.entry(what).or_default() += 1;
    }

    fn say(&self, what: &str) {
        let now = jiff::Timestamp::now().strftime("%H:%M:%S%.3f");
        eprintln!("{now} {:7.1}s {what}", self.started.elapsed().as_secs_f64());
    }
}

/// Whether `node` answered.
fn send(node: &Node, transactions: &[Transaction]) -> bool {
    let encoded: Vec<_> = transactions.iter().map(|it| base64(it.bytes())).collect();
    node.rpc().with_timeout(CALL_TIMEOUT).try_call("fhs_sendTransactions", json!([encoded])).is_ok()
}

/// Whether any of `nodes` reports the last of `transactions` committed before our patience ends.
pub(super) fn commits(nodes: &[&Node], transactions: &[Transaction]) -> bool {
    let Some(last) = transactions.last() else { return true };
    let (mut turns, mut sent_at) = (nodes.iter().cycle(), None::<Instant>);
    let outcome = wait_within(PATIENCE, || {
        let asked = turns.next()?;
        if sent_at.is_none_or(|at| at.elapsed() >= RESEND_INTERVAL) {
            sent_at = send(asked, transactions).then(Instant::now);
        }
        let rpc = asked.rpc().with_timeout(CALL_TIMEOUT);
        let status = rpc.try_call("fhs_getTransaction", json!([last.hash()])).ok()?;
        (status["status"] == "committed").then_some(())
    });
    outcome.is_some()
}
