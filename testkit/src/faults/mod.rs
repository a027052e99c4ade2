//! Fault runs: real nodes under transfers and reads, while they are killed, frozen, cut off, slowed
//! down, given wrong clocks and replaced.
//!
//! [`run`] gives the [`Observations`] of one run, and [`check`] judges them. The seed fixes the
//! faults and their order; it cannot fix how the operating system schedules the nodes.

mod check;
mod clients;
pub mod failover;
mod links;
mod membership;
mod nemesis;
mod observations;
mod plan;

use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use fhs_evm::Evm;

pub use check::{Rule, Violation, check};
pub use clients::Clients;
pub use observations::{
    AccountRead, BlockRead, Database, Entry, History, Included, Observations, Recovery, SeenCommit,
    Signature,
};

use self::links::Links;
use self::nemesis::Nemesis;
use self::plan::Planner;
use crate::{Cluster, PATIENCE, wait_within};

/// How many commits the clients must see once all is healed.
const CLOSING_COMMITS: usize = 8;

/// What to run.
#[derive(Clone, Debug)]
pub struct Options {
    /// The `fhs` binary.
    pub binary: PathBuf,
    /// Fixes the faults.
    pub seed: u64,
    /// The size of the validator set. One more node moves in and out of it.
    pub validators: usize,
    /// `pipelined` or `basic`.
    pub protocol: String,
    /// `accounts` or `evm`.
    pub application: String,
    /// No episode of faults starts after this long.
    pub duration: Duration,
    /// Transfers a second, from all clients together.
    pub rate: u32,
    /// Whether nftables drops packets. Only for a process that has its own network namespace.
    pub filter_packets: bool,
}

/// A chain with fees, whose nodes log all that they sign. No node is started.
pub fn cluster(options: &Options) -> Cluster {
    let builder = Cluster::builder(&options.binary).validators(options.validators).followers(1);
    let builder = builder.protocol(&options.protocol);
    let cluster = match options.application.as_str() {
        Evm::NAME => {
            let file = crate::evm::notebook_genesis();
            builder
                .app(Evm::NAME)
                .arguments(&["--evm-genesis", &file.path().to_string_lossy()])
                .init()
        }
        _ => builder.param("flat_fee", 7).param("byte_fee", 1).init(),
    };
    for node in cluster.nodes() {
        node.configure("log.level", "info,fhs::signed=debug");
    }
    cluster
}

/// Runs faults on a new [`cluster`], stops its nodes, and reads all that they left.
pub fn run(cluster: &Cluster, options: &Options) -> anyhow::Result<Observations> {
    let links = Links::start(cluster, options.filter_packets)?;
    let mut nemesis = Nemesis::new(cluster, links, options.validators)?;
    let mut planner = Planner::new(options.seed, cluster.nodes().len());
    cluster.start_all();

    let clients = Clients::new(cluster, options.seed, options.rate);
    let started = Instant::now();
    let are_served = thread::scope(|scope| {
        let _running = clients.start(scope);
        while started.elapsed() < options.duration && nemesis.play(&planner.episode())? {}
        nemesis.finish()?;
        let enough = clients.commits() + CLOSING_COMMITS;
        anyhow::Ok(wait_within(PATIENCE, || (clients.commits() >= enough).then_some(())).is_some())
    })?;
    let mut history = clients.into_history();
    if !are_served {
        history.failures.push("clients saw no commits after the last fault".into());
    }
    nemesis.stop_nodes(&mut history);
    Observations::gather(cluster, history)
}
