//! The one rate limiter, for the replica, the network, admission and the RPC server.
//!
//! It is ours because the `governor` crate cannot be overdrawn, and most costs here are known only
//! once the work is done.

use std::ops::Sub;
use std::time::Duration;

/// A token bucket, which starts full. The caller tells it the time, on any steady clock.
#[derive(Clone, Debug)]
pub struct Bucket<Time> {
    per_second: u64,
    burst: u64,
    /// How long it needed to fill up again, just after the last charge.
    refill: Duration,
    charged_at: Option<Time>,
}

impl<Time: Copy + Ord + Sub<Output = Duration>> Bucket<Time> {
    /// One that holds `burst` tokens, and regains `per_second` of them.
    pub const fn new(per_second: u64, burst: u64) -> Self {
        Self { per_second, burst, refill: Duration::ZERO, charged_at: None }
    }

    /// Changes the rate for the charges to come.
    pub fn set_rate(&mut self, per_second: u64) {
        self.per_second = per_second;
    }

    /// Adds tokens beyond those that time brings.
    pub fn grant(&mut self, tokens: u64) {
        self.refill = self.refill.saturating_sub(self.time_for(tokens));
    }

    /// Whether nothing is left, not even a part of a token.
    pub fn is_spent(&self, now: Time) -> bool {
        self.refill_at(now) >= self.time_for(self.burst)
    }

    /// How long it stays overdrawn.
    pub fn debt(&self, now: Time) -> Duration {
        self.refill_at(now).saturating_sub(self.time_for(self.burst))
    }

    /// Takes one token, if there is a whole one.
    pub fn try_take(&mut self, now: Time) -> bool {
        let has_token = self.burst > 0 && self.refill_at(now) <= self.time_for(self.burst - 1);
        if has_token {
            self.charge(1, now);
        }
        has_token
    }

    /// Takes `tokens`, on credit if need be, and gives the [debt](Self::debt) if there is one.
    pub fn charge(&mut self, tokens: u64, now: Time) -> Option<Duration> {
        self.refill = self.refill_at(now).saturating_add(self.time_for(tokens));
        self.charged_at = self.charged_at.max(Some(now));
        Some(self.debt(now)).filter(|debt| !debt.is_zero())
    }

    fn refill_at(&self, now: Time) -> Duration {
        self.refill.saturating_sub(self.charged_at.map_or(Duration::ZERO, |at| now.max(at) - at))
    }

    fn time_for(&self, tokens: u64) -> Duration {
        let nanos = u128::from(tokens) * 1_000_000_000 / u128::from(self.per_second.max(1));
        Duration::from_nanos(nanos.try_into().unwrap_or(u64::MAX))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn at(ms: u64) -> Duration {
        Duration::from_millis(ms)
    }

    #[test]
    fn it_holds_what_time_brings_and_what_is_granted_but_never_more_than_a_burst() {
        let mut bucket = Bucket::new(10, 3);
        let drain = |it: &mut Bucket<_>, ms| (0..10).filter(|_| it.try_take(at(ms))).count();
        assert_eq!([0, 99, 100, 60_000].map(|ms| drain(&mut bucket, ms)), [3, 0, 1, 3]);
        bucket.grant(2);
        assert_eq!(drain(&mut bucket, 60_000), 2);
        bucket.grant(u64::MAX);
        assert_eq!(drain(&mut bucket, 60_000), 3);
        assert_eq!(drain(&mut bucket, 0), 0, "an earlier time brings nothing");
    }

    #[test]
    fn a_debt_takes_its_size_over_the_rate_to_clear() {
        let mut bucket = Bucket::new(1, 10);
        assert_eq!(bucket.charge(10, at(0)), None);
        assert_eq!(bucket.charge(7, at(0)), Some(at(7000)));
        assert_eq!([7000, 7001].map(|ms| bucket.is_spent(at(ms))), [true, false]);
    }
}
