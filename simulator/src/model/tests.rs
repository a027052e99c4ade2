//! What the search finds, and whether the real replica is what the model says.

use clap::ValueEnum;
use fhs_consensus::Protocol;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::replay::{self, Replay};
use super::rules::{Act, Harm, Rule, Rules, Step};
use super::search::{MOST_VIEWS, Order, search};
use crate::Random;
use crate::keys::Signatures;

const PROTOCOLS: [Protocol; 2] = [Protocol::Pipelined, Protocol::Basic];

fn has_forked(replay: &Replay) -> bool {
    let chains = replay.committed_chains();
    chains.iter().any(|a| chains.iter().any(|b| !a.starts_with(b) && !b.starts_with(a)))
}

/// A refused step may have taught the replica a QC that the model knows nothing of, so a crash follows.
fn attempt_or_crash(replay: &mut Replay, step: Step) -> bool {
    let is_taken = replay.attempt(step);
    if !is_taken {
        replay.attempt(Step { act: Act::Crash, ..step });
    }
    is_taken
}

#[test]
fn the_model_has_no_fork_in_any_number_of_views() {
    for protocol in PROTOCOLS {
        let outcome =
            search(Rules { protocol, without: None }, Order::ByView, MOST_VIEWS, Harm::Rival);
        assert_eq!(outcome.found, None);
        assert!(outcome.is_unbounded);
    }
}

#[test]
fn a_search_that_its_bound_cuts_short_says_so() {
    let rules = Rules { protocol: Protocol::Pipelined, without: Some(Rule::FreshAggQc) };
    for order in [Order::ByView, Order::Interleaved] {
        let outcome = search(rules, order, 2, Harm::Rival);
        assert!(outcome.found.is_none() && !outcome.is_unbounded);
    }
}

#[test]
fn without_any_one_rule_the_model_finds_a_fork_that_real_replicas_make_too() {
    for protocol in PROTOCOLS {
        for &rule in Rule::value_variants() {
            println!("{protocol:?} without {rule:?}");
            let rules = Rules { protocol, without: Some(rule) };
            let (_, trace) = search(rules, Order::ByView, 4, Harm::Fork).found.unwrap();
            let mut replay = Replay::new(rules, Signatures::Bls);
            for &step in &trace {
                // A replica that has committed the other branch refuses, until a crash loses that.
                let is_taken = attempt_or_crash(&mut replay, step) || replay.attempt(step);
                assert!(is_taken, "it is not so that {step}");
            }
            assert!(has_forked(&replay));

            let mut replay = Replay::new(Rules { without: None, ..rules }, Signatures::Bls);
            trace.iter().all(|&step| replay.attempt(step));
            assert!(!has_forked(&replay));
        }
    }
}

#[test]
fn real_replicas_take_every_step_that_the_model_allows_and_no_other() {
    let (mut taken, mut refused, mut commits) = (0, 0, 0);
    for seed in 0..400 {
        println!("seed {seed}");
        let mut random = Random::seed_from_u64(seed);
        let rules = Rules { protocol: PROTOCOLS[seed as usize % 2], without: None };
        let mut replay = Replay::new(rules, Signatures::StandIn);
        for _ in 0..80 {
            let state = &replay.state;
            let open = (1..=replay::MOST_VIEWS).rfind(|&view| rules.entry(state, view).is_some());
            // Two steps in three are allowed ones, or few runs would get past the first views.
            let is_allowed = random.random_ratio(2, 3);
            let mut steps = rules.steps(state, 1..=replay::MOST_VIEWS.min(open.unwrap() + 1));
            steps.retain(|&step| rules.after(state, step).is_some() == is_allowed);
            let weight = |step: &Step| match step.act {
                Act::Vote { view, block } => 2 + 30 * u32::from(state.tally(view).votes_for(block)),
                Act::Precommit { .. } => 10,
                _ => 2,
            };
            let step = *steps.choose_weighted(&mut random, weight).unwrap();
            assert_eq!(attempt_or_crash(&mut replay, step), is_allowed, "{step}");
            *(if is_allowed { &mut taken } else { &mut refused }) += 1;
        }
        assert!(!has_forked(&replay));
        commits += rules.commits(&replay.state).filter(|&view| view > 0).count();
    }
    println!("{taken} steps taken, {refused} refused, {commits} commits");
    assert!(commits > 400, "the runs hardly get anywhere");
}
