//! Fault runs in which every validator has a signer and a standby, and is failed over again and
//! again while all three are killed, frozen and cut off.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::nemesis::commits;
use super::{Clients, History, Observations, Recovery};
use crate::{Builder, Cluster, Condition, Node, PATIENCE, Proxy, Signal, wait_within};

const VALIDATORS: usize = 4;

/// What is done to one validator around a promotion.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each variant's name is its documentation")]
pub enum Mishap {
    OldNodeRuns,
    OldNodeKilled,
    OldNodeFrozen,
    OldNodeCutOff,
    OldNodeCutFromSigner,
    StandbyLags,
    StandbyKilled,
    StandbyFrozen,
    SignerKilled,
    SignerFrozen,
    SignerCutOff,
    AllKilled,
    SignerRestored,
    SignerWiped,
}

use Mishap::*;

impl Mishap {
    /// Those after which the standby must vote with no more help.
    pub const OF_THE_OLD_NODE: [Self; 5] =
        [OldNodeRuns, OldNodeKilled, OldNodeFrozen, OldNodeCutOff, OldNodeCutFromSigner];

    const ALL: [(Self, &str); 14] = [
        (OldNodeRuns, "old_node_runs"),
        (OldNodeKilled, "old_node_killed"),
        (OldNodeFrozen, "old_node_frozen"),
        (OldNodeCutOff, "old_node_cut_off"),
        (OldNodeCutFromSigner, "old_node_cut_from_signer"),
        (StandbyLags, "standby_lags"),
        (StandbyKilled, "standby_killed"),
        (StandbyFrozen, "standby_frozen"),
        (SignerKilled, "signer_killed"),
        (SignerFrozen, "signer_frozen"),
        (SignerCutOff, "signer_cut_off"),
        (AllKilled, "all_killed"),
        (SignerRestored, "signer_restored"),
        (SignerWiped, "signer_wiped"),
    ];

    /// What a report calls it.
    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].1
    }
}

/// Four validators with fees, each with a signer and a standby. Nothing is started.
pub fn cluster(builder: Builder) -> Cluster {
    let builder = builder.validators(VALIDATORS).standbys().param("flat_fee", 7);
    builder.configure("log.level", "info,fhs::signed=debug").init()
}

/// A [`cluster`] whose every link passes through a proxy. Validator `v` has the nodes `v` and
/// `v + 4`, and the proxy knows its signer as `v + 8`.
pub struct Failovers<'a> {
    cluster: &'a Cluster,
    proxy: Proxy,
    active: [AtomicUsize; VALIDATORS],
    history: Mutex<History>,
}

impl<'a> Failovers<'a> {
    /// Routes the links, and starts everything.
    pub fn start(cluster: &'a Cluster) -> Result<Self> {
        let (nodes, signers) = (cluster.nodes(), cluster.signers());
        let targets: Vec<_> = nodes.iter().chain(signers).map(Node::peer_address).collect();
        let proxy = Proxy::start(&targets).context("cannot start the proxy")?;
        let keys: Vec<_> = nodes.iter().chain(signers).map(Node::key).collect();
        for (from, node) in nodes.iter().enumerate() {
            let entry = |to: usize| format!("{}@{}", keys[to], proxy.address(from, to));
            let peers: Vec<_> = (0..nodes.len()).filter(|&to| to != from).map(entry).collect();
            node.configure("network.peers", peers);
            node.configure("network.signer", entry(nodes.len() + from % VALIDATORS));
        }
        cluster.start_all();
        let active = std::array::from_fn(AtomicUsize::new);
        Ok(Self { cluster, proxy, active, history: Mutex::default() })
    }

    /// Fails over until there have been this many promotions, stops the nodes, and reads all that
    /// they left.
    pub fn run(self, seed: u64, promotions: u64, rate: u32) -> Result<Observations> {
        let (cluster, started) = (self.cluster, Instant::now());
        let (clients, mut random) =
            (Clients::new(cluster, seed, rate), StdRng::seed_from_u64(seed));
        thread::scope(|scope| {
            let _running = clients.start(scope);
            let mut is_well = true;
            while is_well && (self.count("promotions", 0) < promotions || clients.commits() == 0) {
                is_well = self.round(&mut random, started)?;
            }
            anyhow::Ok(())
        })?;
        self.stop();
        let History { recoveries, failures, counts, .. } = self.history.into_inner();
        let mut history = History { recoveries, counts, ..clients.into_history() };
        history.failures.extend(failures);
        let mut seen = Observations::gather(cluster, history)?;
        // What a standby signs counts as its validator's.
        for (first, standby) in cluster.nodes().iter().zip(&cluster.nodes()[VALIDATORS..]) {
            let by_standby = seen.signatures.iter_mut().filter(|it| it.signer == standby.name());
            by_standby.for_each(|signature| signature.signer = first.name().into());
        }
        Ok(seen)
    }

