//! Validator changes.

use fhs_consensus::{SystemTransaction, Transition, Validator};

use super::stage::{Kind, stage};
use super::{A, ALL, B, C, Z, in_each_mode, started};
use crate::network::NodeId;
use crate::setup::Setup;
use crate::world::World;

const NEWCOMERS: [NodeId; 3] = [4, 5, 6];

impl World {
    fn entry(&self, id: NodeId) -> Validator {
        self.setup.signatures.identity(id, 0, 1).entry
    }

    fn change_to(&self, ids: impl IntoIterator<Item = NodeId>) -> SystemTransaction {
        self.change(self.latest().epoch(), ids.into_iter().map(|id| self.entry(id)).collect())
    }

    /// Submits `change`, and waits until every honest node is in its epoch.
    #[track_caller]
    fn enact(&mut self, through: NodeId, change: SystemTransaction) {
        let number = self.latest().epoch().number() + 1;
        self.submit_system(through, change).unwrap();
        let is_in = |world: &Self, id| world.replica(id).committed().epoch().number() == number;
        self.reach(|world| world.honest().all(|id| is_in(world, id)));
    }
}

/// b2 is to hold a change that swaps B, C and Z for the newcomers.
fn before_a_swap(setup: Setup, leaders: &[NodeId]) -> World {
    let mut world = stage(Setup { followers: 3, ..setup }, leaders);
    let change = world.change_to([A].into_iter().chain(NEWCOMERS));
    world.submit_system(B, change).unwrap();
    world.finish(1);
    assert!(matches!(world.block(2).header().transition, Transition::Change(_)));
    world
}

#[test]
fn t14_a_change_that_is_certified_but_does_not_commit_seats_nobody() {
    in_each_mode(|setup| {
        let mut world = before_a_swap(setup, &[A, B, C]);
        world.certify_in_secret(2, B, &ALL);
        world.pass(Kind::Proposal, 2, &NEWCOMERS);
        world.show(&world.qc(2), &NEWCOMERS);
        world.crash(B, 0);
        world.give_up(2, &[A, C, Z]);
        world.pass(Kind::Proposal, 3, &[A, Z]);
        world.leave_stage();
        world.assert_commits(4);

        assert_ne!(world.checker.chain[1].block.hash(), world.block(2).hash());
        assert_eq!(world.latest().epoch().number(), 0);
        assert!(NEWCOMERS.iter().all(|&id| world.nodes[id].database.safety.sequence == 0));
    });
}

#[test]
fn t14_different_proofs_of_a_change_start_the_same_epoch() {
    in_each_mode(|setup| {
        let mut world = before_a_swap(setup, &[A, B, C, B, C]);
        let left_in = world.commit_in_secret(2, A);
        (left_in..=3).for_each(|view| world.give_up(view, &[B, C, Z]));
        world.commit_in_secret(4, B);

        let [a, b] = [A, B].map(|id| &world.nodes[id].database);
        assert!(a.proof().unwrap().headers.len() < b.proof().unwrap().headers.len());
        assert_eq!(a.last().state.summary(), b.last().state.summary());
        assert_eq!(a.last().state.epoch().anchor().block, world.block(2).hash());
        world.leave_stage();
        world.assert_commits(4);
        assert!(
            world.checker.chain.iter().all(|c| c.block.header().transition != Transition::Seal)
        );
    });
}

#[test]
fn every_genesis_validator_is_replaced_and_a_newcomer_joins_from_a_snapshot() {
    in_each_mode(|setup| {
        let mut world = World::new(Setup { followers: 4, ..setup });
        (0..7).for_each(|id| world.start(id));
        for first in 1..=4 {
            if first == 4 {
                world.replace_database(7, world.nodes[B].database.snapshot());
                world.start(7);
            }
            let transaction = world.submit(first - 1);
            world.enact(first, world.change_to(first..first + 4));
            world.reach(|world| world.has_committed(A, transaction));
        }
        // With one of the others down as well, nothing commits without the newcomer's votes.
        (0..5).for_each(|id| world.crash(id, 0));
        world.assert_commits(3);
    });
}

#[test]
fn an_offence_outlives_its_epoch_and_a_ban_outlives_a_key() {
    in_each_mode(|setup| {
        let mut world = started(Setup { byzantine: vec![Z], ..setup });
        let proof = world.proof_against_z();
        let rotate = |world: &mut World, rotations| {
            let identity = world.setup.signatures.identity(Z, rotations, 1);
            world.give_key(Z, identity.signer);
            let validators =
                [A, B, C].map(|id| world.entry(id)).into_iter().chain([identity.entry]);
            world.enact(A, world.change(world.latest().epoch(), validators.collect()));
        };
        rotate(&mut world, 1);
        world.submit_system(B, proof).unwrap();
        world.reach(|world| world.honest().all(|id| world.replica(id).pending().is_empty()));
        assert!(world.is_banned(Z));
        rotate(&mut world, 2);
        assert!(!world.next_authors(6).contains(&Z) && world.is_banned(Z));
    });
}
