//! Bans and suspensions.

use std::sync::Arc;

use fhs_consensus::{
    Ballot, Block, Body, Cause, Certificates, Evidence, Hash, Header, Invalid, Message, Offence,
    Params, Phase, Qc, SystemCall, SystemTransaction, View, Vote,
};

use super::stage::{Kind, stage};
use super::{A, B, C, D, Z, in_each_mode, repeats, started};
use crate::setup::{Program, Setup};
use crate::timeline::SECOND;
use crate::vices::Tactic;
use crate::world::{Packet, UNSYNCED_COMMITS, World};

impl World {
    fn offence_of(&self, id: usize) -> Option<Offence> {
        match self.listing(id)?.cause {
            Cause::Banned { offence, .. } => Some(offence),
            Cause::Suspended { .. } => None,
        }
    }

    /// Two votes in `view` that Z has signed in the name of `accused`.
    fn double_vote_by_z(&self, accused: usize, view: u64) -> SystemTransaction {
        let (epoch, keys) = (self.first_epoch(), &*self.nodes[Z].signers[0]);
        let [a, b] = [b"a", b"b"].map(|block| {
            let (view, block) = (View(view), Hash::of(block));
            let ballot = Ballot { epoch: 0, view, phase: Phase::Prepare, block };
            Vote { signer: accused as u16, ..Vote::sign(&epoch, ballot, Z as u16, keys) }
        });
        SystemTransaction::new(SystemCall::Ban(Evidence::double_vote(a, b)))
    }

    /// The authors of the next `count` blocks to commit.
    pub(super) fn next_authors(&mut self, count: u64) -> Vec<usize> {
        let before = self.checker.chain.len();
        self.assert_commits(count);
        self.checker.chain[before..].iter().map(|c| c.block.header().author.into()).collect()
    }
}

#[test]
fn equivocating_and_forking_primaries_are_banned_and_lead_no_more() {
    let offences =
        [(Tactic::Equivocate, Offence::Equivocation), (Tactic::Fork, Offence::UnjustifiedProposal)];
    in_each_mode(|setup| {
        for (tactic, offence) in offences {
            let program = Program { relay_fanout: 2, ..setup.program.clone() };
            let (byzantine, tactics) = (vec![Z], vec![tactic]);
            let mut world = started(Setup { byzantine, tactics, program, ..setup.clone() });
            // Z also votes for both of its blocks, which is another offence.
            world.filter = Some(Box::new(|envelope, _| {
                envelope.from != Z || !matches!(envelope.packet, Packet::Message(Message::Vote(_)))
            }));
            world.reach(|world| world.is_banned(Z));
            assert_eq!(world.offence_of(Z), Some(offence));
            world.assert_commits(2);
            assert!(!world.next_authors(6).contains(&Z));
        }
    });
}

#[test]
fn a_forking_primary_costs_less_than_a_timeout() {
    in_each_mode(|setup| {
        let leaders = vec![A, B, C, Z, A, B, C];
        let mut world =
            started(Setup { byzantine: vec![Z], tactics: vec![Tactic::Fork], leaders, ..setup });
        world.reach(|world| world.is_banned(Z));
        let proposed_us = |view| {
            let mut proposals = world.checker.proposals.iter();
            proposals.find(|(_, block)| block.view() == View(view)).unwrap().0
        };
        assert!(proposed_us(5) - proposed_us(3) < SECOND / 2);
    });
}

#[test]
fn a_double_vote_is_remembered_across_a_restart_and_counts_once() {
    in_each_mode(|setup| {
        let mut world = stage(setup, &[A, B]);
        let (epoch, keys) = (world.first_epoch(), world.nodes[Z].signers[0].clone());
        let other = world.z_drafts(1, Qc::anchor(&epoch), None);
        for header in [world.block(1).header(), &other] {
            let vote = Vote::sign(&epoch, header.ballot(Phase::Prepare), Z as u16, &*keys);
            world.z_sends(Packet::Message(Message::Vote(vote)), &[B]);
        }
        let proof = world.replica(B).pending()[0].clone();
        world.time_out(&[B]);
        world.crash(B, UNSYNCED_COMMITS);
        world.start(B);
        world.leave_stage();
        world.reach(|world| world.is_banned(Z));
        assert_eq!(world.offence_of(Z), Some(Offence::DoubleVote));
        world.assert_commits(1);
        assert!(matches!(world.submit_system(A, proof), Err(Invalid::AlreadyBanned { .. })));
    });
}

