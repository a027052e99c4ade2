//! A node does not outlive any task that it cannot do without.

#![allow(clippy::unwrap_used)]

use std::sync::Arc;

use fhs_consensus::Transaction;
use fhs_genesis::{Address, Home};
use fhs_ledger::{Application, Context, Envelope, Log, Receipt, Rejection, State};
use fhs_node::{Config, Error, Launch, Node};
use fhs_testkit::{Cluster, PATIENCE, wait_until};
use rustix::process::{Pid, Resource, Rlimit, prlimit};

const POISON: &str = "poison";

/// The `log` application with a bug, which `fhs` has no switch for.
struct Poisonable;

impl Application for Poisonable {
    fn name(&self) -> &str {
        Log.name()
    }

    fn inspect(&self, context: &Context, transaction: &Transaction) -> Result<Envelope, Rejection> {
        Log.inspect(context, transaction)
    }

    fn execute(
        &self,
        _: &Context,
        _: &mut dyn State,
        entry: &Transaction,
        _: &mut Vec<Address>,
    ) -> Receipt {
        assert_ne!(entry.bytes(), POISON, "a planted bug");
        Receipt::SUCCESS
    }

    fn at_most_once(&self) -> bool {
        Log.at_most_once()
    }
}

fn lone_validator() -> Cluster {
    Cluster::builder(env!("CARGO_BIN_EXE_fhs")).validators(1).app("log").init()
}

#[test]
fn a_panic_in_a_core_task_stops_the_node_with_an_error() {
    let (cluster, runtime) = (lone_validator(), tokio::runtime::Runtime::new().unwrap());
    let home = Home::new(cluster.node(0).home());
    let launch = Launch {
        genesis: cluster.genesis().clone(),
        config: Config::read(&home.config_file()).unwrap(),
        keys: home.keys(None).unwrap(),
        application: Arc::new(Poisonable),
        home,
    };
    let node = runtime.block_on(Node::start(launch)).unwrap();
    let outcome = std::thread::scope(|scope| {
        scope.spawn(|| {
            cluster.node(0).wait_ready();
            cluster.commit(0);
            // The node may be gone before it answers.
            let _ = cluster.rpc(0).send(&Transaction::new(POISON));
        });
        runtime.block_on(async { node.run_until(tokio::time::sleep(PATIENCE)).await })
    });
    assert!(matches!(outcome, Err(Error::Panicked { .. })), "{outcome:?}");
    wait_until("/health to be gone", || cluster.node(0).health().is_none());
}

#[test]
fn a_core_task_that_fails_ends_the_process() {
    const FILE_BYTES: u64 = 64 << 10;
    let cluster = lone_validator();
    let node = cluster.node(0);
    // With the signal ignored, a write past the limit fails instead of killing the process.
    node.set_wrapper(&["sh", "-c", "trap '' XFSZ; exec \"$@\"", "sh"]);
    cluster.start_all();
    let height = cluster.commit(0);

    let limit = Rlimit { current: Some(FILE_BYTES), maximum: Some(FILE_BYTES) };
    prlimit(Pid::from_raw(node.pid().cast_signed()), Resource::Fsize, limit).unwrap();
    let _ = node.rpc().send(&Transaction::new(vec![1; FILE_BYTES as usize]));
    assert_eq!(node.wait_exit().code(), Some(1));
    assert!(node.log().contains("File too large"));

    node.start();
    assert!(cluster.commit(0) > height);
}
