//! Twins (Bano et al.): a Byzantine validator is two correct replicas under one key. With a leader
//! and a partition picked for each view, they equivocate, vote twice and forget what they knew.

use fhs_consensus::{Params, Protocol, View};
use rand::{RngExt, SeedableRng};

use crate::Random;
use crate::audit::Audit;
use crate::campaign::Outcome;
use crate::network::Conditions;
use crate::setup::{Program, Setup};
use crate::timeline::{MILLISECOND, SECOND};
use crate::world::{Envelope, World};

const SCRIPTED_VIEWS: usize = 7;
const TIMEOUT_MS: u64 = 1_000;

/// A replica leaves a view only on a certificate, so a partition with no quorum on either side
/// would last for ever. It therefore lapses once the sender has spent this long in the view.
const PARTITION_US: u64 = TIMEOUT_MS * MILLISECOND * 3 / 2;

const PATIENCE_US: u64 = 120 * SECOND;

#[derive(Clone, Debug, clap::Args)]
pub(crate) struct Options {
    /// How many validators there are
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u16).range(2..=64))]
    pub(crate) validators: u16,
    /// How many of them run twice. With a third or more, expect forks
    #[arg(long, default_value_t = 1)]
    pub(crate) twins: u16,
}

/// Each scripted view's primary, and each node's side of that view's partition.
fn script(options: &Options, random: &mut Random) -> (Vec<usize>, Vec<Vec<u8>>) {
    let (validators, twins) = (usize::from(options.validators), usize::from(options.twins));
    let (mut leaders, mut partitions) = (Vec::new(), Vec::<Vec<u8>>::new());
    for _ in 0..SCRIPTED_VIEWS {
        // Attacks need the twins to lead, and a partition to outlast one view.
        let among = if twins > 0 && random.random_bool(0.4) { twins } else { validators };
        leaders.push(random.random_range(0..among));
        let sides = if random.random_bool(0.85) { 2 } else { 3 };
        let partition = match partitions.last() {
            Some(last) if random.random_bool(0.4) => last.clone(),
            _ => (0..validators + twins).map(|_| random.random_range(0..sides)).collect(),
        };
        partitions.push(partition);
    }
    (leaders, partitions)
}

fn setup(options: &Options, base: Setup) -> Setup {
    // The basic variant's views take twice the messages, so its links are twice as quick.
    let delay_us = if base.protocol == Protocol::Basic { 20 } else { 40 } * MILLISECOND;
    Setup {
        params: Params { timeout_ms: TIMEOUT_MS, max_timeout_ms: TIMEOUT_MS, ..Params::default() },
        weights: vec![1; usize::from(options.validators)],
        twins: (0..usize::from(options.twins)).collect(),
        conditions: Conditions { jitter_us: delay_us, ..Conditions::steady(delay_us) },
        program: Program { saturated: true, no_status: true, ..Program::default() },
        ..base
    }
}

pub(crate) fn run(options: &Options, base: Setup) -> Outcome {
    let (leaders, partitions) = script(options, &mut Random::seed_from_u64(!base.seed));
    if base.trace {
        eprintln!("leaders {leaders:?}\npartitions {partitions:?}");
    }
    let mut world = World::new(Setup { leaders, ..setup(options, base) });
    let mut entered = vec![(View(0), 0); world.nodes.len()];
    world.filter = Some(Box::new(move |&Envelope { from, to, .. }, world| {
        let view = world.replica(from).view();
        if entered[from].0 != view {
            entered[from] = (view, world.now_us());
        }
        let is_in_force = world.now_us() < entered[from].1 + PARTITION_US;
        let sides = partitions.get(view.since(View(1)) as usize).filter(|_| is_in_force);
        sides.is_none_or(|sides| sides[from] == sides[to])
    }));
    world.start_all();
    let is_past_script = |world: &World, id| {
        let is_forked = !world.checker.violations.is_empty() && world.now_us() > 10 * SECOND;
        is_forked || world.replica(id).committed().summary().view.0 > SCRIPTED_VIEWS as u64
    };
    world.require_progress(PATIENCE_US, is_past_script);
    let is_tolerated = 3 * options.twins < options.validators;
    if is_tolerated {
        world.filter = None;
        Audit { sound: world.honest().collect(), transactions: 2, pause_us: 0 }.run(&mut world);
    }

    let mut outcome = Outcome::of(&world);
    if !is_tolerated {
        // Beyond a third nothing is promised. The run is there to show that forks get noticed.
        outcome.violations.retain(|found| matches!(found, crate::checker::Violation::Fork { .. }));
    }
    outcome
}
