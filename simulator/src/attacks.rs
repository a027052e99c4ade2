//! Attacks on a timely network, where nothing excuses a slow commit, an honest primary's lost turn
//! or an offender that goes free. Each scenario is run a second time in peace, to compare waits.

use fhs_consensus::{Params, Rotation};
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};

use crate::Random;
use crate::audit::{Audit, timely};
use crate::campaign::Outcome;
use crate::setup::{Program, Setup};
use crate::timeline::{MILLISECOND, SECOND};
use crate::vices::Tactic;
use crate::world::World;

const SIZES: [usize; 4] = [4, 4, 7, 10];
const TRANSACTIONS: usize = 25;

#[derive(Clone, Debug, Default, clap::Args)]
pub(crate) struct Options {
    /// How many validators there are [default: 4, 7 or 10, at random]
    #[arg(long, value_parser = clap::value_parser!(u16).range(4..=128))]
    pub(crate) validators: Option<u16>,
    /// What the Byzantine validators do [default: one of the attacks on a timely network, at random]
    #[arg(long, value_enum)]
    pub(crate) tactic: Option<Tactic>,
}

fn random_setup(options: &Options, base: Setup) -> Setup {
    let random = &mut Random::seed_from_u64(!base.seed);
    let drawn = SIZES[random.random_range(0..SIZES.len())];
    let validators = options.validators.map_or(drawn, usize::from);
    let drawn = Tactic::TIMELY[random.random_range(0..Tactic::TIMELY.len())];
    let most = (validators - 1) / 3;
    let faulty = if random.random() { most } else { 1 };
    let params = Params {
        heartbeat_ms: 3_000,
        evidence_views: random.random_range(12..24),
        suspend_after_misses: 1,
        ..Params::default()
    };
    Setup {
        params,
        weights: vec![1; validators],
        byzantine: (0..validators).sample(random, faulty),
        tactics: vec![options.tactic.unwrap_or(drawn)],
        rotation: if random.random_bool(0.75) { Rotation::RoundRobin } else { Rotation::Random },
        conditions: timely(),
        program: Program { saturated: random.random(), ..Program::default() },
        ..base
    }
}

/// Runs the chain under its audit, and returns the median wait too.
fn serve(setup: Setup) -> (World, u64) {
    let mut world = World::new(setup);
    let sound: Vec<_> = world.ids().filter(|&id| world.nodes[id].is_honest).collect();
    if world.setup.tactics.contains(&Tactic::StampAhead) {
        // Each honest clock is within the allowed drift of the others.
        let drift_us = (world.setup.params.max_clock_drift_ms * MILLISECOND) as i64;
        world.nodes[sound[0]].clock.skew_us = -drift_us * 15 / 100;
        for id in world.setup.byzantine.clone() {
            world.nodes[id].clock.skew_us = drift_us * 99 / 100;
        }
    }
    world.start_all();
    let pause_us = if world.setup.program.saturated { 0 } else { 8 * SECOND };
    let wait_us = Audit { sound, transactions: TRANSACTIONS, pause_us }.run(&mut world);
    (world, wait_us)
}

pub(crate) fn run(options: &Options, base: Setup) -> Outcome {
    let setup = random_setup(options, base);
    if setup.trace {
        eprintln!("{setup:?}");
    }
    let (_, usual_us) = serve(Setup { tactics: Vec::new(), trace: false, ..setup.clone() });
    let (mut world, wait_us) = serve(setup);
    // Any primary can use up the time of its own turn, so several can slow most transactions.
    if world.setup.byzantine.len() == 1 {
        world.checker.require_pace(wait_us, usual_us);
    }
    Outcome::of(&world)
}