    /// How long after `mishap` and a promotion the standby is connected and votes. The chain must
    /// be under load.
    pub fn time(&self, validator: usize, mishap: Mishap) -> Result<Duration> {
        let (old, new) = self.pair(validator);
        let started = Instant::now();
        self.before(validator, mishap, (old, new));
        self.promote(validator, new)?;
        let answers =
            || self.cluster.node(new).metrics().get("fhs_signer_round_trip_seconds_count");
        let took = wait_within(PATIENCE, || self.is_voting(validator).then(answers))
            .and_then(|before| wait_within(PATIENCE, || (answers() > before).then_some(())))
            .map(|()| started.elapsed());
        self.heal(validator);
        ensure!(self.settle(), "the nodes did not settle");
        took.context("the standby never voted")
    }

    /// Some validators fail over at once. Then all is healed, and each must vote again.
    fn round(&self, random: &mut StdRng, started: Instant) -> Result<bool> {
        // A signer that has lost its record needs the other three to move the chain on.
        let forgetful = random.random_range(0..VALIDATORS);
        thread::scope(|scope| {
            let mut threads = Vec::new();
            for validator in 0..VALIDATORS {
                let mut own = StdRng::seed_from_u64(random.random());
                let kinds = &Mishap::ALL[..if validator == forgetful { 14 } else { 12 }];
                threads.push(scope.spawn(move || {
                    (0..own.random_range(0..=3)).try_for_each(|_| {
                        let (mishap, _) = *kinds.choose(&mut own).expect("there are some");
                        eprintln!("{:7.1?} validator {validator}: {mishap:?}", started.elapsed());
                        self.play(validator, mishap, &mut own)
                    })
                }));
            }
            threads.into_iter().try_for_each(|it| it.join().expect("a fault panicked"))
        })?;
        let (healed, nodes) = (Instant::now(), Vec::from_iter(self.cluster.nodes()));
        let has_committed = commits(&nodes, &[self.cluster.transaction()]);
        let recovery =
            Recovery { at: healed - started, took: healed.elapsed(), load_average: None };
        eprintln!(
            "{} promotions; a commit after {:.2?}",
            self.count("promotions", 0),
            recovery.took
        );
        self.history.lock().recoveries.push(recovery);
        Ok(has_committed && self.settle() && self.history.lock().failures.is_empty())
    }

    fn play(&self, validator: usize, mishap: Mishap, random: &mut StdRng) -> Result<()> {
        let ((old, new), signer) = (self.pair(validator), &self.cluster.signers()[validator]);
        let (record, node) = (signer.home().join("data/signer.record"), self.cluster.node(new));
        let mut pause =
            |most_ms| thread::sleep(Duration::from_millis(random.random_range(0..most_ms)));
        if matches!(mishap, SignerRestored | SignerWiped) {
            // A signer can tell that its record is old only from the node that signed last.
            [old, new].into_iter().for_each(|it| self.cluster.node(it).wait_listening());
        }
        let backup = fs::read(&record)?;
        self.count(mishap.name(), 1);
        self.before(validator, mishap, (old, new));
        pause(if matches!(mishap, StandbyLags | SignerRestored) { 1_500 } else { 100 });
        self.promote(validator, new)?;
        pause(800);
        match mishap {
            StandbyKilled => self.kill(node),
            StandbyFrozen => node.freeze(),
            SignerKilled | SignerRestored | SignerWiped => self.kill(signer),
            SignerFrozen => signer.freeze(),
            SignerCutOff => self.cut(2 * VALIDATORS + validator, 0..2 * VALIDATORS, true),
            AllKilled => {
                [self.cluster.node(old), node, signer].into_iter().for_each(|it| self.kill(it))
            }
            _ => {}
        }
        match mishap {
            SignerRestored => fs::write(&record, backup)?,
            SignerWiped => fs::remove_file(&record)?,
            _ => {}
        }
        // Only a long fault outlasts the link's patience and the peers'.
        let longest_ms = if random.random_ratio(1, 6) { 5_000 } else { 600 };
        thread::sleep(Duration::from_millis(random.random_range(0..longest_ms)));
        self.heal(validator);
        if matches!(mishap, SignerRestored | SignerWiped) {
            // The promotion may have been lost with the record.
            self.promote(validator, new)?;
            // Until it has heard from both nodes, the next fault could rightly keep it waiting.
            let has_heard =
                || signer.health().filter(|_| signer.metrics().get("fhs_signer_nodes") == 2.0);
            wait_within(PATIENCE, has_heard).context("a node did not call its signer again")?;
        }
        Ok(())
    }

