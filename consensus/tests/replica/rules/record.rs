//! The safety record against its mark, and what the guard makes of it.

use super::*;

fn voted_in(sequence: u64, view: u64) -> SafetyRecord {
    let voted = Some((round(0, view), Phase::Prepare));
    SafetyRecord { sequence, voted, ..SafetyRecord::default() }
}

#[test]
fn a_record_is_silenced_only_by_a_mark_that_is_ahead_of_it() {
    let record = voted_in(7, 5);
    assert_eq!(record.mark(), Mark { sequence: 7, signed: round(0, 5) });
    let against = |sequence, view| {
        let after = record.clone().reconciled(Mark { sequence, signed: round(0, view) });
        (after.sequence, after.silent_through.map(|round| round.view.0))
    };
    assert_eq!([against(7, 5), against(6, 4)], [(7, None); 2]);
    assert_eq!([against(8, 4), against(6, 9)], [(8, Some(5)), (7, Some(9))]);
}

fn held(index: usize) -> GuardedKeys {
    vec![keys(index) as crypto::SharedSigner].into()
}

/// What validator 0's guard answers when it is asked to give up on view 7 with `claim`.
fn give_up(record: SafetyRecord, claim: u64) -> Result<NewView, SigningRefusal> {
    let epoch = epoch_of(Protocol::Basic, &[1; 4], Params::default());
    let request = SigningRequest {
        key: epoch.validators()[0].vote_key,
        high_qc: qc(&epoch, ballot(round(0, claim), "a"), &QUORUM),
        entry: Some(agg_qc(&epoch, 6, [0; 3])),
        subject: Subject::NewView { view: View(7), committed: Height(0) },
    };
    match Guard::new(epoch.spec().clone(), held(0), record).sign(request)?.signed {
        Signed::NewView(sent) => Ok(*sent),
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_silent_guard_signs_again_on_a_qc_above_its_mark() {
    let wiped = || SafetyRecord::default().reconciled(voted_in(7, 5).mark());
    assert_eq!(give_up(wiped(), 5), Err(SigningRefusal::Silent { through: round(0, 5) }));
    assert!(give_up(wiped(), 6).is_ok());
}

#[test]
fn a_proposal_closes_earlier_epochs_but_not_earlier_views() {
    let after = |round| give_up(SafetyRecord { proposed: Some(round), ..<_>::default() }, 5).err();
    assert_eq!(after(round(0, 8)), None);
    assert_eq!(after(round(1, 1)), Some(SigningRefusal::Passed { round: round(0, 7) }));
}

#[test]
fn a_newview_carries_its_entry_unless_its_qc_shows_that_the_view_began() {
    let has_entry = |claim| give_up(SafetyRecord::default(), claim).unwrap().entry.is_some();
    assert_eq!([6, 7].map(has_entry), [true, false]);
}

#[test]
fn a_guard_holds_a_validator_only_with_both_of_its_keys() {
    let spec = Spec::new(Hash::default(), Protocol::Basic, Rotation::RoundRobin);
    let (first, second) = (validator(0, 1), validator(1, 1));
    let mixed = Validator { vote_key: second.vote_key, ..first.clone() };
    let mut guard = Guard::new(spec, held(0), SafetyRecord::default());
    assert_eq!([&first, &second, &mixed].map(|one| guard.holds(one)), [true, false, false]);
    guard.set_keys(held(1));
    assert_eq!([&first, &second].map(|one| guard.holds(one)), [false, true]);
}
