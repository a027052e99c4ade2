//! Which heights are wanted, asked for and in hand, during one catch-up.

use std::collections::VecDeque;

use fhs_consensus::{Height, NetworkKey};
use tokio::time::Instant;

/// Ranges that are asked for or in hand at once. This bounds a catch-up's memory.
const WINDOW_RANGES: usize = 8;

/// Short answers split ranges. Those that are pushed beyond this are forgotten.
const MAX_RANGES: usize = WINDOW_RANGES + 4;

/// A run of heights, and `T` once its blocks are in hand.
pub(super) struct Slot<T> {
    pub(super) from: Height,
    pub(super) count: u64,
    /// Who has yet to answer, and since when.
    pub(super) asked: Vec<(NetworkKey, Instant)>,
    pub(super) answer: Option<T>,
}

impl<T> Slot<T> {
    fn new(from: Height, count: u64) -> Self {
        Self { from, count, asked: Vec::new(), answer: None }
    }
}

/// Consecutive slots, from the first height that has not been taken out.
pub(super) struct Plan<T> {
    next: Height,
    slots: VecDeque<Slot<T>>,
}

impl<T> Plan<T> {
    pub(super) fn new(next: Height) -> Self {
        Self { next, slots: VecDeque::new() }
    }

    /// The first height that has not been taken out.
    pub(super) fn next(&self) -> Height {
        self.next
    }

    /// Adds slots of up to `span` blocks while there is room. `best_claim` gives the newest block
    /// of any peer that holds a height.
    pub(super) fn extend(&mut self, span: u64, best_claim: impl Fn(Height) -> Option<Height>) {
        while self.slots.len() < WINDOW_RANGES {
            let from = self.slots.back().map_or(self.next, |last| last.from + last.count);
            let Some(newest) = best_claim(from) else { return };
            self.slots.push_back(Slot::new(from, span.min(newest.since(from).saturating_add(1))));
        }
    }

    /// The slots that may be asked for, oldest first.
    pub(super) fn window(&mut self) -> impl Iterator<Item = &mut Slot<T>> {
        self.slots.iter_mut().take(WINDOW_RANGES)
    }

    /// Notes that `peer` has answered for `from`, with so many blocks or with nothing.
    pub(super) fn settle(&mut self, peer: NetworkKey, from: Height, answer: Option<(u64, T)>) {
        let Some(position) = self.slots.iter().position(|slot| slot.from == from) else { return };
        let slot = &mut self.slots[position];
        slot.asked.retain(|(asked, _)| *asked != peer);
        let Some((count, answer)) = answer.filter(|_| slot.answer.is_none()) else { return };
        slot.answer = Some(answer);
        let planned = std::mem::replace(&mut slot.count, count);
        if count < planned {
            self.slots.insert(position + 1, Slot::new(from + count, planned - count));
        }
        // An answer for a slot that was forgotten, and planned again smaller, overlaps the next.
        self.slots.truncate(if count > planned { position + 1 } else { MAX_RANGES });
    }

    /// Takes out the oldest range, if it is in hand.
    pub(super) fn take(&mut self) -> Option<T> {
        let slot = self.slots.pop_front_if(|slot| slot.answer.is_some())?;
        self.next = slot.from + slot.count;
        slot.answer
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn every_height_comes_out_once_and_in_order_whatever_the_answers() {
        const LAST: Height = Height(2000);
        for seed in 0..50 {
            let mut random = StdRng::seed_from_u64(seed);
            let (mut plan, mut expected) = (Plan::new(Height(1)), Height(1));
            while expected <= LAST {
                plan.extend(random.random_range(1..40), |from| (from <= LAST).then_some(LAST));
                let starts: Vec<_> = plan.window().map(|slot| slot.from).collect();
                let from = *starts.choose(&mut random).unwrap();
                let count = random.random_range(1..50).min(LAST.since(from) + 1);
                let answer = random.random_bool(0.8).then_some((count, (from, count)));
                plan.settle(NetworkKey::default(), from, answer);
                assert!(plan.slots.len() <= MAX_RANGES, "seed {seed}");
                while let Some((from, count)) = plan.take() {
                    assert_eq!(from, expected, "seed {seed}");
                    expected = from + count;
                }
            }
            assert_eq!(plan.next(), LAST + 1, "seed {seed}");
        }
    }
}
