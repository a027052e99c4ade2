//! When each transaction falls due, and when the lanes are woken to send.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tokio::sync::Notify;

/// At high rates one lane is woken this often, and sends all that is due as one batch.
const LONGEST_TICK: Duration = Duration::from_micros(2500);

/// Transaction `n` is due at `n / rate`. The lanes take turns, each with a stride of them, so none
/// waits for longer than a tick to be sent.
pub(super) struct Schedule {
    start: Instant,
    rate: u64,
    total: u64,
    /// How many transactions fall due from one ring to the next: one below 2,800 a second.
    stride: u64,
    bells: Vec<Notify>,
}

impl Schedule {
    pub(super) fn start(rate: u32, seconds: u32, lanes: usize) -> Arc<Self> {
        let (rate, bells) = (u64::from(rate), (0..lanes).map(|_| Notify::new()).collect());
        let total = rate * u64::from(seconds);
        let tick = Duration::from_nanos(rate * 250).min(LONGEST_TICK);
        let stride = (rate * tick.as_micros() as u64 / 1_000_000).max(1);
        let schedule = Arc::new(Self { start: Instant::now(), rate, total, stride, bells });
        let ringing = Arc::downgrade(&schedule);
        std::thread::spawn(move || ring(&ringing));
        schedule
    }

    pub(super) fn total(&self) -> u64 {
        self.total
    }

    pub(super) fn elapsed(&self) -> Duration {
        self.start.elapsed()
    }

    pub(super) fn share(&self, lane: usize) -> Share<'_> {
        Share { schedule: self, next: lane as u64 * self.stride, bell: &self.bells[lane] }
    }

    fn due(&self, number: u64) -> Instant {
        let nanoseconds = number % self.rate * 1_000_000_000 / self.rate;
        self.start + Duration::new(number / self.rate, nanoseconds as u32)
    }
}

/// Rings each lane's bell once its stride is due. A thread does it, since tokio's timers are up to a
/// millisecond late, and that would count as latency.
fn ring(schedule: &Weak<Schedule>) {
    for tick in 0.. {
        let Some(schedule) = schedule.upgrade() else { return };
        let due = schedule.due((tick + 1) * schedule.stride - 1);
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        schedule.bells[tick as usize % schedule.bells.len()].notify_one();
    }
}

/// One lane's transactions.
pub(super) struct Share<'a> {
    schedule: &'a Schedule,
    next: u64,
    pub(super) bell: &'a Notify,
}

impl Share<'_> {
    /// When the next transaction was due, if it is by `now`.
    pub(super) fn take(&mut self, now: Instant) -> Option<Instant> {
        let due =
            Some(self.schedule.due(self.next)).filter(|&due| due <= now && !self.is_done())?;
        let Schedule { stride, bells, .. } = self.schedule;
        self.next += 1;
        if self.next.is_multiple_of(*stride) {
            self.next += (bells.len() as u64 - 1) * stride;
        }
        Some(due)
    }

    /// Gives up all that is due by `now`.
    pub(super) fn skip(&mut self, now: Instant) {
        while self.take(now).is_some() {}
    }

    pub(super) fn is_done(&self) -> bool {
        self.next >= self.schedule.total
    }

    /// When sending is meant to end.
    pub(super) fn end(&self) -> Instant {
        self.schedule.due(self.schedule.total)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lanes_share_every_transaction_and_take_none_early() {
        let schedule = Schedule::start(7, 2, 3);
        let mut shares: Vec<_> = (0..3).map(|lane| schedule.share(lane)).collect();
        let mut take_until = |ms| -> Vec<_> {
            let now = schedule.start + Duration::from_millis(ms);
            shares.iter_mut().map(|share| std::iter::from_fn(|| share.take(now)).count()).collect()
        };
        assert_eq!(take_until(142), [1, 0, 0]);
        assert_eq!(take_until(143), [0, 1, 0]);
        assert_eq!(take_until(60_000), [4, 4, 4]);
        assert!(shares.iter().all(Share::is_done));
    }

    #[test]
    fn a_lane_takes_a_whole_stride_and_then_waits_for_the_others() {
        let schedule = Schedule::start(10_000, 1, 3);
        let (mut share, end) = (schedule.share(1), schedule.due(10_000));
        let taken = Vec::from_iter(std::iter::from_fn(|| share.take(end)));
        let theirs = (0..10_000).filter(|number| number / 25 % 3 == 1);
        assert_eq!(taken, Vec::from_iter(theirs.map(|number| schedule.due(number))));
    }

    #[test]
    fn batches_grow_with_the_rate() {
        let strides =
            [1, 1000, 2000, 10_000, 60_000].map(|rate| Schedule::start(rate, 1, 1).stride);
        assert_eq!(strides, [1, 1, 1, 25, 150]);
    }
}
