//! Paces the bulk that no view waits for, while our own batches wait for a full uplink.

use fhs_consensus::Bucket;
use parking_lot::Mutex;
use tokio::time::Instant;

/// One allowance for all connections. Without a rate, nothing waits.
#[derive(Default)]
pub(super) struct Ration(Mutex<Option<Bucket<Instant>>>);

impl Ration {
    pub(super) fn set(&self, bytes_per_second: Option<u64>) {
        let mut bucket = self.0.lock();
        match bytes_per_second {
            Some(rate @ 1..) => bucket.get_or_insert(Bucket::new(rate, 0)).set_rate(rate),
            _ => *bucket = None,
        }
    }

    /// When `bytes` may be written, if anything is rationed.
    pub(super) fn reserve(&self, bytes: usize) -> Option<Instant> {
        let (mut bucket, now) = (self.0.lock(), Instant::now());
        let bucket = bucket.as_mut()?;
        let start = now + bucket.debt(now);
        bucket.charge(bytes as u64, now);
        Some(start)
    }

    pub(super) fn is_set(&self) -> bool {
        self.0.lock().is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writers_take_turns_at_the_rate_until_it_is_lifted() {
        let ration = Ration::default();
        ration.set(Some(1));
        let starts = [1000, 2000, 1].map(|bytes| ration.reserve(bytes).unwrap());
        assert_eq!(
            [starts[1] - starts[0], starts[2] - starts[1]].map(|it| it.as_secs()),
            [1000, 2000]
        );
        ration.set(None);
        assert_eq!(ration.reserve(1), None);
    }
}
