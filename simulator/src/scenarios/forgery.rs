//! Forged certificates, keys, votes, results and evidence.

use blst::min_sig::{AggregatePublicKey, PublicKey, Signature};
use fhs_consensus::{
    AggQc, Epoch, EpochConfig, Event, Evidence, Hash, Invalid, Message, NewView, Phase, Qc,
    Signers, Validator, View, Vote, VoteKey, VoteSignature, encode,
};

use super::stage::{Kind, PREPARE, stage};
use super::{A, ALL, B, C, Z, in_each_mode, started};
use crate::checker::Violation;
use crate::keys::Signatures;
use crate::setup::Setup;
use crate::world::{Packet, World};

impl World {
    /// The vote that `id`'s key would cast for b1 in `epoch`.
    fn vote_of(&self, id: usize, epoch: &Epoch) -> Vote {
        let mut ballot = self.block(1).header().ballot(Phase::Prepare);
        ballot.epoch = epoch.number();
        Vote::sign(epoch, ballot, id as u16, &*self.nodes[id].signers[0])
    }

    /// A QC for b1 that names everybody and is signed by Z alone.
    fn forged_qc(&self) -> Qc {
        let epoch = self.first_epoch();
        let Vote { ballot, signature, .. } = self.vote_of(Z, &epoch);
        Qc { ballot, signers: Signers::new(&epoch, 0..4), signature }
    }

    /// The first epoch's validators in a second epoch, whose views overlap with it.
    fn next_epoch(&self) -> Epoch {
        let first = self.first_epoch();
        let config = EpochConfig { number: 1, ..first.config().clone() };
        Epoch::new(first.spec().clone(), config, first.anchor()).unwrap()
    }
}

#[test]
fn t8_a_new_view_with_a_forged_qc_is_dropped() {
    in_each_mode(|setup| {
        for claim in [View(1), View(1_000_000_000)] {
            let mut world = stage(setup.clone(), &[A, B]);
            world.certify_in_secret(1, A, &ALL);
            let mut high_qc = world.forged_qc();
            high_qc.ballot.view = claim;
            let (view, keys) = (View(1), &*world.nodes[Z].signers[0]);
            let signature = NewView::sign(&world.first_epoch(), view, claim, keys);
            let sent =
                NewView { view, high_qc, signature, entry: None, committed: world.height(Z) };
            world.z_sends(Packet::Message(Message::NewView(Box::new(sent))), &[B, C]);
            world.time_out(&[B, C]);
            world.pass_if(|envelope| [B, C].contains(&envelope.from) && envelope.to == B);
            assert_eq!(
                (world.replica(B).view(), world.replica(B).high_qc().view()),
                (view, View(0))
            );

            world.crash(Z, 0);
            world.leave_stage();
            world.assert_commits(2);
        }
    });
}

#[test]
fn t9_a_block_on_an_uncertified_parent_is_refused() {
    in_each_mode(|setup| {
        let mut world = stage(setup, &[A, Z]);
        world.pass(Kind::Proposal, 1, &ALL);
        world.give_up(1, &ALL);
        // A QC is the only way to name a parent.
        let header = world.z_drafts(2, world.forged_qc(), Some(world.agg_qc(1)));
        let block = world.z_proposes(header, &[A, B, C]);
        assert_eq!(world.votes_for(&block), 0);
        world.leave_stage();
        world.reach(|world| world.is_banned(Z));
    });
}

/// A compressed point on the curve that lies outside the subgroup, as nearly all points do.
fn off_subgroup<const N: usize>(is_point: impl Fn(&[u8]) -> bool) -> [u8; N] {
    let candidate = |last| {
        std::array::from_fn(|i| {
            if i == 0 {
                0x80
            } else if i == N - 1 {
                last
            } else {
                0
            }
        })
    };
    (1..=255).map(candidate).find(|bytes: &[u8; N]| is_point(bytes)).unwrap()
}

