//! Schedules that fork the chain if one rule is left out.

use fhs_consensus::{Height, Phase, Protocol, Rule, View};

use super::stage::{Kind, PREPARE, honest_stage, stage};
use super::{A, ALL, B, C, D, Z, in_each_mode};
use crate::checker::Violation;
use crate::setup::Setup;
use crate::timeline::SECOND;
use crate::world::{UNSYNCED_COMMITS, World};

/// Without `rule`, `schedule` must fork. With it, it must end in `outcome`, and the chain go on.
fn needs(rule: Rule, schedule: fn(Setup) -> World, outcome: fn(&mut World)) {
    in_each_mode(|setup| {
        let found =
            schedule(Setup { switched_off: Some(rule), ..setup.clone() }).checker.violations;
        assert!(found.iter().any(|v| matches!(v, Violation::Fork { .. })), "no fork: {found:?}");

        let mut world = schedule(setup);
        world.leave_stage();
        outcome(&mut world);
        world.assert_commits(2);
    });
}

fn z_gets_banned(world: &mut World) {
    world.reach(|world| world.is_banned(Z));
}

#[test]
fn t1_a_stale_agg_qc_is_refused_and_is_proof() {
    let schedule = |setup| {
        let mut world = stage(setup, &[A, B, C, A, Z, Z]);
        world.finish(1);
        world.give_up(2, &ALL);
        let left_in = world.commit_in_secret(3, A);
        (left_in..=4).for_each(|view| world.give_up(view, &[B, C, Z]));
        world.z_pushes(world.z_drafts(5, world.qc(1), Some(world.agg_qc(2))), &[B, C]);
        world
    };
    needs(Rule::FreshAggQc, schedule, z_gets_banned);
}

#[test]
fn t2_relabelled_claims_fail_the_aggregate_signature() {
    let schedule = |setup| {
        let mut world = stage(setup, &[A, B, C, A, Z, Z]);
        world.finish(1);
        let left_in = world.commit_in_secret(2, A);
        (left_in..=4).for_each(|view| world.give_up(view, &[B, C, Z]));
        let mut agg_qc = world.agg_qc(4);
        assert_eq!(agg_qc.highest(), View(2));
        agg_qc.claims.fill(View(0));
        world.z_pushes(world.z_drafts(5, world.qc(1), Some(agg_qc)), &[B, C]);
        world
    };
    needs(Rule::SignedClaims, schedule, z_gets_banned);
}

#[test]
fn t3_no_vote_follows_giving_up() {
    let schedule = |setup: Setup| {
        let is_pipelined = setup.protocol == Protocol::Pipelined;
        let mut world = stage(setup, if is_pipelined { &[A, B, C, Z, Z] } else { &[A, C, Z] });
        world.finish(1);
        world.pass(Kind::Proposal, 2, &ALL);
        world.pass(PREPARE, 2, &[C]);
        // C alone holds QC2. It sends it in b3 or, in the basic variant, by itself, and that is late.
        let (view, late, phase) = if is_pipelined {
            world.give_up(2, &[A, B, Z]);
            (3, Kind::Proposal, Phase::Prepare)
        } else {
            (2, Kind::Qc, Phase::Precommit)
        };
        world.time_out(&[A, B]);
        world.pass(late, view, &[A, B]);
        if let Some(commits_b2) = world.qc_on(&world.block(view), phase) {
            world.show(&commits_b2, &[C]);
        }
        let on_b1 = world.z_drafts(view + 1, world.qc(1), Some(world.agg_qc(view)));
        world.z_pushes(on_b1, &[A, B]).expect("the block is valid");
        world
    };
    needs(Rule::NoVoteAfterGivingUp, schedule, |world| assert_eq!(world.height(C), Height(1)));
}

#[test]
fn t4_the_high_qc_survives_a_power_cut() {
    let schedule = |setup: Setup| {
        let is_pipelined = setup.protocol == Protocol::Pipelined;
        let mut world = stage(setup, if is_pipelined { &[C, B, A, Z, Z] } else { &[C, A, Z] });
        world.finish(1);
        world.pass(Kind::Proposal, 2, &ALL);
        world.pass(PREPARE, 2, &[A]);
        // B learns of QC2 and votes again. That lets A commit b2.
        let (view, carrier, phase) = if is_pipelined {
            world.give_up(2, &[B, C, Z]);
            (3, Kind::Proposal, Phase::Prepare)
        } else {
            (2, Kind::Qc, Phase::Precommit)
        };
        world.pass(carrier, view, &[B]);
        world.show(&world.qc_on(&world.block(view), phase).unwrap(), &[A]);
        assert_eq!(world.height(A), Height(2));

        // b3 holds a second copy of QC2. Take that away too, so that the safety record is tested.
        world.crash(B, UNSYNCED_COMMITS);
        world.nodes[B].database.tree.retain(|block| block.view() < View(3));
        world.start(B);
        world.give_up(view, &[B, C, Z]);
        world.z_pushes(world.z_drafts(view + 1, world.qc(1), Some(world.agg_qc(view))), &[B, C]);
        world
    };
    needs(Rule::DurableHighQc, schedule, |world| {
        let reported = world.nodes[B].database.safety.gave_up.as_ref().unwrap();
        assert_eq!(reported.high_qc.view(), View(2));
    });
}

#[test]
fn t5_a_child_of_a_later_view_commits_nothing() {
    let schedule = |setup| {
        let mut world = honest_stage(setup, &[A, B, A, B]);
        world.certify_in_secret(1, A, &ALL); // x
        world.give_up(1, &[B, C, D]);
        world.certify_in_secret(2, B, &ALL); // its sibling y
        world.give_up(2, &[A, C, D]);
        world.certify_in_secret(3, A, &[C, D]); // x's child
        world.give_up(3, &[B, C, D]);
        world.certify_in_secret(4, B, &[C, D]); // y's child
        world
    };
    needs(Rule::ConsecutiveCommit, schedule, |world| assert_eq!(world.latest().height().0, 0));
}

#[test]
fn t16_two_thirds_of_the_weight_is_no_quorum() {
    let splits: [(&[u64], &[usize], &[usize]); 3] = [
        (&[1; 6], &[], &[0, 0, 0, 1, 1, 1]),
        // The fifth validator has a twin, and so stands on both sides.
        (&[1; 5], &[4], &[0, 0, 1, 1, 0, 1]),
        (&[2, 2, 1, 1], &[], &[0, 0, 1, 1]),
    ];
    in_each_mode(|setup| {
        for (weights, twins, sides) in splits {
            let (weights, twins) = (weights.to_vec(), twins.to_vec());
            let mut world = World::new(Setup { weights, twins, ..setup.clone() });
            world.network.partition(|id| sides[id]);
            world.start_all();
            world.run_for(20 * SECOND);
            assert!(world.ids().all(|id| world.replica(id).view() == View(1)));
            assert!(world.ids().all(|id| world.replica(id).high_qc().view() == View(0)));
            world.network.heal();
            world.assert_commits(1);
        }
    });
}