#[test]
fn a_block_with_a_false_proof_gets_no_vote() {
    in_each_mode(|setup| {
        for (accused, votes) in [(Z, 3), (A, 0)] {
            let mut world = stage(setup.clone(), &[Z]);
            let epoch = world.first_epoch();
            let system = vec![world.double_vote_by_z(accused, 1)];
            let body = Body { system, transactions: Vec::new() };
            let header = Header {
                system_root: body.system_root(),
                transactions_root: body.transactions_root(),
                ..world.z_drafts(1, Qc::anchor(&epoch), None)
            };
            let block = Block::new(header.sign(&epoch, &*world.nodes[Z].signers[0]), body);
            world.z_sends(Packet::Proposal(Arc::new(block.clone())), &[A, B, C]);
            assert_eq!(world.votes_for(&block), votes);
        }
    });
}

#[test]
fn a_proof_counts_only_near_the_view_of_its_offence() {
    in_each_mode(|setup| {
        let params = Params { evidence_views: 4, ..Params::default() };
        let mut world = started(Setup { byzantine: vec![Z], params, ..setup });
        world.assert_commits(8);
        let now = world.replica(A).view().0;
        let mut submit = |view| world.submit_system(A, world.double_vote_by_z(Z, view));
        assert!(matches!(submit(1), Err(Invalid::EvidenceTooOld { .. })));
        assert!(matches!(submit(now + 2000), Err(Invalid::EvidenceTooEarly { .. })));
        assert_eq!(submit(now), Ok(()));
    });
}

#[test]
fn a_dead_primary_is_suspended_ever_longer_and_gets_its_turns_back() {
    in_each_mode(|setup| {
        let params = Params { suspension_views: 6, ..Params::default() };
        let mut world = started(Setup { params, ..setup });
        world.crash(D, 0);
        for views in [6, 12] {
            world.reach(|world| world.listing(D).is_some());
            let listing = world.listing(D).unwrap().clone();
            assert_eq!(listing.until_view.since(listing.since_view), views);
            assert!([A, B, C].iter().all(|&id| world.listing(id).is_none()));
            if views == 12 {
                world.start(D);
            }
            world.reach(|world| world.listing(D) != Some(&listing));
        }
        assert!(world.next_authors(5).contains(&D));
    });
}

#[test]
fn a_suspension_never_displaces_a_ban() {
    in_each_mode(|setup| {
        let mut world = started(Setup { byzantine: vec![Z], ..setup });
        let proof = world.proof_against_z();
        world.submit_system(A, proof).unwrap();
        world.reach(|world| world.is_banned(Z));
        world.crash(C, 0);
        world.assert_commits(12);
        assert!(world.is_banned(Z) && world.listing(C).is_none());
    });
}

#[test]
fn t12_replicas_that_differ_on_a_ban_s_commit_agree_on_the_primary() {
    in_each_mode(|setup| {
        // A view that is not B's, so that B restarts with no later block than b2 to build on.
        let last_failed = repeats(&setup, 200) + 3;
        let mut world = stage(setup, &[A, B, C]);
        let proof = world.proof_against_z();
        world.submit_system(B, proof).unwrap();
        world.finish(1);
        let left_in = world.commit_in_secret(2, A);
        assert!(world.is_banned(Z) && world.height(B) < world.height(A));
        for view in left_in..=last_failed {
            world.give_up(view, &[B, C, Z]);
            world.lose_the_rest();
        }
        world.crash(B, UNSYNCED_COMMITS);
        world.start(B);
        world.replace_database(C, world.nodes[A].database.snapshot());
        world.start(C);

        let on_b2: Vec<_> = world.replica(B).upcoming().take(8).collect();
        assert_eq!(on_b2[0].0, View(last_failed));
        assert!(on_b2.iter().any(|&(_, primary)| primary == world.nodes[Z].identity));
        for (view, primary) in on_b2 {
            for id in [A, C] {
                let named = world.replica(id).committed().primary(view);
                assert_eq!(world.nodes[usize::from(named)].identity, primary);
            }
        }
        world.leave_stage();
        world.assert_commits(3);
        assert!(!world.next_authors(6).contains(&Z));
    });
}

#[test]
fn a_primary_from_whom_the_last_qc_is_hidden_keeps_its_turn() {
    in_each_mode(|setup| {
        let mut world = stage(setup, &[Z, A, B, C]);
        if !world.is_pipelined() {
            return;
        }
        world.pass(Kind::Proposal, 1, &[B, C]);
        let certificates = Certificates { high_qc: world.qc(1), entry: None, proof: None };
        world.z_sends(Packet::Message(Message::Certificates(Box::new(certificates))), &[B, C]);
        world.leave_stage();
        world.filter = Some(Box::new(|envelope, _| envelope.from != Z));
        world.assert_commits(2);
        assert_eq!(world.checker.chain[1].block.view(), View(2));
    });
}