fn infinity<const N: usize>() -> [u8; N] {
    std::array::from_fn(|i| if i == 0 { 0xc0 } else { 0 })
}

#[test]
fn t15_rogue_infinite_and_off_subgroup_keys_are_refused() {
    let setup = Setup { signatures: Signatures::Bls, ..Setup::default() };
    let entries = ALL.map(|id| Signatures::Bls.identity(id, 0, 1).entry);
    let point = |id: usize| {
        AggregatePublicKey::from_public_key(
            &PublicKey::uncompress(&entries[id].vote_key.0).unwrap(),
        )
    };
    // With Z's key less A's, Z alone could sign for the two of them.
    let mut rogue = point(Z);
    rogue.sub_aggregate(&point(A));
    let own_proof = entries[Z].proof_of_possession;
    let cases = [
        (rogue.to_public_key().compress(), own_proof, "proof_of_possession does not match"),
        (infinity(), VoteSignature(infinity()), "not a usable BLS key"),
        (off_subgroup(|bytes| PublicKey::uncompress(bytes).is_ok()), own_proof, "not a usable BLS"),
    ];
    for (key, proof_of_possession, complaint) in cases {
        let mut validators = entries.to_vec();
        validators[Z] =
            Validator { vote_key: VoteKey(key), proof_of_possession, ..entries[Z].clone() };
        let error = Epoch::first(setup.spec(), validators, setup.params.clone()).unwrap_err();
        assert!(error.to_string().contains(complaint), "{error}");
    }
}

#[test]
fn t15_a_signature_counts_only_for_what_it_was_made_for() {
    in_each_mode(|setup| {
        let other_chain = World::new(Setup { seed: 99, ..setup.clone() }).first_epoch();
        let mut world = stage(setup, &[A, B]);
        world.pass(Kind::Proposal, 1, &ALL);
        let (epoch, qc) = (world.first_epoch(), world.qc(1));
        let vote = world.vote_of(A, &epoch);
        assert_eq!((vote.verify(&epoch), qc.verify(&epoch)), (Ok(()), Ok(())));

        let strays = [
            VoteSignature(infinity()),
            VoteSignature(off_subgroup(|bytes| Signature::uncompress(bytes).is_ok())),
            world.vote_of(A, &other_chain).signature,
            world.vote_of(A, &world.next_epoch()).signature,
            world.vote_of(Z, &epoch).signature,
        ];
        for signature in strays {
            assert!(Vote { signature, ..vote.clone() }.verify(&epoch).is_err());
            assert!(Qc { signature, ..qc.clone() }.verify(&epoch).is_err());
        }
        for bitmap in [vec![0x0f, 0], vec![0x1f], Vec::new()] {
            let stretched = Qc { signers: Signers(bitmap), ..qc.clone() };
            assert_eq!(stretched.verify(&epoch), Err(Invalid::Bitmap));
        }
        for claim in [View(0), View(1)] {
            let Qc { signers, signature, .. } = qc.clone();
            let votes_as_new_views = AggQc {
                view: View(1),
                signers,
                claims: vec![claim; qc.signers.iter().count()],
                signature,
            };
            assert_eq!(
                votes_as_new_views.verify(&epoch),
                Err(Invalid::Signature { what: "AggQC" })
            );
        }
    });
}

#[test]
fn t15_bad_votes_that_come_first_do_not_displace_good_ones() {
    in_each_mode(|setup| {
        let mut world = stage(setup, &[B, B]);
        let own = world.vote_of(Z, &world.first_epoch());
        let in_a_s_name = Vote { signer: A as u16, ..own.clone() };
        let garbled = Vote { signature: world.vote_of(A, &world.next_epoch()).signature, ..own };
        for vote in [in_a_s_name, garbled] {
            world.z_sends(Packet::Message(Message::Vote(vote)), &[B]);
        }
        world.pass(Kind::Proposal, 1, &[A, C]);
        world.pass(PREPARE, 1, &[B]);
        let qc = world.replica(B).high_qc();
        assert_eq!((qc.view(), qc.signers.iter().collect()), (View(1), vec![0, 1, 2]));
    });
}

