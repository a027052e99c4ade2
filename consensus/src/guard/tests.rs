//! The guard alone, asked for what no replica would ask.

use std::sync::Arc;

use super::*;
use crate::crypto::SecretKeys;
use crate::{ExecutionResult, Height, Protocol, Rotation, Signers, Transition, View};

fn guard(record: SafetyRecord) -> Guard {
    let spec = Spec::new(Hash::default(), Protocol::Basic, Rotation::RoundRobin);
    let keys: SharedSigner = Arc::new(SecretKeys::from_seed(&[1; 32]));
    Guard::new(spec, vec![keys].into(), record)
}

pub(super) const fn round(view: u64) -> Round {
    Round { epoch: 0, view: View(view) }
}

fn qc_on(ballot: Ballot) -> Qc {
    Qc { ballot, signers: Signers::default(), signature: <_>::default() }
}

fn qc(view: u64) -> Qc {
    qc_on(Ballot { epoch: 0, view: View(view), phase: Phase::Prepare, block: Hash::default() })
}

/// A header on the QC of the view before, told apart from its rivals by `time_us`.
fn header(view: u64, time_us: u64) -> Box<Header> {
    Box::new(Header {
        version: 1,
        epoch: 0,
        view: View(view),
        height: Height(1),
        time_us,
        author: 0,
        parent: qc(view - 1),
        agg_qc: None,
        system_root: Hash::default(),
        transactions_root: Hash::default(),
        transition: Transition::None,
        executed: ExecutionResult::default(),
    })
}

fn request(high_qc: Qc, subject: Subject) -> SigningRequest {
    let key = SecretKeys::from_seed(&[1; 32]).vote_key();
    SigningRequest { key, high_qc, entry: None, subject }
}

fn proposal(view: u64, time_us: u64) -> SigningRequest {
    request(qc(view - 1), Subject::Proposal(header(view, time_us)))
}

fn vote_on(high_qc: Qc, header: Box<Header>, phase: Phase) -> SigningRequest {
    request(high_qc, Subject::Vote { header, phase, reserves_next_view: false })
}

pub(super) fn vote(view: u64, time_us: u64) -> SigningRequest {
    vote_on(qc(view - 1), header(view, time_us), Phase::Prepare)
}

/// Gives up on a view that an AggQC led to, so that any claim would be grounded.
pub(super) fn new_view(view: u64, claim: u64) -> SigningRequest {
    let (signers, claims, signature) = <_>::default();
    let entry = Some(AggQc { view: View(view - 1), signers, claims, signature });
    let subject = Subject::NewView { view: View(view), committed: Height(0) };
    SigningRequest { entry, ..request(qc(claim), subject) }
}

#[track_caller]
fn assert_refuses(guard: &mut Guard, request: SigningRequest, refusal: SigningRefusal) {
    let before = guard.record().clone();
    assert_eq!(guard.sign(request), Err(refusal));
    assert_eq!(*guard.record(), before);
}

#[test]
fn a_repeated_request_gets_the_same_signature_and_a_rival_gets_none() {
    let pairs = [
        (proposal(5, 1), proposal(5, 2)),
        (vote(5, 1), vote(5, 2)),
        (new_view(5, 3), new_view(5, 4)),
    ];
    for (first, rival) in pairs {
        let mut running = guard(SafetyRecord::default());
        let Unsynced { signed, record } = running.sign(first.clone()).unwrap();
        assert_eq!(running.sign(first), Ok(Unsynced { signed, record: None }));
        for mut guard in [running, guard(*record.unwrap())] {
            let refusal = SigningRefusal::AlreadySigned { round: round(5) };
            assert_refuses(&mut guard, rival.clone(), refusal);
        }
    }
}

#[test]
fn no_claim_is_below_a_qc_that_a_vote_rested_on() {
    let certified = qc_on(header(5, 1).ballot(Phase::Prepare));
    let precommit = vote_on(certified, header(5, 1), Phase::Precommit);
    for (vote, basis) in [(vote(5, 1), 4), (precommit, 5)] {
        let saved = guard(SafetyRecord::default()).sign(vote).unwrap().record.unwrap();
        let mut guard = guard(*saved);
        let refusal =
            SigningRefusal::LoweredClaim { claim: round(basis - 1), recorded: round(basis) };
        assert_refuses(&mut guard, new_view(7, basis - 1), refusal);
        assert!(guard.sign(new_view(7, basis)).is_ok());
    }
}

