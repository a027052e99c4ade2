//! Which primaries are slow, or leave transactions out. Neither can be proved, so neither leads to
//! a listing: each node judges by what it has seen itself, and tells its operator.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use fhs_consensus::{Epoch, ValidatorIndex};
use prometheus::{GaugeVec, IntCounterVec, IntGaugeVec};

use super::registrar::Registrar;

/// A primary is slow if half as many of its last turns were.
const JUDGED_TURNS: usize = 8;

/// A slow turn takes twice as long as is usual, and is longer by this share of the timeout.
const SLOW_TIMEOUT_DIVISOR: u32 = 10;

/// A block that left something out counts for half as much after this long.
const OMISSION_HALF_LIFE: Duration = Duration::from_secs(300);

/// A primary is named once its omissions count for this much, and for this many times the usual.
/// One or two can be bad luck, and an overloaded network makes all primaries miss some.
const LEAST_OMISSIONS: f64 = 2.5;
const TIMES_USUAL_OMISSIONS: f64 = 4.0;

/// The validators that this node finds fault with as primaries, by name.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Complaints {
    /// Those whose views take much longer than the others'.
    pub slow: Vec<String>,
    /// Those whose blocks leave out transactions that they were known to hold.
    pub omitting: Vec<String>,
}

#[derive(Default)]
struct Conduct {
    /// How long its last turns took, oldest first.
    turns: VecDeque<Duration>,
    /// What its omissions counted for at the last one, and when that was.
    omissions: Option<(f64, Instant)>,
}

impl Conduct {
    fn usual_turn(&self) -> Option<Duration> {
        lower_median(self.turns.iter().copied().collect(), Duration::cmp)
    }

    fn omissions(&self, now: Instant) -> f64 {
        self.omissions.map_or(0.0, |(count, then)| {
            count * 0.5_f64.powf(now.duration_since(then).div_duration_f64(OMISSION_HALF_LIFE))
        })
    }
}

pub(super) struct Primaries {
    epoch: Option<Arc<Epoch>>,
    records: BTreeMap<String, Conduct>,
    turn: GaugeVec,
    slow: IntGaugeVec,
    omitting: IntGaugeVec,
    omitted: IntCounterVec,
}

impl Primaries {
    pub(super) fn new(registrar: &Registrar) -> Self {
        let labels = &["validator"];
        Self {
            epoch: None,
            records: BTreeMap::new(),
            turn: registrar.floats(
                "fhs_validator_turn_seconds",
                "The median length of the validator's last turns as primary; 0 if unknown.",
                labels,
            ),
            slow: registrar.gauges(
                "fhs_validator_slow",
                "1 while the validator's turns as primary take much longer than the others'.",
                labels,
            ),
            omitting: registrar.gauges(
                "fhs_validator_omitting",
                "1 while the validator's blocks keep leaving out transactions that it holds.",
                labels,
            ),
            omitted: registrar.counters(
                "fhs_validator_omitted_transactions_total",
                "Transactions that the validator held and left out of a block that had room.",
                labels,
            ),
        }
    }

    /// Keeps a record for each of `epoch`'s validators, and for no others.
    pub(super) fn follow(&mut self, epoch: &Arc<Epoch>) {
        if self.epoch.replace(epoch.clone()).is_some_and(|last| Arc::ptr_eq(&last, epoch)) {
            return;
        }
        let mut leaving = std::mem::take(&mut self.records);
        for name in epoch.validators().iter().map(|validator| &validator.name) {
            self.records.insert(name.clone(), leaving.remove(name).unwrap_or_default());
            self.omitted.with_label_values(&[name]);
        }
        // A gauge that was never scraped has no series to remove, so errors mean nothing here.
        for name in leaving.keys() {
            self.turn.remove_label_values(&[name]).ok();
            self.slow.remove_label_values(&[name]).ok();
            self.omitting.remove_label_values(&[name]).ok();
            self.omitted.remove_label_values(&[name]).ok();
        }
    }

    pub(super) fn observe_turn(&mut self, primary: ValidatorIndex, took: Duration) {
        let validator = self.epoch.as_ref().and_then(|epoch| epoch.validator(primary).ok());
        if let Some(record) = validator.and_then(|validator| self.records.get_mut(&validator.name))
        {
            if record.turns.len() == JUDGED_TURNS {
                record.turns.pop_front();
            }
            record.turns.push_back(took);
        }
    }

