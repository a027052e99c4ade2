//! Schedules that could stall the chain, or erase honest blocks.

use std::collections::BTreeSet;

use fhs_consensus::{Certificates, Message, Params, Protocol, Qc, Rule, View};

use super::stage::{Kind, classify, honest_stage, round, stage};
use super::{A, ALL, B, C, D, Z, in_each_mode, repeats, started};
use crate::setup::{Program, Setup};
use crate::timeline::SECOND;
use crate::world::{Packet, UNSYNCED_COMMITS, World};

impl World {
    fn highest_view(&self) -> View {
        self.honest().map(|id| self.replica(id).view()).max().unwrap()
    }

    #[track_caller]
    fn assert_commits_within(&mut self, views: u64) {
        let from = self.highest_view();
        self.assert_commits(1);
        let taken = self.highest_view().since(from);
        assert!(taken <= views, "it took {taken} views");
    }
}

/// How many of the blocks of Z's predecessor, C, are proposed and how many commit.
fn behind_a_deaf_primary(setup: Setup) -> (usize, usize) {
    let views = 4 * repeats(&setup, 100);
    // Short suspensions keep giving Z its turns back.
    let params = Params { suspension_views: 4, max_suspension_views: 4, ..Params::default() };
    let mut world = World::new(Setup { params, byzantine: vec![Z], ..setup });
    // Z hears nothing of a QC for C's block, so it can only build on an AggQC that passes it over.
    world.filter = Some(Box::new(|envelope, world| {
        let is_of_c =
            |block| world.adversary.blocks.get(&block).is_some_and(|b| b.header().author == 2);
        envelope.to != Z
            || match &envelope.packet {
                Packet::Message(Message::Vote(vote)) => !is_of_c(vote.ballot.block),
                Packet::Message(Message::Qc(qc)) => !is_of_c(qc.block()),
                _ => true,
            }
    }));
    world.start_all();
    while world.latest().summary().view < View(views) {
        world.assert_commits(1);
        let is_excused = world.setup.switched_off.is_some();
        assert!(is_excused || world.listing(C).is_none());
    }
    let proposals = world.checker.proposals.iter().map(|(_, block)| block);
    let of_c: Vec<_> = proposals.filter(|b| b.header().author == 2 && b.view().0 < views).collect();
    let chain: BTreeSet<_> = world.checker.chain.iter().map(|c| c.block.hash()).collect();
    (of_c.len(), of_c.iter().filter(|block| chain.contains(&block.hash())).count())
}

#[test]
fn t6_a_hostile_primary_cannot_erase_the_block_before_its_own() {
    in_each_mode(|setup| {
        let (proposed, committed) = behind_a_deaf_primary(setup.clone());
        assert!(proposed >= 9);
        assert_eq!(committed, proposed);
        if setup.protocol == Protocol::Pipelined {
            let unbacked = Setup { switched_off: Some(Rule::BackupQc), ..setup };
            let (proposed, committed) = behind_a_deaf_primary(unbacked);
            assert!(committed < proposed);
        }
    });
}

/// How many blocks commit in a minute once C is suspended and back, and D has crashed.
fn with_two_live_primaries(setup: Setup) -> u64 {
    let mut world = started(setup);
    // C's fault is that its proposals are lost.
    world.filter = Some(Box::new(|envelope, world| {
        let is_proposal = matches!(envelope.packet, Packet::Proposal(_));
        !(is_proposal && envelope.from == C && world.listing(C).is_none())
    }));
    world.reach(|world| world.listing(C).is_some());
    world.assert_commits(4);
    world.crash(D, 0);
    world.run_for(10 * SECOND);
    let before = world.latest().height();
    world.run_until(60 * SECOND, |world| world.latest().height() >= before + 6);
    world.assert_sound();
    world.latest().height().since(before)
}

#[test]
fn t7_two_live_primaries_in_a_row_are_enough() {
    in_each_mode(|setup| {
        assert!(with_two_live_primaries(setup.clone()) >= 6);
        // The basic variant needs no backup, as each primary collects its own votes.
        if setup.protocol == Protocol::Pipelined {
            let unbacked = Setup { switched_off: Some(Rule::BackupQc), ..setup };
            assert_eq!(with_two_live_primaries(unbacked), 0);
        }
    });
}

#[test]
fn t11_recovery_does_not_depend_on_the_length_of_an_outage() {
    in_each_mode(|setup| {
        let mut world = World::new(setup);
        for (id, speed) in ALL.into_iter().zip([50, 100, 130, 300]) {
            world.nodes[id].clock.speed = speed;
        }
        world.start_all();
        world.assert_commits(3);
        world.network.partition(|id| id / 2);
        world.run_for(500 * SECOND);
        world.network.heal();
        world.crash(D, 0);
        let healed_us = world.now_us();
        world.assert_commits_within(6);
        assert!(world.now_us() - healed_us < 10 * SECOND);
    });
}