#[test]
fn a_vote_by_a_caller_that_lags_does_not_lower_the_recorded_qc() {
    let mut guard = guard(SafetyRecord::default());
    drop(guard.sign(vote(5, 1)).unwrap());
    let entry = new_view(7, 2).entry;
    let on_older = Box::new(Header { parent: qc(2), agg_qc: entry.clone(), ..*header(7, 1) });
    drop(guard.sign(SigningRequest { entry, ..vote_on(qc(2), on_older, Phase::Prepare) }).unwrap());
    assert_eq!(guard.record().high_qc, Some(qc(4)));
}

#[test]
fn a_request_needs_its_key_and_the_certificates_that_it_rests_on() {
    let mut guard = guard(SafetyRecord::default());
    let stranger = SigningRequest { key: <_>::default(), ..vote(5, 1) };
    assert_refuses(&mut guard, stranger, SigningRefusal::UnknownKey);
    let mut of_another_epoch = vote(5, 1);
    of_another_epoch.high_qc.ballot.epoch = 1;
    let mut unbacked = new_view(5, 2);
    unbacked.entry.iter_mut().for_each(|agg_qc| agg_qc.claims = vec![View(3)]);
    let groundless = [
        SigningRequest { entry: new_view(5, 3).entry, high_qc: qc(3), ..vote(5, 1) },
        vote_on(qc(5), header(5, 1), Phase::Precommit),
        SigningRequest { entry: None, ..new_view(5, 3) },
        SigningRequest { entry: new_view(4, 3).entry, ..new_view(5, 3) },
        new_view(5, 6),
        of_another_epoch,
        unbacked,
    ];
    for request in groundless {
        assert_refuses(&mut guard, request, SigningRefusal::Groundless { round: round(5) });
    }
}

#[test]
fn a_header_that_its_own_certificates_do_not_justify_is_neither_proposed_nor_voted_for() {
    let agg_qc = |view: u64, claim| {
        new_view(view + 1, 0).entry.map(|agg_qc| AggQc { claims: vec![View(claim)], ..agg_qc })
    };
    for (agg_qc, is_justified) in
        [(None, false), (agg_qc(3, 2), false), (agg_qc(4, 3), false), (agg_qc(4, 2), true)]
    {
        let header = Box::new(Header { parent: qc(2), agg_qc, ..*header(5, 1) });
        let proposal = request(qc(4), Subject::Proposal(header.clone()));
        for request in [proposal, vote_on(qc(4), header, Phase::Prepare)] {
            let refusal = guard(SafetyRecord::default()).sign(request).err();
            let groundless = SigningRefusal::Groundless { round: round(5) };
            assert_eq!(refusal, (!is_justified).then_some(groundless));
        }
    }
}

#[test]
fn nothing_is_signed_below_a_vote_and_no_vote_follows_giving_up() {
    let mut guard = guard(SafetyRecord::default());
    drop(guard.sign(new_view(5, 3)).unwrap());
    assert_refuses(&mut guard, vote(5, 1), SigningRefusal::Passed { round: round(5) });
    drop(guard.sign(vote(7, 1)).unwrap());
    for request in [proposal(6, 1), vote(6, 1), new_view(6, 6)] {
        assert_refuses(&mut guard, request, SigningRefusal::Passed { round: round(6) });
    }
}

#[test]
fn a_reserved_view_takes_one_proposal_with_no_sync_and_none_after_a_restart() {
    let mut running = guard(SafetyRecord::default());
    let subject =
        Subject::Vote { header: header(5, 1), phase: Phase::Prepare, reserves_next_view: true };
    let saved = running.sign(request(qc(4), subject)).unwrap().record.unwrap();
    assert_eq!(running.sign(proposal(6, 1)).unwrap().record, None);
    for mut guard in [running, guard(*saved)] {
        let refusal = SigningRefusal::AlreadySigned { round: round(6) };
        assert_refuses(&mut guard, proposal(6, 2), refusal);
    }
}
