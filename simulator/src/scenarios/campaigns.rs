//! The generated scenarios must be able to find what they are there to find: with any one rule
//! switched off, a campaign that knows nothing of that finds the harm.

use fhs_consensus::Rule;

use crate::campaign::{Campaign, Outcome};
use crate::checker::Violation;
use crate::setup::Setup;
use crate::{attacks, faults, hunt};

/// Scenarios are run a few at a time, until one shows the harm.
const BATCH: u32 = 10;
const MOST_SCENARIOS: u32 = 2_000;

#[track_caller]
fn assert_finds(
    rule: Rule,
    scenario: impl Fn(Setup) -> Outcome + Sync,
    harm: fn(&Violation) -> bool,
) {
    let failure = (0..MOST_SCENARIOS).step_by(BATCH as usize).find_map(|first| {
        let campaign =
            Campaign { first, scenarios: BATCH, switched_off: Some(rule), ..Campaign::default() };
        let report = campaign.run("", |base| {
            let mut outcome = scenario(base);
            outcome.violations.retain(harm);
            outcome
        });
        report.failures.into_iter().next()
    });
    let failure = failure.unwrap_or_else(|| panic!("no harm was found without {rule:?}"));
    println!("without {rule:?}, scenario {}: {}", failure.scenario, failure.violation);
}

fn is_fork(violation: &Violation) -> bool {
    matches!(violation, Violation::Fork { .. })
}

fn attack(base: Setup) -> Outcome {
    attacks::run(&attacks::Options::default(), base)
}

#[test]
fn the_hunt_finds_a_fork_without_any_one_safety_rule() {
    use Rule::{DurableHighQc, FreshAggQc, NoVoteAfterGivingUp, SignedClaims};
    for rule in [FreshAggQc, SignedClaims, NoVoteAfterGivingUp, DurableHighQc] {
        assert_finds(rule, hunt::run, is_fork);
    }
}

#[test]
fn random_schedules_find_the_fork_under_a_weaker_commit_rule() {
    let options = faults::Options { validators: Some(4) };
    assert_finds(Rule::ConsecutiveCommit, |base| faults::run(&options, base), is_fork);
}

#[test]
fn the_attacks_frame_an_honest_primary_without_any_one_rule_that_shields_it() {
    for rule in [Rule::BackupQc, Rule::InformedPrimary, Rule::InheritedTime] {
        assert_finds(rule, attack, |found| matches!(found, Violation::Blamed { .. }));
    }
}

#[test]
fn the_attacks_go_unpunished_if_the_first_proof_keeps_its_place() {
    assert_finds(Rule::BetterProof, attack, |found| matches!(found, Violation::Unpunished { .. }));
}

#[test]
fn the_attacks_slow_the_chain_if_peers_can_cause_any_amount_of_checking() {
    let is_slowed =
        |found: &Violation| matches!(found, Violation::Slowed { .. } | Violation::Stalled { .. });
    // A false certificate costs a pairing for each validator, so a small set can bear them.
    let large = attacks::Options { validators: Some(16), ..attacks::Options::default() };
    assert_finds(Rule::BoundedChecking, |base| attacks::run(&large, base), is_slowed);
}
