//! Thin and uneven uplinks, overload, and validators that cheat with batches.

use fhs_consensus::{Params, Protocol};

use crate::load::{Load, Throughput};
use crate::network::{Conditions, NodeId};
use crate::setup::{Program, Setup};
use crate::timeline::{MILLISECOND, SECOND};
use crate::vices::Cheat;
use crate::world::World;

const ENTRY_BYTES: usize = 512;
const MEGABIT: u64 = 1_000_000;

/// Thinner than real links, which keeps the runs short.
const UPLINK: u64 = 10 * MEGABIT;

fn chain(validators: usize) -> Setup {
    Setup {
        weights: vec![1; validators],
        conditions: Conditions {
            bits_per_second: Some(UPLINK),
            jitter_us: MILLISECOND,
            ..Conditions::steady(4 * MILLISECOND)
        },
        program: Program { senses_absence: true, sync_us: 2 * MILLISECOND, ..Program::default() },
        ..Setup::default()
    }
}

/// The entries a second that all uplinks carry if each crosses to each other validator once.
fn limit(validators: usize) -> f64 {
    (UPLINK / 8) as f64 / ENTRY_BYTES as f64 * validators as f64 / (validators - 1) as f64
}

fn started(setup: Setup) -> World {
    let mut world = World::new(setup);
    world.start_all();
    world.run_for(SECOND);
    world
}

/// Offers `times` the limit, spread over `entries`. Gives what commits as a share of the limit.
#[track_caller]
fn offer(world: &mut World, times: f64, entries: &[NodeId]) -> (f64, Throughput) {
    let limit = limit(world.setup.weights.len());
    let rates = entries.iter().map(|&id| (id, (times * limit) as u64 / entries.len() as u64));
    let result =
        Load { rates: rates.collect(), transaction_bytes: ENTRY_BYTES, seconds: 8 }.run(world);
    println!(
        "{:.2} of the limit, {} failed views: {result:?}",
        result.per_second / limit,
        failed_views(world)
    );
    assert_eq!(result.uncommitted, 0);
    assert_sound(world);
    (result.per_second / limit, result)
}

fn failed_views(world: &World) -> u64 {
    world.latest().summary().view.0 - world.latest().height().0
}

#[track_caller]
fn assert_sound(world: &World) {
    assert!(world.checker.violations.is_empty(), "{:?}", world.checker.violations);
    let mut hashes = std::collections::BTreeSet::new();
    for committed in &world.checker.chain {
        let listed = committed.state.summary().blacklist.listings(committed.block.view());
        for name in listed.map(|listing| &listing.validator) {
            let mut up = world.honest().map(|id| format!("node{id}"));
            assert!(up.all(|honest| honest != *name), "{name} was listed");
        }
        let mut transactions = committed.block.body().transactions.iter();
        assert!(transactions.all(|it| hashes.insert(it.hash())), "a transaction committed twice");
    }
}

#[test]
fn whole_blocks_leave_most_of_the_uplinks_idle() {
    let mut world = started(Setup { legacy: (0..7).collect(), ..chain(7) });
    let rates = (0..7).map(|id| (id, limit(7) as u64 / 14)).collect();
    let result = Load { rates, transaction_bytes: ENTRY_BYTES, seconds: 4 }.run(&mut world);
    assert!(result.per_second < 0.2 * limit(7), "{result:?}");
}

#[test]
fn overload_levels_off_near_the_limit() {
    for (validators, protocol) in
        [(4, Protocol::Pipelined), (7, Protocol::Pipelined), (4, Protocol::Basic)]
    {
        let mut world = started(Setup { protocol, ..chain(validators) });
        let (share, result) = offer(&mut world, 1.5, &Vec::from_iter(0..validators));
        assert!(share > 0.75 && result.median_us < 3 * SECOND / 2);
        assert_eq!(failed_views(&world), 0);
    }
}

#[test]
fn half_the_limit_commits_quickly() {
    let mut world = started(chain(7));
    let (share, result) = offer(&mut world, 0.5, &Vec::from_iter(0..7));
    assert!(share > 0.48 && result.median_us < 150 * MILLISECOND);
    assert_eq!(failed_views(&world), 0);
}

#[test]
fn one_entry_node_borrows_the_other_uplinks() {
    // One uplink alone would carry a seventh of the limit. A follower must also be sent whole
    // blocks, which the simulator does not ration.
    for (entry, least) in [(0, 0.55), (7, 0.45)] {
        let mut world = started(Setup { followers: usize::from(entry == 7), ..chain(7) });
        assert!(offer(&mut world, 1.0, &[entry]).0 > least);
    }
}

