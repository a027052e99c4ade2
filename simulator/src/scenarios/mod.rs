//! Scripted schedules. `docs/simulator.md` lists them as T1 to T22.
//!
//! A to D are honest, Z is Byzantine, and bN is the block of view N. Each runs on both protocol
//! variants, with stand-in and with real signatures.

mod abuse;
mod blacklist;
mod campaigns;
mod epochs;
mod failover;
mod forgery;
mod forks;
mod links;
mod liveness;
mod recovery;
mod stage;

use fhs_consensus::{Listing, Protocol};

use crate::keys::Signatures;
use crate::network::NodeId;
use crate::setup::{Program, Setup};
use crate::timeline::SECOND;
use crate::world::World;

const A: NodeId = 0;
const B: NodeId = 1;
const C: NodeId = 2;
const D: NodeId = 3;
/// Takes D's place.
const Z: NodeId = 3;
const ALL: [NodeId; 4] = [A, B, C, D];

const PATIENCE_US: u64 = 300 * SECOND;

/// Runs `scenario` on four honest validators that always have work, in each mode.
fn in_each_mode(scenario: impl Fn(Setup)) {
    for signatures in [Signatures::StandIn, Signatures::Bls] {
        for protocol in [Protocol::Pipelined, Protocol::Basic] {
            println!("{protocol:?}, {signatures:?}");
            let program = Program { saturated: true, ..Program::default() };
            let trace = std::env::var_os("FHS_SIM_TRACE").is_some();
            let weights = vec![1; 4];
            scenario(Setup { protocol, signatures, weights, program, trace, ..Setup::default() });
        }
    }
}

/// Real signatures are slow, so a long repetition is cut short for them.
fn repeats(setup: &Setup, in_full: u64) -> u64 {
    if setup.signatures == Signatures::Bls { in_full / 10 } else { in_full }
}

fn started(setup: Setup) -> World {
    let mut world = World::new(setup);
    world.start_all();
    world
}

impl World {
    #[track_caller]
    fn assert_sound(&self) {
        assert_eq!(self.checker.violations, []);
    }

    /// Runs until `is_done`, which must come about with nothing violated.
    #[track_caller]
    fn reach(&mut self, is_done: impl Fn(&Self) -> bool) {
        let is_reached = self.run_until(PATIENCE_US, is_done);
        self.assert_sound();
        assert!(is_reached, "it never came about");
    }

    /// Every running honest node must commit `count` blocks beyond the highest so far.
    #[track_caller]
    fn assert_commits(&mut self, count: u64) {
        let target = self.latest().height() + count;
        self.reach(|world| world.honest().all(|id| world.height(id) >= target));
    }

    /// The entry for `id` in the blacklist as of the latest commit.
    fn listing(&self, id: NodeId) -> Option<&Listing> {
        let summary = self.latest().summary();
        summary.blacklist.listings(summary.view).find(|l| l.validator == format!("node{id}"))
    }

    fn is_banned(&self, id: NodeId) -> bool {
        self.listing(id).is_some_and(Listing::is_ban)
    }
}
