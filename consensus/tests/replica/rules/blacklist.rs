use super::*;

/// One miss suspends for 8 views, and repeats stretch that to 20.
fn strict() -> Params {
    let (suspension_views, max_suspension_views) = (8, 20);
    Params { suspend_after_misses: 1, suspension_views, max_suspension_views, ..Params::default() }
}

/// Each listed validator's number, and until which view, oldest first.
fn listed(state: &ChainState) -> Vec<(usize, u64)> {
    let listings = state.summary().blacklist.listings(state.summary().view);
    listings.map(|one| (one.validator[4..].parse().unwrap(), one.until_view.0)).collect()
}

/// Commits a block in each view through `last`.
fn run_through(state: ChainState, last: u64) -> ChainState {
    (state.summary().view.0 + 1..=last).fold(state, |state, view| commit(&state, view, &[]))
}

/// Commits a block in each view before the next turn of `absent`, and in the one after it.
fn miss(mut state: ChainState, absent: ValidatorIndex) -> ChainState {
    for _ in 0..100 {
        let next = state.summary().view + 1;
        if state.primary(next) == absent {
            return commit(&state, next.0 + 1, &[]);
        }
        state = commit(&state, next.0, &[]);
    }
    panic!("validator {absent} never has a turn");
}

fn banned(state: &ChainState, offender: ValidatorIndex) -> ChainState {
    let view = state.summary().view.0 + 1;
    commit(state, view, &[ban(state.epoch(), offender, view)])
}

fn changed(state: &ChainState, members: &[(usize, u64)]) -> ChainState {
    commit(state, state.summary().view.0 + 1, &[change(state.epoch(), members)])
}

#[test]
fn a_ban_takes_turns_away_from_when_it_settles_until_it_ends() {
    let state = banned(&genesis(&[1; 4], Params { ban_views: 10, ..Params::default() }), 2);
    let listing = state.summary().blacklist.listings(View(10)).next().unwrap();
    assert!(listing.is_ban() && (listing.since_height, listing.since_view) == (Height(1), View(1)));
    assert_eq!(state.summary().blacklist.listings(View(11)).count(), 0);
    assert_eq!(state.primary(View(2)), 2, "no QC has yet committed the ban");
    let state = commit(&state, 2, &[]);
    assert_eq!([8, 9, 10, 11, 14].map(|view| state.primary(View(view))), [3, 0, 1, 3, 2]);

    // The state root covers the list, so it matters in which block an entry leaves it.
    let stored =
        |last| run_through(state.clone(), last).summary().blacklist.listings(View(0)).count();
    assert_eq!([10, 11].map(stored), [1, 0]);
}

#[test]
fn misses_suspend_only_with_no_block_between_them() {
    let start = genesis(&[1; 4], Params { suspend_after_misses: 2, ..strict() });
    let once = miss(start, 2);
    assert_eq!(listed(&once), []);
    assert_eq!(listed(&miss(run_through(once.clone(), 6), 2)), []);
    let twice = miss(once, 2);
    assert_eq!(listed(&twice), [(2, 15)]);
    let listing = twice.summary().blacklist.listings(View(7)).next().unwrap();
    assert!(!listing.is_ban() && listing.cause == Cause::Suspended { misses: 2 });
    let proof = SystemTransaction::new(ban(twice.epoch(), 2, 7));
    assert_eq!(twice.verify_system(&proof, View(8)), Ok(()), "a suspension is no shield");
}

#[test]
fn a_suspension_doubles_up_to_its_limit_if_it_is_soon_repeated() {
    let length = |state: &ChainState| listed(state)[0].1 - state.summary().view.0;
    let mut state = genesis(&[1; 4], strict());
    for views in [8, 16, 20] {
        state = miss(state, 2);
        assert_eq!(length(&state), views);
        state = run_through(state.clone(), listed(&state)[0].1);
    }
    // The first suspension ends in view 11, and the next begins 20 views later.
    for (max_suspension_views, views) in [(21, 16), (20, 8)] {
        let first = miss(genesis(&[1; 4], Params { max_suspension_views, ..strict() }), 2);
        assert_eq!(length(&miss(run_through(first, 29), 2)), views);
    }
}

