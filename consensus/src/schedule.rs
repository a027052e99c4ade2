//! Whose turn a view is.

use std::fmt::Debug;

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

use crate::{Hash, ValidatorIndex, View};

/// Picks primaries. Chains use a [`Rotation`]; a simulator may script its own.
pub trait Schedule: Debug + Send + Sync {
    /// The primary of `view` among `candidates`, which are indices with weights and never empty.
    fn pick(&self, seed: &Hash, view: View, candidates: &[(ValidatorIndex, u64)])
    -> ValidatorIndex;
}

/// The order in which validators lead. In both, turns are proportional to weight.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    BorshSerialize,
    BorshDeserialize,
    Serialize,
    Deserialize,
)]
#[serde(rename_all = "snake_case")]
pub enum Rotation {
    /// A fixed cycle.
    #[default]
    RoundRobin,
    /// A draw for each view, seeded by the genesis hash, which no proposer can influence.
    Random,
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

/// A step that visits each of `total` slots once a cycle. Being near the golden section, it
/// spreads a heavy validator's turns out instead of running them together.
fn spreading_stride(total: u64) -> u64 {
    let golden = (u128::from(total) * 618_033_988_750 / 1_000_000_000_000) as u64;
    (golden.max(1)..total).find(|&stride| gcd(stride, total) == 1).unwrap_or(1)
}

impl Schedule for Rotation {
    fn pick(
        &self,
        seed: &Hash,
        view: View,
        candidates: &[(ValidatorIndex, u64)],
    ) -> ValidatorIndex {
        let unit = candidates.iter().fold(0, |unit, &(_, weight)| gcd(unit, weight));
        let total: u64 = candidates.iter().map(|&(_, weight)| weight / unit).sum();
        let draw = match self {
            Self::RoundRobin if total == candidates.len() as u64 => u128::from(view.0),
            Self::RoundRobin => u128::from(view.0) * u128::from(spreading_stride(total)),
            Self::Random => {
                let hash = Hash::tagged("fhs/v1/primary", &(seed, view));
                hash.0[..16].iter().fold(0, |draw, &byte| draw << 8 | u128::from(byte))
            }
        };
        let slot = (draw % u128::from(total)) as u64;
        let mut reached = 0;
        let owner = candidates.iter().find(|&&(_, weight)| {
            reached += weight / unit;
            slot < reached
        });
        owner.expect("the slot is below the total").0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn turns(rotation: Rotation, weights: &[u64], views: u64) -> Vec<ValidatorIndex> {
        let candidates: Vec<_> = (0..).zip(weights.iter().copied()).collect();
        (0..views).map(|view| rotation.pick(&Hash::default(), View(view), &candidates)).collect()
    }

    fn counts(turns: &[ValidatorIndex]) -> Vec<usize> {
        (0..4).map(|index| turns.iter().filter(|&&turn| turn == index).count()).collect()
    }

    #[test]
    fn equal_weights_take_turns_in_order() {
        assert_eq!(turns(Rotation::RoundRobin, &[7, 7, 7], 7), [0, 1, 2, 0, 1, 2, 0]);
    }

    #[test]
    fn turns_follow_weight() {
        assert_eq!(counts(&turns(Rotation::RoundRobin, &[3, 1, 3, 1], 80)), [30, 10, 30, 10]);
        let drawn = counts(&turns(Rotation::Random, &[3, 1, 3, 1], 8000));
        for (count, expected) in drawn.into_iter().zip([3000, 1000, 3000, 1000]) {
            assert!(count.abs_diff(expected) < 150, "{count} turns for {expected}");
        }
    }

    #[test]
    fn large_weights_do_not_make_long_runs() {
        let turns = turns(Rotation::RoundRobin, &[1_000_001, 1_000_000, 999_999, 5], 1000);
        assert!(turns.windows(2).all(|pair| pair[0] != pair[1]));
    }
}
