//! Rate limits.

use std::time::Duration;

use tokio::time::Instant;

/// A token bucket. It starts full.
#[derive(Debug)]
pub(crate) struct Bucket {
    per_second: f64,
    burst: f64,
    level: f64,
    filled_at: Instant,
}

impl Bucket {
    pub(crate) fn new(per_second: u64, burst: u64) -> Self {
        let (per_second, burst) = (per_second as f64, burst as f64);
        Self { per_second, burst, level: burst, filled_at: Instant::now() }
    }

    /// Adds tokens beyond those that time brings.
    pub(crate) fn grant(&mut self, tokens: u64) {
        self.level = self.burst.min(self.level + tokens as f64);
    }

    /// Takes one token, if there is one.
    pub(crate) fn try_take(&mut self) -> bool {
        self.fill();
        let has_token = self.level >= 1.0;
        if has_token {
            self.level -= 1.0;
        }
        has_token
    }

    /// Takes `tokens`, on credit if need be, and says how long the debt will take to clear.
    pub(crate) fn charge(&mut self, tokens: usize) -> Option<Duration> {
        self.fill();
        self.level -= tokens as f64;
        (self.level < 0.0).then(|| Duration::from_secs_f64(-self.level / self.per_second))
    }

    fn fill(&mut self) {
        let now = Instant::now();
        let elapsed = now - std::mem::replace(&mut self.filled_at, now);
        self.level = self.burst.min(self.level + elapsed.as_secs_f64() * self.per_second);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn allows_a_burst_and_what_is_granted_but_never_more_than_a_burst() {
        let mut bucket = Bucket::new(0, 3);
        let drain = |bucket: &mut Bucket| (0..10).filter(|_| bucket.try_take()).count();
        assert_eq!(drain(&mut bucket), 3);
        bucket.grant(2);
        assert_eq!(drain(&mut bucket), 2);
        bucket.grant(u64::MAX);
        assert_eq!(drain(&mut bucket), 3);
    }

    #[test]
    fn a_debt_takes_its_size_over_the_rate_to_clear() {
        let mut bucket = Bucket::new(1, 10);
        assert_eq!(bucket.charge(10), None);
        let wait = bucket.charge(10_000).unwrap().as_secs();
        assert!((9_900..=10_000).contains(&wait), "{wait}");
    }
}
