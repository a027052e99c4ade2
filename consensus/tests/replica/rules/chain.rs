use super::*;

fn judge(state: &ChainState, call: SystemCall, view: u64) -> Result<(), Invalid> {
    state.verify_system(&SystemTransaction::new(call), View(view))
}

#[test]
fn the_summary_follows_the_last_block() {
    let start = genesis(&[1; 4], Params::default());
    let body = Body { transactions: vec![Transaction::new("a")], ..Body::default() };
    let busy = start.commit(&unsigned(header(&start, 1, &body), body)).unwrap();
    let second = commit(&busy, 2, &[]);
    let last = header(&second, 4, &Body::default());
    let state = second.commit(&unsigned(last.clone(), Body::default())).unwrap();
    let tip = state.summary();
    assert_eq!((tip.block, state.height(), tip.view), (last.hash(), Height(3), View(4)));
    assert_eq!((tip.time_us, tip.executed.height, tip.last_busy), (30, Height(1), Height(1)));
    assert_eq!(tip.settled_height, Height(1), "a child of a later view settles nothing");
    assert_ne!(tip.hash(), second.summary().hash());
}

#[test]
fn a_block_commits_only_on_its_parent_and_a_seal_never() {
    let state = commit(&genesis(&[1; 4], Params::default()), 1, &[]);
    let refusal = |spoil: fn(&mut Header)| {
        let mut header = header(&state, 3, &Body::default());
        spoil(&mut header);
        state.commit(&unsigned(header, Body::default())).unwrap_err()
    };
    let unlinked = |height| Invalid::Unlinked { height: Height(height) };
    assert_eq!(refusal(|it| it.parent.ballot.block = Hash::default()), unlinked(2));
    assert_eq!(refusal(|it| it.parent.ballot.view = View(2)), unlinked(2));
    assert_eq!(refusal(|it| it.height = Height(3)), unlinked(3));
    assert_eq!(refusal(|it| it.epoch = 1), Invalid::Epoch { found: 1, expected: 0 });
    assert_eq!(refusal(|it| it.transition = Transition::Seal), Invalid::NotFinal);
}

#[test]
fn a_state_is_restored_only_with_its_own_epochs() {
    let start = genesis(&[1; 4], Params::default());
    let state = commit(&start, 1, &[change(start.epoch(), &SAME_FOUR)]);
    let (first, second) = (start.epoch(), state.epoch());
    assert_eq!((second.number(), state.summary().settled_height), (1, Height(1)));
    assert_eq!(state.previous_epoch().map(|epoch| epoch.id()), Some(first.id()));
    let restores = |epoch: &Arc<Epoch>, previous: Option<&Arc<Epoch>>| {
        ChainState::restore(state.summary().clone(), epoch.clone(), previous.cloned()).is_ok()
    };
    assert!(restores(second, Some(first)));
    assert!(!restores(second, None) && !restores(first, Some(first)));
}

#[test]
fn proof_is_good_from_shortly_before_its_view_until_it_expires() {
    for (ban_views, lead) in [(50, 50), (5000, 1024)] {
        let state = genesis(&[1; 4], Params { ban_views, evidence_views: 10, ..Params::default() });
        let (proof, round) = (ban(state.epoch(), 2, 2000), round(0, 2000));
        let verdicts =
            [1999 - lead, 2000 - lead, 2010, 2011].map(|view| judge(&state, proof.clone(), view));
        let (early, old) = (Invalid::EvidenceTooEarly { round }, Invalid::EvidenceTooOld { round });
        assert_eq!(verdicts, [Err(early), Ok(()), Ok(()), Err(old)]);
    }
}

#[test]
fn proof_is_good_in_its_own_epoch_and_the_next() {
    let first = genesis(&[1; 4], Params { evidence_views: 10, ..Params::default() });
    let second = commit(&first, 5, &[change(first.epoch(), &SAME_FOUR)]);
    let third = commit(&second, 6, &[change(second.epoch(), &SAME_FOUR)]);
    // The seals' views run on past the change, and count from it.
    let (proof, too_old) =
        (ban(first.epoch(), 2, 9), Invalid::EvidenceTooOld { round: round(0, 9) });
    assert_eq!(judge(&second, proof.clone(), 15), Ok(()));
    assert_eq!(judge(&second, proof.clone(), 16), Err(too_old.clone()));
    assert_eq!(judge(&third, proof, 7), Err(too_old));
    let early = judge(&first, ban(second.epoch(), 2, 6), 6);
    assert_eq!(early, Err(Invalid::EvidenceTooEarly { round: round(1, 6) }));
}

#[test]
fn a_conviction_answers_for_earlier_offences_and_a_ban_for_all() {
    let start = genesis(&[1; 4], Params { ban_views: 10, ..Params::default() });
    let (epoch, answered) = (start.epoch(), Err(Invalid::AlreadyBanned { name: "node2".into() }));
    for (offence, through) in [(3, 5), (8, 8)] {
        let state = commit(&start, 5, &[ban(epoch, 2, offence)]);
        assert_eq!(judge(&state, ban(epoch, 2, through), 15), answered);
        assert_eq!(judge(&state, ban(epoch, 2, through + 1), 14), answered);
        assert_eq!(judge(&state, ban(epoch, 2, through + 1), 15), Ok(()));
        assert_eq!(judge(&state, ban(epoch, 1, offence), 6), Ok(()));
    }
}

#[test]
fn a_change_is_good_for_the_next_epoch_only_and_with_its_signatures() {
    let start = genesis(&[1; 4], Params::default());
    let call = change(start.epoch(), &SAME_FOUR);
    assert_eq!(judge(&start, call.clone(), 1), Ok(()));
    let state = commit(&start, 1, std::slice::from_ref(&call));
    assert_eq!(judge(&state, call.clone(), 2), Err(Invalid::Epoch { found: 1, expected: 2 }));
    let SystemCall::Change(mut edited) = call else { unreachable!() };
    edited.next.validators[0].weight = 9;
    let verdict = judge(&start, SystemCall::Change(edited), 1);
    assert_eq!(verdict, Err(Invalid::Signature { what: "approval" }));
}