#[test]
fn t11_each_first_new_view_may_be_lost() {
    in_each_mode(|setup| {
        let mut world = World::new(Setup { leaders: vec![D, D], ..setup });
        let mut sent = BTreeSet::new();
        world.filter = Some(Box::new(move |envelope, _| match classify(&envelope.packet) {
            Some((Kind::NewView, round)) => !sent.insert((envelope.from, envelope.to, round)),
            _ => true,
        }));
        [A, B, C].into_iter().for_each(|id| world.start(id));
        world.assert_commits_within(8);
    });
}

#[test]
fn t11_a_certificate_shown_to_one_replica_strands_nobody() {
    in_each_mode(|setup| {
        let mut world = stage(setup, &[Z, Z]);
        world.time_out(&[A, B]);
        let (high_qc, entry) = (Qc::anchor(&world.first_epoch()), Some(world.agg_qc(1)));
        let certificates = Box::new(Certificates { high_qc, entry, proof: None });
        world.z_sends(Packet::Message(Message::Certificates(certificates)), &[C]);
        assert_eq!([A, B, C].map(|id| world.replica(id).view().0), [1, 1, 2]);
        world.crash(Z, 0);
        world.leave_stage();
        world.assert_commits_within(8);
    });
}

#[test]
fn t13_an_idle_chain_wakes_for_one_transaction_and_blames_nobody_for_idling() {
    in_each_mode(|setup| {
        let mut world = started(Setup { program: Program::default(), ..setup });
        // The first block, which makes the genesis state provable, does not wait for a heartbeat.
        world.run_for(10 * SECOND);
        let started_in = world.highest_view();
        world.run_for(320 * SECOND);
        let summary = world.latest().summary();
        assert!(summary.height.0 >= 3 && summary.view.0 == summary.height.0, "a view failed");
        assert!(world.highest_view() <= started_in + 5, "more than a block a minute");
        assert!(ALL.iter().all(|&id| world.listing(id).is_none()));

        let primary = world.highest_view().0 as usize % 4;
        world.crash(primary, 0);
        let (transaction, sent_us) = (world.submit((primary + 2) % 4), world.now_us());
        world.reach(|world| world.honest().all(|id| world.has_committed(id, transaction)));
        assert!(world.now_us() - sent_us < 3 * SECOND);

        world.run_for(10 * SECOND);
        let proved = world.latest().summary().executed.height;
        assert!(Some(proved) >= world.checker.height_of(transaction));
        let rested = world.highest_view();
        world.run_for(40 * SECOND);
        assert_eq!(world.highest_view(), rested);
        assert!(world.honest().all(|id| world.listing(id).is_none()));
    });
}

#[test]
fn t18_the_only_copy_of_an_agg_qc_survives_a_restart() {
    in_each_mode(|setup| {
        let mut world = honest_stage(setup, &[D, D]);
        world.crash(D, 0);
        world.time_out(&[A, B, C]);
        world.pass(Kind::NewView, 1, &[A]);
        world.time_out(&[A]);
        assert_eq!(world.nodes[A].database.safety.mark().signed, round(2));
        world.crash(A, UNSYNCED_COMMITS);
        world.start(A);
        assert_eq!([A, B, C].map(|id| world.replica(id).view().0), [2, 1, 1]);
        world.leave_stage();
        world.assert_commits_within(8);
    });
}

#[test]
fn light_validators_that_die_cannot_stop_the_heavy_ones() {
    in_each_mode(|setup| {
        let params = Params { suspend_after_misses: 1_000, ..Params::default() };
        let mut world = World::new(Setup { weights: vec![3, 1, 3, 1], params, ..setup });
        [A, C].into_iter().for_each(|id| world.start(id));
        world.assert_commits(8);
    });
}

#[test]
fn chains_of_one_two_and_three_validators_commit() {
    in_each_mode(|setup| {
        for size in 1..=3 {
            let program = Program::default();
            let mut world = started(Setup { weights: vec![1; size], program, ..setup.clone() });
            let transaction = world.submit(A);
            world.reach(|world| world.honest().all(|id| world.has_committed(id, transaction)));
        }
    });
}

#[test]
fn a_clock_that_is_minutes_off_neither_stops_the_chain_nor_moves_its_time() {
    in_each_mode(|setup| {
        for skew_us in [-300_000_000, 300_000_000] {
            let mut world = World::new(setup.clone());
            world.nodes[B].clock.skew_us = skew_us;
            world.start_all();
            world.assert_commits(8);
            let wall_us = world.nodes[A].clock.read(world.now_us()).wall_us;
            assert!(world.latest().summary().time_us.abs_diff(wall_us) < 10 * SECOND);
        }
    });
}

#[test]
fn a_basic_primary_sends_out_its_qc_though_another_built_it_first() {
    in_each_mode(|setup| {
        let mut world = stage(Setup { protocol: Protocol::Basic, ..setup }, &[A]);
        world.pass(Kind::Proposal, 1, &ALL);
        world.show(&world.qc(1), &[A]);
        world.pass_if(|it| it.from != Z && classify(&it.packet).is_some_and(|it| it.1 == round(1)));
        assert_eq!([A, B, C].map(|id| world.height(id).0), [1; 3]);
    });
}
