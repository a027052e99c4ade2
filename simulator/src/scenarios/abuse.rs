//! What one validator can make another spend, and what it cannot get away with meanwhile.

use std::sync::Arc;

use fhs_consensus::{
    Ballot, Block, Body, Certificates, Evidence, Hash, Header, Message, Phase, Qc, Rule,
    SystemCall, SystemTransaction, View, Vote,
};

use super::stage::{Kind, stage};
use super::{A, ALL, B, C, Z, in_each_mode};
use crate::campaign::Campaign;
use crate::keys::Signatures;
use crate::prices::Prices;
use crate::setup::Setup;
use crate::vices::Tactic;
use crate::world::adversary::Junk;
use crate::world::{Packet, World};

const REPEATS: u64 = 200;

/// Only stand-in signatures are counted.
fn on_stand_ins(scenario: impl Fn(Setup)) {
    in_each_mode(|setup| {
        if setup.signatures == Signatures::StandIn {
            scenario(setup);
        }
    });
}

impl World {
    /// How many pairings A spends on what `make` gives, sent over and over.
    fn pairings_for(&mut self, mut make: impl FnMut(&mut Self) -> Packet) -> u64 {
        self.setup.program.prices = Some(Prices::of_pairings());
        let before_us = self.idle_us(A);
        for _ in 0..REPEATS {
            let packet = make(self);
            self.z_sends(packet, &[A]);
        }
        self.idle_us(A) - before_us
    }

    fn z_votes(&self, view: u64, block: &[u8]) -> Vote {
        let (view, block) = (View(view), Hash::of(block));
        let ballot = Ballot { epoch: 0, view, phase: Phase::Prepare, block };
        Vote::sign(&self.first_epoch(), ballot, Z as u16, &*self.nodes[Z].signers[0])
    }

    fn z_sends_junk(&mut self, kind: Junk, count: u64) {
        for _ in 0..count {
            let packet = self.junk(Z, kind).unwrap();
            self.z_sends(packet, &[A]);
        }
    }
}

/// Views 1 and 2 have succeeded, and view 3 is Z's.
fn at_z_s_turn(setup: Setup) -> World {
    let mut world = stage(setup, &[B, C, Z]);
    (1..=2).for_each(|view| world.finish(view));
    world
}

#[test]
fn t20_junk_of_any_kind_costs_a_bounded_number_of_pairings() {
    on_stand_ins(|setup| {
        for kind in Junk::ALL {
            let cost = |switched_off| {
                let mut world = at_z_s_turn(Setup { switched_off, ..setup.clone() });
                world.pairings_for(|world| world.junk(Z, kind).unwrap())
            };
            assert!(cost(None) <= 20, "{kind:?} costs {}", cost(None));
            // A false header for the current view is proof, which ends the matter even so.
            let unbounded = cost(Some(Rule::BoundedChecking));
            assert!(unbounded >= REPEATS - 1 || kind == Junk::NearHeader, "{kind:?}");
        }
    });
}

#[test]
fn t20_a_true_agg_qc_that_cannot_be_used_is_not_checked() {
    on_stand_ins(|setup| {
        let mut world = stage(setup, &[B, C]);
        world.certify_in_secret(1, B, &ALL);
        world.time_out(&[B, C]);
        let anchor = Qc::anchor(&world.first_epoch());
        let mut agg_qc = world.gather_agg_qc(&world.first_epoch(), View(1));
        if world.is_pipelined() {
            // B has left view 1, so C is told of the QC and both give up on view 2.
            world.show(&world.qc(1), &[C]);
            world.time_out(&[C]);
            agg_qc = Some(world.agg_qc(2));
        }
        assert_eq!(agg_qc.as_ref().unwrap().highest(), View(1));
        let sent = Certificates { high_qc: anchor, entry: agg_qc, proof: None };
        let packet = Packet::Message(Message::Certificates(Box::new(sent)));
        assert_eq!(world.pairings_for(|_| packet.clone()), 0);
    });
}

#[test]
fn t20_a_block_with_false_proof_in_it_is_checked_once_however_often_it_comes() {
    on_stand_ins(|setup| {
        let mut world = stage(setup, &[Z]);
        let epoch = world.first_epoch();
        let [a, b] = [b"a", b"b"].map(|block| Vote { signer: 1, ..world.z_votes(1, block) });
        let system = vec![SystemTransaction::new(SystemCall::Ban(Evidence::double_vote(a, b)))];
        let body = Body { system, transactions: Vec::new() };
        let header = Header {
            system_root: body.system_root(),
            transactions_root: body.transactions_root(),
            ..world.z_drafts(1, Qc::anchor(&epoch), None)
        };
        let block = Arc::new(Block::new(header.sign(&epoch, &*world.nodes[Z].signers[0]), body));
        assert_eq!(world.pairings_for(|_| Packet::Proposal(block.clone())), 1);
    });
}

#[test]
fn t21_no_junk_hides_an_offence_that_follows_it() {
    let offences: [fn(&mut World); 3] = [
        |world| {
            let header = world.block(3).header().clone();
            world.pass(Kind::Proposal, 3, &[A]);
            world.z_proposes(header, &[A]);
        },
        |world| world.z_sends_junk(Junk::NearHeader, 1),
        |world| {
            for block in [b"a", b"b"] {
                world.z_sends(Packet::Message(Message::Vote(world.z_votes(3, block))), &[A]);
            }
        },
    ];
    on_stand_ins(|setup| {
        for (kind, offend) in Junk::ALL.into_iter().flat_map(|kind| offences.map(|o| (kind, o))) {
            let mut world = at_z_s_turn(setup.clone());
            world.z_sends_junk(kind, if kind == Junk::Vote { 3 } else { REPEATS });
            offend(&mut world);
            world.leave_stage();
            world.reach(|world| world.is_banned(Z));
        }
    });
}

#[test]
fn t22_each_attack_on_a_timely_network_fails_among_forty_validators() {
    for tactic in Tactic::TIMELY {
        let options = crate::attacks::Options { validators: Some(40), tactic: Some(tactic) };
        let campaign = Campaign { scenarios: 1, seed: 1, ..Campaign::default() };
        let report = campaign.run("attacks", |base| crate::attacks::run(&options, base));
        assert_eq!(report.failures, [], "{tactic:?}");
    }
}
