//! Power cuts, and databases that are wiped or restored.

use fhs_consensus::{Mark, SafetyRecord};

use super::{A, B, C, D, PATIENCE_US, Z, in_each_mode, repeats, started};
use crate::checker::Violation;
use crate::setup::Setup;
use crate::timeline::SECOND;
use crate::world::{Database, UNSYNCED_COMMITS, World};

/// Enough writes and sends for a turn as a voter for Z and a turn as primary, in both variants.
const STEPS: u64 = 60;

/// A loses power after `steps` writes and sends, and is back at once. Z then offers it a rival to
/// each of its own blocks, and A's mempool holds other transactions than before.
fn cut_power(setup: Setup, steps: u64, meddle: fn(&mut World)) -> World {
    let mut world = started(Setup { byzantine: vec![Z], leaders: vec![Z, A, Z, A, Z, A], ..setup });
    world.nodes[A].fuse = Some(steps as u32);
    assert!(world.run_until(PATIENCE_US, |world| !world.is_up(A)));
    meddle(&mut world);
    world.start(A);
    let blocks = world.adversary.blocks.values().map(|block| block.header().clone());
    for header in blocks.filter(|header| header.author == Z as u16).collect::<Vec<_>>() {
        world.z_proposes(header, &[A]);
    }
    world
}

#[test]
fn t10_no_power_cut_makes_an_honest_validator_sign_twice() {
    in_each_mode(|setup| {
        let stride = STEPS / repeats(&setup, STEPS);
        for steps in (0..STEPS).step_by(stride as usize) {
            cut_power(setup.clone(), steps, |_| {}).assert_commits(2);
        }
    });
}

#[test]
fn t10_it_would_if_the_record_and_the_mark_were_lost() {
    let forget = |world: &mut World| {
        let node = &mut world.nodes[A];
        (node.database.safety, node.mark) = (SafetyRecord::default(), Mark::default());
        node.database.tree.clear();
    };
    in_each_mode(|setup| {
        let is_caught = |steps| {
            let violations = cut_power(setup.clone(), steps, forget).checker.violations;
            violations.iter().any(|found| matches!(found, Violation::Guilty { node: A, .. }))
        };
        assert!((0..STEPS).any(is_caught));
    });
}

#[test]
fn a_validator_that_lost_its_database_signs_nothing_until_the_chain_has_passed_its_mark() {
    in_each_mode(|setup| {
        for source in ["wiped", "backup", "snapshot"] {
            let mut world = started(setup.clone());
            world.assert_commits(1);
            let backup = world.nodes[B].database.clone();
            world.assert_commits(2);
            world.crash(D, 0);
            world.crash(B, 0);
            world.run_for(SECOND);
            let database = match source {
                "wiped" => Database::new(world.genesis.clone()),
                "backup" => backup,
                _ => world.nodes[A].database.snapshot(),
            };
            // Let B give up on the view that it is in, so that its mark is above every QC.
            world.start(B);
            world.network.partition(|id| usize::from(id == B));
            world.run_for(3 * SECOND);
            world.replace_database(B, database);
            world.network.heal();
            world.start(B);

            let mark = world.nodes[B].mark;
            world.run_for(20 * SECOND);
            assert_eq!(world.nodes[B].mark, mark, "{source}");
            assert_eq!(world.replica(B).silent_through(), Some(mark.signed));

            world.start(D);
            world.assert_commits(3);
            world.crash(C, 0);
            world.assert_commits(3);
        }
    });
}

#[test]
fn a_power_cut_at_every_node_at_once_loses_no_commit() {
    in_each_mode(|setup| {
        let mut world = started(setup);
        for _ in 0..3 {
            world.assert_commits(2);
            world.ids().for_each(|id| world.crash(id, UNSYNCED_COMMITS));
            world.start_all();
        }
        world.assert_commits(2);
    });
}

#[test]
fn a_validator_that_is_far_behind_catches_up_and_votes() {
    in_each_mode(|setup| {
        let missed = repeats(&setup, 300);
        let mut world = started(setup);
        world.crash(D, 0);
        world.assert_commits(missed);
        world.crash(C, 0);
        world.start(D);
        world.assert_commits(4);
    });
}