    pub(super) fn observe_omissions(&mut self, author: ValidatorIndex, count: u64, now: Instant) {
        let validator = self.epoch.as_ref().and_then(|epoch| epoch.validator(author).ok());
        if let Some(name) = validator.filter(|_| count > 0).map(|validator| &validator.name)
            && let Some(record) = self.records.get_mut(name)
        {
            record.omissions = Some((record.omissions(now) + 1.0, now));
            self.omitted.with_label_values(&[name]).inc_by(count);
        }
    }

    /// Each is judged against the median validator, so that a busy chain or a slow link of our own
    /// blames nobody.
    pub(super) fn complaints(&self, now: Instant) -> Complaints {
        let Some(epoch) = &self.epoch else { return Complaints::default() };
        let turns = self.records.values().filter_map(Conduct::usual_turn);
        let usual = lower_median(turns.collect(), Duration::cmp).unwrap_or_default();
        let margin = Duration::from_millis(epoch.params().timeout_ms) / SLOW_TIMEOUT_DIVISOR;
        let longest = usual + usual.max(margin);
        let omissions = self.records.values().map(|record| record.omissions(now));
        let usual = lower_median(omissions.collect(), f64::total_cmp).unwrap_or_default();
        let most_omissions = LEAST_OMISSIONS.max(TIMES_USUAL_OMISSIONS * usual);

        let named = |is_at_fault: &dyn Fn(&Conduct) -> bool| {
            let faulty = self.records.iter().filter(|(_, record)| is_at_fault(record));
            faulty.map(|(name, _)| name.clone()).collect()
        };
        let slow_turns = |record: &Conduct| record.turns.iter().filter(|&&t| t > longest).count();
        Complaints {
            slow: named(&|record| 2 * slow_turns(record) >= JUDGED_TURNS),
            omitting: named(&|record| record.omissions(now) > most_omissions),
        }
    }

    /// Sets the gauges.
    pub(super) fn poll(&self, now: Instant) {
        let Complaints { slow, omitting } = self.complaints(now);
        for (name, record) in &self.records {
            let turn = record.usual_turn().unwrap_or_default();
            self.turn.with_label_values(&[name]).set(turn.as_secs_f64());
            self.slow.with_label_values(&[name]).set(slow.contains(name).into());
            self.omitting.with_label_values(&[name]).set(omitting.contains(name).into());
        }
    }
}

fn lower_median<T: Copy>(
    mut values: Vec<T>,
    order: impl FnMut(&T, &T) -> std::cmp::Ordering,
) -> Option<T> {
    values.sort_unstable_by(order);
    values.get(values.len().saturating_sub(1) / 2).copied()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn primaries() -> Primaries {
        let mut primaries = Primaries::new(&Registrar::default());
        primaries.follow(crate::tests::genesis(&[0, 1, 2, 3]).epoch());
        primaries
    }

    /// Who is slow after this many rotations in which the four primaries take so long.
    fn slow_after(primaries: &mut Primaries, rotations: usize, turns_ms: [u64; 4]) -> Vec<String> {
        for (index, ms) in (0..).zip(turns_ms).collect::<Vec<_>>().repeat(rotations) {
            primaries.observe_turn(index, Duration::from_millis(ms));
        }
        primaries.complaints(Instant::now()).slow
    }

    #[test]
    fn a_primary_is_slow_while_half_of_its_last_turns_are() {
        let mut primaries = primaries();
        assert!(slow_after(&mut primaries, 3, [5, 5, 200, 5]).is_empty());
        assert_eq!(slow_after(&mut primaries, 1, [5, 5, 200, 5]), ["node2"]);
        assert_eq!(slow_after(&mut primaries, 4, [5; 4]), ["node2"]);
        assert!(slow_after(&mut primaries, 1, [5; 4]).is_empty());
    }

    #[test]
    fn small_differences_and_a_chain_that_is_slow_throughout_blame_nobody() {
        for turns_ms in [[1, 1, 1, 90], [400, 400, 400, 750]] {
            assert!(slow_after(&mut primaries(), 8, turns_ms).is_empty());
        }
    }

    #[test]
    fn a_primary_that_keeps_leaving_transactions_out_is_named_for_a_while() {
        let (mut primaries, now) = (primaries(), Instant::now());
        for (index, count) in [(0, 0), (0, 0), (0, 0), (1, 500), (1, 500), (3, 1), (3, 1), (3, 1)] {
            primaries.observe_omissions(index, count, now);
        }
        assert_eq!(primaries.complaints(now).omitting, ["node3"]);
        assert!(primaries.complaints(now + OMISSION_HALF_LIFE).omitting.is_empty());
        for index in [0, 1, 2].repeat(3) {
            primaries.observe_omissions(index, 1, now);
        }
        assert!(primaries.complaints(now).omitting.is_empty(), "all of them miss some");
    }
}
