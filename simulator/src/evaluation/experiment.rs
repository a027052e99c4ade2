//! One measured run, described and judged in the same way for both protocols.

use std::ops::Range;

use crate::network::{Conditions, NodeId};
use crate::prices::Prices;
use crate::timeline::{MILLISECOND, SECOND};

const BITS_PER_SECOND: u64 = 500_000_000;

/// The paper's first network.
pub(super) fn lan() -> Conditions {
    Conditions {
        bits_per_second: Some(BITS_PER_SECOND),
        messages_overtake: true,
        ..Conditions::steady(50 * MILLISECOND)
    }
}

/// North Virginia, Frankfurt and São Paulo.
pub(super) fn wan() -> Conditions {
    let delay_ms = [[1, 88, 140], [88, 1, 227], [140, 227, 1]];
    let delay_us = delay_ms.iter().map(|row| row.map(|ms| ms * MILLISECOND).to_vec()).collect();
    Conditions { delay_us, ..lan() }
}

/// Validator `v % validators` leads view `v`, and every block is full.
#[derive(Clone)]
pub(super) struct Experiment {
    pub(super) validators: usize,
    pub(super) block_bytes: u64,
    pub(super) conditions: Conditions,
    pub(super) prices: Prices,
    /// What HotStuff's primary pays to build a threshold signature.
    pub(super) interpolate_us: u64,
    pub(super) dead: Option<NodeId>,
    pub(super) forkers: Vec<NodeId>,
    /// The views whose blocks are measured.
    pub(super) views: Range<u64>,
}

/// What became of one proposal.
pub(super) struct Fate {
    pub(super) view: u64,
    pub(super) is_honest: bool,
    pub(super) proposed_us: u64,
    /// When its transactions were first proposed, which is earlier if a fork overrode them.
    pub(super) offered_us: u64,
    /// When each replica committed it.
    pub(super) committed_us: Vec<u64>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Measure {
    /// From a block's first proposal until f + 1 replicas have committed it; the mean.
    pub(super) latency_s: f64,
    pub(super) megabytes_per_s: f64,
    pub(super) committed: usize,
    pub(super) honest_committed: usize,
    pub(super) honest_lost: usize,
}

impl Experiment {
    pub(super) fn faulty(&self) -> usize {
        (self.validators - 1) / 3
    }

    /// Three times as long as a primary takes to send its block to all, and a second.
    pub(super) fn timeout_us(&self) -> u64 {
        3 * self.validators as u64 * self.block_bytes * 8 * SECOND / BITS_PER_SECOND + SECOND
    }

    /// Judges a run that went on until all live replicas had committed a block after `views`.
    pub(super) fn measure(&self, fates: &[Fate]) -> Measure {
        let start_us = |view| fates.iter().find(|f| f.view >= view).map_or(0, |f| f.proposed_us);
        let elapsed_us = start_us(self.views.end) - start_us(self.views.start);
        let (mut measure, mut waited_us) = (Measure::default(), 0);
        for fate in fates.iter().filter(|fate| self.views.contains(&fate.view)) {
            let mut times = fate.committed_us.clone();
            times.sort_unstable();
            let final_us = times.get(self.faulty());
            measure.committed += usize::from(final_us.is_some());
            match final_us {
                _ if !fate.is_honest => {}
                None => measure.honest_lost += 1,
                Some(final_us) => {
                    measure.honest_committed += 1;
                    waited_us += final_us - fate.offered_us;
                }
            }
        }
        let bytes = measure.committed as u64 * self.block_bytes;
        Measure {
            latency_s: waited_us as f64 / measure.honest_committed as f64 / SECOND as f64,
            megabytes_per_s: bytes as f64 / elapsed_us as f64,
            ..measure
        }
    }
}

/// Every third primary forks, so that each overrides two honest blocks.
pub(super) fn worst_order(forkers: usize) -> Vec<NodeId> {
    (1..=forkers).map(|turn| 3 * turn).collect()
}

#[cfg(test)]
mod tests {
    use super::super::{fast, hotstuff};
    use super::*;

    fn experiment(validators: usize, forkers: Vec<NodeId>, views: Range<u64>) -> Experiment {
        Experiment {
            validators,
            block_bytes: 0,
            conditions: Conditions::steady(50 * MILLISECOND),
            prices: Prices::default(),
            interpolate_us: 0,
            dead: None,
            forkers,
            views,
        }
    }

    #[test]
    fn fast_hotstuff_commits_in_five_message_delays_and_hotstuff_in_seven() {
        let mut experiment = experiment(7, Vec::new(), 5..25);
        // With these delays the backup QC would overtake the next proposal.
        experiment.conditions = Conditions::steady(10 * MILLISECOND);
        assert_eq!(fast::run(&experiment).unwrap().latency_s, 0.05);
        assert_eq!(hotstuff::run(&experiment).unwrap().latency_s, 0.07);
    }

    #[test]
    fn in_the_worst_order_hotstuff_keeps_one_honest_block_a_rotation_and_fast_hotstuff_all() {
        let experiment = experiment(13, worst_order(4), 1..40);
        let slow = hotstuff::run(&experiment).unwrap();
        assert_eq!((slow.committed, slow.honest_committed), (3 * 5, 3));
        let fast = fast::run(&experiment).unwrap();
        assert_eq!((fast.honest_committed, fast.honest_lost), (39 - 4, 0));
    }
}
