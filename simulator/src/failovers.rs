//! Random schedules in which each honest validator has two nodes that compete for one signer.

use fhs_consensus::{DeskRecord, Params};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::Random;
use crate::campaign::Outcome;
use crate::network::Conditions;
use crate::setup::{Program, Setup};
use crate::timeline::{MILLISECOND, SECOND};
use crate::vices::Tactic;
use crate::world::adversary::ambush;
use crate::world::{UNSYNCED_COMMITS, World};

const STRIKES: std::ops::Range<usize> = 20..60;
const PATIENCE_US: u64 = 400 * SECOND;

pub(crate) fn run(base: Setup) -> Outcome {
    let random = &mut Random::seed_from_u64(!base.seed);
    // One validator in four may be faulty: it lies, or its signer loses its record.
    let has_liar: bool = random.random();
    let mut world = World::new(Setup {
        weights: vec![1; 4],
        with_signers: (0..if has_liar { 3 } else { 4 }).collect(),
        byzantine: Vec::from_iter(has_liar.then_some(3)),
        tactics: Tactic::FORKING.sample(random, 2).copied().collect(),
        params: Params { max_timeout_ms: 2_000, heartbeat_ms: 2_000, ..Params::default() },
        conditions: Conditions::steady(random.random_range(1..60) * MILLISECOND),
        program: Program {
            saturated: random.random_bool(0.7),
            sync_us: random.random_range(0..6) * MILLISECOND,
            ..Program::default()
        },
        ..base
    });
    world.filter = (has_liar && random.random()).then(|| ambush(random.random()));
    world.start_all();
    let mut backup = None;
    for _ in 0..random.random_range(STRIKES) {
        let longest_us = if random.random() { 20 * MILLISECOND } else { SECOND };
        world.run_for(random.random_range(0..longest_us));
        match random.random_ratio(1, 10) && !has_liar {
            true => tamper(&mut world, &mut backup, random),
            false => strike(&mut world, random),
        }
    }

    world.filter = None;
    world.network.heal();
    world.ids().for_each(|id| world.nodes[id].fuse = None);
    world.start_all();
    // After a lost record, it may be that neither node knows itself to be the active one.
    world.run_for(2 * SECOND);
    if !has_liar {
        world.promote(3);
    }
    let (target, calm_us) = (world.latest().height() + 3, world.now_us());
    world.require_progress(PATIENCE_US, |world, id| world.height(id) >= target);
    Outcome { recovery_us: world.now_us() - calm_us, ..Outcome::of(&world) }
}

fn strike(world: &mut World, random: &mut Random) {
    let signer = random.random_range(0..world.signers.len());
    let id = world.signers[signer].nodes[random.random_range(0..2)];
    match random.random_range(0..20) {
        0..6 => {
            world.promote(id);
            world.call_signer(id, None);
        }
        6 => world.hang_up(id),
        7 => world.crash_signer(signer),
        8 => world.crash(id, UNSYNCED_COMMITS),
        9 => world.nodes[id].fuse = Some(random.random_range(0..24)),
        10 => world.network.partition(|other| usize::from(other == id)),
        11 => world.network.partition(|_| random.random_range(0..2)),
        12 => {
            (0..world.signers.len()).for_each(|signer| world.crash_signer(signer));
            world.ids().for_each(|id| world.crash(id, UNSYNCED_COMMITS));
            world.start_all();
        }
        13 => drop(world.submit(id)),
        // The last signer may be on a backup, which only the node that knows better can tell.
        14 if signer < 3 => world.open_signer(signer),
        14..17 => world.network.heal(),
        _ => world.start_all(),
    }
}

/// Takes a backup of the last signer, or starts it from that or from nothing.
fn tamper(world: &mut World, backup: &mut Option<DeskRecord>, random: &mut Random) {
    let last = world.signers.len() - 1;
    if backup.is_none() {
        return backup.clone_from(&world.signers[last].disk);
    }
    world.crash_signer(last);
    world.signers[last].disk = backup.clone().filter(|_| random.random());
    world.start_signer(last);
}