/// Every value that one changed byte, or one more or less, turns `honest` into.
fn mutations<T: borsh::BorshSerialize + borsh::BorshDeserialize>(honest: &T) -> Vec<T> {
    let bytes = encode(honest);
    let changes = (0..bytes.len()).flat_map(|at| {
        let with = |middle: &[u8]| [&bytes[..at], middle, &bytes[at + 1..]].concat();
        [with(&[bytes[at] ^ 1]), with(&[bytes[at] ^ 0x20]), with(&[]), with(&[bytes[at], 0])]
    });
    changes.filter_map(|bytes| borsh::from_slice(&bytes).ok()).collect()
}

#[test]
fn t17_nothing_made_from_honest_messages_passes_as_proof() {
    in_each_mode(|setup| {
        let mut world = stage(setup, &[A, B, C]);
        world.finish(1);
        world.give_up(2, &ALL);
        let (epoch, next) = (world.first_epoch(), world.next_epoch());
        let (header, vote) = (world.block(3).signed_header().clone(), world.vote_of(A, &epoch));

        let mut stripped = header.clone();
        assert!(stripped.header.agg_qc.take().is_some());
        let others = [stripped, header.clone(), world.block(1).signed_header().clone()];
        let mut claims = Vec::new();
        for other in mutations(&header).into_iter().chain(others) {
            claims.push(Evidence::equivocation(header.clone(), other.clone()));
            claims.push(Evidence::UnjustifiedProposal(Box::new(other)));
        }
        let sign = |epoch, ballot| Vote::sign(epoch, ballot, 0, &*world.nodes[A].signers[0]);
        let (mut elsewhere, mut precommit) = (vote.ballot, vote.ballot);
        (elsewhere.epoch, elsewhere.block) = (1, Hash::of(b"the next epoch's block"));
        (precommit.phase, precommit.block) = (Phase::Precommit, Hash::of(b"the certified block"));
        let (elsewhere, precommit) = (sign(&next, elsewhere), sign(&epoch, precommit));
        let mut relabelled = elsewhere.clone();
        relabelled.ballot.epoch = 0;
        let others = [vote.clone(), elsewhere, relabelled, precommit];
        for other in mutations(&vote).into_iter().chain(others) {
            claims.push(Evidence::double_vote(vote.clone(), other));
        }

        assert!(claims.len() > 1_500);
        for claim in claims {
            assert!(claim.verify(&epoch).is_err() && claim.verify(&next).is_err(), "{claim:?}");
        }
    });
}

#[test]
fn t19_a_false_state_root_gets_no_vote_and_halts_nobody() {
    in_each_mode(|setup| {
        let mut world = stage(setup, &[Z]);
        let mut header = world.z_drafts(1, Qc::anchor(&world.first_epoch()), None);
        let truthful = world.z_proposes(header.clone(), &[A]);
        header.executed.state_root = Hash::of(b"false");
        let lying = world.z_proposes(header, &[B, C]);
        assert_eq!((world.votes_for(&truthful), world.votes_for(&lying)), (1, 0));
        world.leave_stage();
        world.assert_commits(3);
    });
}

#[test]
fn t19_a_node_whose_own_result_differs_from_a_certified_one_halts_alone() {
    in_each_mode(|setup| {
        let mut world = started(setup);
        world.assert_commits(3);
        for _ in 0..6 {
            let height = world.height(C);
            world.run_until(super::PATIENCE_US, |w| w.height(C) > height || !w.is_up(C));
            world.run_for(0);
            let mut result = world.nodes[C].database.last().result;
            result.state_root = Hash::of(b"a flipped bit");
            world.handle(C, Event::Executed(result));
        }
        assert_eq!(std::mem::take(&mut world.checker.violations), [Violation::Halted { node: C }]);
        world.assert_commits(3);
    });
}
