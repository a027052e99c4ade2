//! How much a node may accept: no more than it can commit soon.
//!
//! A node that keeps up takes a burst of several megabytes. Once something has waited for too long,
//! the limit falls to what has lately drained in a short while, until clients ease off.

use std::collections::VecDeque;

use crate::Backlog;
use crate::tempo::Tempo;

pub(crate) const BURST_BYTES: u64 = 8 << 20;

/// What is taken even when nothing drains, so that a stalled chain has work when it resumes.
const LEAST_BYTES: u64 = 256 << 10;

/// How long a transaction may queue, beyond the views that it takes to commit.
const QUEUE_US: u64 = 400_000;
const COMMIT_VIEWS: u64 = 5;

/// The least wait that counts as overload, and the least time over which a rate is measured.
const PATIENCE_US: u64 = 1_000_000;

struct Sample {
    at_us: u64,
    backlog: Backlog,
}

#[derive(Default)]
pub(crate) struct Intake {
    samples: VecDeque<Sample>,
    /// When the backlog was last near its limit, while we are overloaded.
    pressed_us: Option<u64>,
    pub(crate) backlog_bytes: u64,
    pub(crate) drain_us: u64,
    pub(crate) limit_bytes: Option<u64>,
}

impl Intake {
    pub(crate) fn is_full(&self, backlog: Backlog) -> bool {
        self.limit_bytes.is_some_and(|limit| backlog.waiting_bytes >= limit)
    }

    /// Takes one of a regular series of readings, and gives the new limit.
    pub(crate) fn sample(&mut self, backlog: Backlog, tempo: &Tempo) -> u64 {
        let (now_us, allowed_us) = (tempo.now.us, QUEUE_US + COMMIT_VIEWS * tempo.view_us);
        let span_us = allowed_us.max(PATIENCE_US);
        while self.samples.get(1).is_some_and(|next| now_us - next.at_us >= span_us) {
            self.samples.pop_front();
        }
        self.samples.push_back(Sample { at_us: now_us, backlog });
        let first = &self.samples[0];
        let (elapsed_us, drained) =
            (now_us - first.at_us, backlog.drained_bytes - first.backlog.drained_bytes);
        let soon_bytes = drained * allowed_us / elapsed_us.max(1);

        let is_late = elapsed_us >= span_us && drained < first.backlog.waiting_bytes;
        let tight_bytes = soon_bytes.max(LEAST_BYTES);
        let is_pressed = self.pressed_us.is_some() && backlog.waiting_bytes > tight_bytes / 2;
        if is_late || is_pressed {
            self.pressed_us = Some(now_us);
        }
        self.pressed_us.take_if(|since| backlog.waiting_bytes == 0 || now_us - *since > span_us);

        self.backlog_bytes = backlog.waiting_bytes;
        self.drain_us = match (backlog.waiting_bytes, drained) {
            (0, _) => 0,
            (_, 0) => self.drain_us.max(elapsed_us) + now_us - self.previous_us(),
            (waiting, _) => waiting.saturating_mul(elapsed_us) / drained,
        };
        let is_overloaded = self.pressed_us.is_some();
        *self.limit_bytes.insert(if is_overloaded {
            tight_bytes
        } else {
            BURST_BYTES.max(soon_bytes)
        })
    }

    fn previous_us(&self) -> u64 {
        self.samples.iter().rev().take(2).next_back().map_or(0, |sample| sample.at_us)
    }

    /// Forgets the readings, since none will be taken while nothing waits.
    pub(crate) fn pause(&mut self) {
        self.samples.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STEP_US: u64 = 100_000;

    /// Offers and drains so many bytes in each step. Gives the backlog after each.
    fn run(intake: &mut Intake, steps: impl IntoIterator<Item = (u64, u64)>) -> Vec<u64> {
        let (mut tempo, mut backlog, mut limit) =
            (Tempo::default(), Backlog::default(), BURST_BYTES);
        let step = |(offered, capacity): (u64, u64)| {
            tempo.now.us += STEP_US;
            let drained = capacity.min(backlog.waiting_bytes);
            backlog.drained_bytes += drained;
            backlog.waiting_bytes -= drained;
            backlog.waiting_bytes += offered.min(limit.saturating_sub(backlog.waiting_bytes));
            limit = intake.sample(backlog, &tempo);
            backlog.waiting_bytes
        };
        steps.into_iter().map(step).collect()
    }

    #[test]
    fn overload_settles_at_a_short_queue_that_never_runs_dry() {
        let backlogs = run(&mut Intake::default(), [(300_000, 100_000); 100]);
        assert!(
            backlogs[60..].iter().all(|bytes| (300_000..=500_000).contains(bytes)),
            "{backlogs:?}"
        );
    }

    #[test]
    fn a_burst_is_taken_before_an_overload_and_after_it() {
        let (burst, calm) = ((4_000_000, 100_000), (0, 100_000));
        let steps = [burst].into_iter().chain([calm; 60]).chain([burst]);
        let backlogs = run(&mut Intake::default(), steps);
        assert_eq!((backlogs[0], backlogs[60], backlogs[61]), (4_000_000, 0, 4_000_000));
    }

    #[test]
    fn the_drain_time_of_a_stalled_chain_keeps_rising() {
        let mut intake = Intake::default();
        run(&mut intake, [(1000, 0); 100]);
        assert!(intake.drain_us >= 9_000_000, "{}", intake.drain_us);
        assert_eq!(intake.limit_bytes, Some(LEAST_BYTES));
    }
}