    fn before(&self, validator: usize, mishap: Mishap, (old, new): (usize, usize)) {
        let signer = 2 * VALIDATORS + validator;
        match mishap {
            OldNodeKilled => self.kill(self.cluster.node(old)),
            OldNodeFrozen => self.cluster.node(old).freeze(),
            OldNodeCutOff => self.cut(old, 0..3 * VALIDATORS, true),
            OldNodeCutFromSigner => self.cut(old, signer..signer + 1, true),
            StandbyLags => self.cut(new, 0..2 * VALIDATORS, true),
            _ => {}
        }
    }

    /// The active node, and the other.
    fn pair(&self, validator: usize) -> (usize, usize) {
        let active = self.active[validator].load(Ordering::Relaxed);
        (active, (active + VALIDATORS) % (2 * VALIDATORS))
    }

    /// Runs the operator's command, again and again if the signer is not back yet.
    fn promote(&self, validator: usize, node: usize) -> Result<()> {
        let home = self.cluster.node(node).name();
        let words = ["signer", "promote", "--home", home, "--force", "--wait", "0", "--json"];
        let attempt = || Some(self.cluster.run(&words)).filter(|it| it.status.success());
        wait_within(PATIENCE, attempt).with_context(|| self.cluster.run(&words).to_string())?;
        let before = self.active[validator].swap(node, Ordering::Relaxed);
        self.count("promotions", u64::from(before != node));
        Ok(())
    }

    fn cut(&self, end: usize, others: std::ops::Range<usize>, is_cut: bool) {
        let condition = Condition { loss_percent: 100 * u32::from(is_cut), ..Condition::default() };
        for other in others.filter(|&other| other != end) {
            self.proxy.set(end, other, condition);
            self.proxy.set(other, end, condition);
        }
    }

    fn heal(&self, validator: usize) {
        let ends = [validator, VALIDATORS + validator, 2 * VALIDATORS + validator];
        let processes: Vec<_> = self.cluster.nodes().iter().chain(self.cluster.signers()).collect();
        for end in ends {
            self.cut(end, 0..3 * VALIDATORS, false);
            if processes[end].is_running() {
                processes[end].thaw();
            } else {
                self.kill(processes[end]);
                processes[end].spawn();
            }
        }
    }

    /// No fault of ours is a reason for a process to exit.
    fn kill(&self, process: &Node) {
        if let Some(status) = process.exit_status() {
            self.fail(format!("{} ended by itself ({status})", process.name()));
        }
        process.kill();
    }

    fn is_voting(&self, validator: usize) -> bool {
        let identity = self.cluster.genesis().validators[validator].network_key.to_string();
        let health = self.cluster.node(self.pair(validator).0).health();
        health.is_some_and(|(status, body)| status == 200 && body["network_key"] == identity)
    }

    /// Waits until each validator's active node can vote, and its standby follows.
    fn settle(&self) -> bool {
        let is_settled = |&validator: &usize| {
            let standby = self.cluster.node(self.pair(validator).1).health();
            self.is_voting(validator) && standby.is_some_and(|(status, _)| status == 200)
        };
        let unsettled = || (0..VALIDATORS).find(|it| !is_settled(it));
        let is_well = wait_within(PATIENCE, || unsettled().is_none().then_some(())).is_some();
        if !is_well {
            let verdicts = self.cluster.nodes().iter().map(|it| format!("{:?}", it.health()));
            self.fail(format!(
                "not all is well after the faults: {}",
                Vec::from_iter(verdicts).join("\n")
            ));
        }
        is_well
    }

    fn stop(&self) {
        for process in self.cluster.nodes().iter().chain(self.cluster.signers()) {
            if process.is_running() {
                process.signal(Signal::TERM);
            }
            match wait_within(PATIENCE, || process.exit_status()) {
                Some(status) if status.success() => {}
                other => self.fail(format!("{} met SIGTERM with {other:?}", process.name())),
            }
            process.kill();
        }
    }

    fn fail(&self, what: String) {
        self.history.lock().failures.push(what);
    }

    fn count(&self, what: &'static str, more: u64) -> u64 {
        *self.history.lock().counts.entry(what).and_modify(|it| *it += more).or_insert(more)
    }
}