#[test]
fn a_dead_validator_or_long_links_cost_little() {
    let mut world = started(chain(7));
    world.crash(6, 0);
    world.run_for(2 * SECOND);
    assert!(offer(&mut world, 1.5, &Vec::from_iter(0..6)).0 > 0.7);

    let mut setup = chain(7);
    setup.conditions.delay_us = vec![vec![25 * MILLISECOND]];
    let mut world = started(setup);
    assert!(offer(&mut world, 1.5, &Vec::from_iter(0..7)).0 > 0.7);
}

#[test]
fn a_burst_of_large_entries_commits_with_no_failed_view() {
    let mut world = started(chain(4));
    let burst = world.offer(0, 20, 100_000);
    assert_eq!(burst.len(), 20);
    let all_in = |world: &World| burst.iter().all(|hash| world.has_committed(0, *hash));
    assert!(world.run_until(4 * SECOND, all_in));
    assert_eq!(failed_views(&world), 0);
}

#[test]
fn one_thin_uplink_slows_only_its_own_entries() {
    for thin_rate in [50, 2000] {
        let mut setup = chain(4);
        setup.conditions.bits_per_second = Some(100 * MEGABIT);
        setup.conditions.uneven.insert(3, 2 * MEGABIT);
        // Only honest nodes' transactions are measured.
        let mut world = started(Setup { byzantine: vec![3], ..setup });
        let rates = vec![(0, 500), (1, 500), (2, 500), (3, thin_rate)];
        let result = Load { rates, transaction_bytes: ENTRY_BYTES, seconds: 6 }.run(&mut world);
        println!("{result:?}");
        assert!(result.uncommitted == 0 && result.median_us < 120 * MILLISECOND);
        world.run_for(4 * SECOND);
        let last = world.offer(3, 1, 100_000)[0];
        assert!(world.run_until(5 * SECOND, |world| world.has_committed(3, last)));
        assert_eq!(failed_views(&world), 0);
    }
}

#[test]
fn a_cheat_costs_the_others_little() {
    for cheat in Cheat::ALL {
        let mut world = started(Setup { byzantine: vec![3], cheats: vec![cheat], ..chain(4) });
        let (share, result) = offer(&mut world, 0.4, &[0, 1, 2, 3]);
        // A validator that falls behind is a slow primary, whatever the cause.
        assert!(
            cheat == Cheat::Deafen || share > 0.29 && result.median_us < 150 * MILLISECOND,
            "{cheat:?}"
        );
    }
}

#[test]
fn a_helper_that_drops_what_it_is_handed_is_passed_over() {
    for (entry, least) in [(0, 0.35), (4, 0.28)] {
        let (byzantine, cheats) = (vec![3], vec![Cheat::Swallow]);
        let mut world = started(Setup { byzantine, cheats, followers: 1, ..chain(4) });
        assert!(offer(&mut world, 0.5, &[entry]).0 > least);
    }
}

#[test]
fn every_mix_of_old_and_new_commits_everything_once() {
    for old in 1..4 {
        let mut setup = Setup { legacy: (0..old).collect(), ..chain(4) };
        setup.conditions.bits_per_second = Some(100 * MEGABIT);
        let mut world = started(setup);
        assert!(offer(&mut world, 0.5, &[0, 1, 2, 3]).0 > 0.48);
        assert_eq!(failed_views(&world), 0);
    }
}

#[test]
fn blocks_shrink_until_they_cross_the_link() {
    let params = Params { max_timeout_ms: 1000, suspend_after_misses: 1000, ..Params::default() };
    let mut world = started(Setup { params, legacy: (0..4).collect(), ..chain(4) });
    let burst = world.offer(0, 20, 100_000);
    let all_in = |world: &World| burst.iter().all(|hash| world.has_committed(0, *hash));
    assert!(world.run_until(120 * SECOND, all_in));
    assert!(failed_views(&world) > 0);
}

#[test]
fn honest_primaries_are_seldom_seen_to_leave_anything_out() {
    for times in [0.02, 0.5] {
        let mut world = started(chain(4));
        offer(&mut world, times, &[0, 1, 2, 3]);
        println!("{:?}", world.omissions);
        assert!(world.omissions.values().all(|(judged, bad)| 2 * bad < *judged));
    }
}
