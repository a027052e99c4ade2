//! Describing a validator set: who is in it, and what it can withstand.

use std::fmt;

use fhs_consensus::{Epoch, Validator};

use crate::output;

/// One line for each validator, under a header.
pub(crate) fn table(validators: &[Validator]) -> String {
    let header = ["validator", "weight", "address", "proposal key"].map(String::from);
    let row = |it: &Validator| {
        [it.name.clone(), it.weight.to_string(), it.address.clone(), it.proposal_key.to_string()]
    };
    output::table([header].into_iter().chain(validators.iter().map(row)))
}

/// How many validators may fail while the chain stays both safe and live.
pub(crate) struct Tolerance {
    /// Of any validators, so of the heaviest.
    pub(crate) failures: usize,
    pub(crate) weight: u64,
    total_weight: u64,
    /// The validators whose failure alone stops the chain.
    essential: Vec<String>,
}

impl Tolerance {
    pub(crate) fn of(epoch: &Epoch) -> Self {
        let weight = epoch.total_weight() - epoch.quorum();
        let mut weights: Vec<_> = epoch.validators().iter().map(|it| it.weight).collect();
        weights.sort_unstable();
        let lost = weights.iter().rev().scan(0, |lost, weight| {
            *lost += weight;
            Some(*lost)
        });
        let essential = epoch.validators().iter().filter(|it| it.weight > weight);
        Self {
            failures: lost.take_while(|&lost| lost <= weight).count(),
            weight,
            total_weight: epoch.total_weight(),
            essential: essential.map(|it| it.name.clone()).collect(),
        }
    }
}

impl fmt::Display for Tolerance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { failures, weight, total_weight, essential } = self;
        match failures {
            0 => write!(f, "0 failures: the chain stops without {}", essential.join(" or ")),
            1 => write!(f, "1 failure (up to weight {weight} of {total_weight})"),
            _ => write!(f, "{failures} failures (up to weight {weight} of {total_weight})"),
        }
    }
}
