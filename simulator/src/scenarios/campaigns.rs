//! The generated scenarios must be able to find what they are there to find.

use fhs_consensus::Rule;

use crate::campaign::Campaign;
use crate::checker::Violation;
use crate::faults::{self, Options};

/// How many of the first random schedules for four validators fork without `rule`.
fn forks_without(rule: Rule, scenarios: u32) -> u64 {
    let campaign = Campaign { scenarios, switched_off: Some(rule), ..Campaign::default() };
    let report = campaign.run("faults", |base| {
        let mut outcome = faults::run(&Options { validators: Some(4) }, base);
        outcome.violations.retain(|found| matches!(found, Violation::Fork { .. }));
        outcome
    });
    println!("without {rule:?}, {} of {scenarios} schedules fork", report.violations);
    report.violations
}

#[test]
fn random_schedules_find_the_fork_under_a_weaker_commit_rule() {
    assert!(forks_without(Rule::ConsecutiveCommit, 300) > 0);
}

#[test]
#[ignore = "takes minutes; part of `make simulate-long`"]
fn random_schedules_find_a_fork_without_any_one_safety_rule() {
    use Rule::{DurableHighQc, FreshAggQc, NoVoteAfterGivingUp, SignedClaims};
    let rules = [FreshAggQc, SignedClaims, NoVoteAfterGivingUp, DurableHighQc];
    assert!(!rules.map(|rule| forks_without(rule, 20_000)).contains(&0));
}