#[test]
fn a_miss_does_not_count_against_one_who_is_listed() {
    let state = banned(&genesis(&[1; 4], strict()), 2);
    assert_eq!(listed(&commit(&state, 3, &[])), listed(&state));
}

#[test]
fn nobody_is_blamed_for_a_gap_of_a_third_of_the_weight_or_a_very_long_one() {
    for (validators, blamed) in [(6, 0), (7, 2)] {
        let state = commit(&genesis(&vec![1; validators], strict()), 3, &[]);
        assert_eq!(listed(&state).len(), blamed);
    }

    #[derive(Debug)]
    struct AlwaysFirst;
    impl Schedule for AlwaysFirst {
        fn pick(&self, _: &Hash, _: View, candidates: &[(u16, u64)]) -> ValidatorIndex {
            candidates[0].0
        }
    }
    let (schedule, scheme) = (Arc::new(AlwaysFirst), Arc::new(crypto::Bls));
    let spec = Spec::simulated(Hash::default(), Protocol::Pipelined, schedule, scheme);
    let validators = (0..4).map(|index| validator(index, 1)).collect();
    let start = ChainState::genesis(Epoch::first(spec, validators, strict()).unwrap().into(), 0);
    assert_eq!([256, 257].map(|view| listed(&commit(&start, view, &[])).len()), [1, 0]);
}

#[test]
fn the_oldest_suspension_makes_room_and_a_ban_yields_only_to_a_ban() {
    let numbers = |state: &ChainState| listed(state).iter().map(|one| one.0).collect::<Vec<_>>();
    let long = Params { suspension_views: 999, max_suspension_views: 999, ..strict() };
    let state = miss(banned(&genesis(&[1; 7], long.clone()), 6), 3);
    assert_eq!(numbers(&state), [6, 3]);
    let state = miss(state, 1);
    assert_eq!(numbers(&state), [6, 1]);
    assert_eq!(numbers(&banned(&state, 1)), [6, 1], "a ban replaces its own suspension");
    let state = banned(&state, 2);
    assert_eq!(numbers(&state), [6, 2]);
    assert_eq!(numbers(&miss(state.clone(), 4)), [6, 2]);
    assert_eq!(numbers(&banned(&state, 4)), [2, 4]);

    let heavy = banned(&banned(&genesis(&[2, 1, 1, 2], long), 1), 0);
    assert_eq!(numbers(&heavy), [1], "a third of the weight is never listed");
}

#[test]
fn a_ban_outlasts_its_validators_place_in_the_set_and_a_suspension_does_not() {
    let (start, without_2) = (genesis(&[1; 4], strict()), [(0, 1), (1, 1), (3, 1), (4, 1)]);
    let suspended = miss(start.clone(), 2);
    assert_eq!(listed(&changed(&suspended, &SAME_FOUR)), listed(&suspended));
    assert_eq!(listed(&changed(&suspended, &without_2)), []);

    let state = banned(&start, 2);
    let gone = changed(&state, &without_2);
    assert_eq!(listed(&changed(&gone, &SAME_FOUR)), listed(&state));
    // It weighs nothing now, so pushing it out would make no room.
    let crowded = banned(&banned(&gone, 0), 1);
    assert_eq!(listed(&crowded).iter().map(|one| one.0).collect::<Vec<_>>(), [2, 1]);
    assert_eq!(listed(&changed(&state, &[(0, 1), (1, 1), (2, 1)])), [], "it would weigh a third");
}

#[test]
fn a_validator_is_remembered_for_one_epoch_after_it_leaves() {
    let start = genesis(&[1; 4], Params { suspend_after_misses: 2, ..strict() });
    let without_2 = [(0, 1), (1, 1), (3, 1), (4, 1)];
    let gone = changed(&miss(start, 2), &without_2);
    assert_eq!(listed(&miss(changed(&gone, &SAME_FOUR), 2)).len(), 1);
    let long_gone = changed(&gone, &without_2);
    assert_eq!(listed(&miss(changed(&long_gone, &SAME_FOUR), 2)), []);
}
