//! Paces the bulk that no view waits for, while our own batches wait for a full uplink.

use std::num::NonZeroU64;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// One allowance for all connections. Without a rate, nothing waits.
#[derive(Default)]
pub(super) struct Ration(Mutex<Option<(NonZeroU64, Instant)>>);

impl Ration {
    pub(super) fn set(&self, bytes_per_second: Option<u64>) {
        let mut state = self.0.lock();
        let free_at = state.map_or_else(Instant::now, |(_, free_at)| free_at);
        *state = bytes_per_second.and_then(NonZeroU64::new).map(|rate| (rate, free_at));
    }

    /// When `bytes` may be written, if anything is rationed.
    pub(super) fn reserve(&self, bytes: usize) -> Option<Instant> {
        let mut state = self.0.lock();
        let (rate, free_at) = state.as_mut()?;
        let start = Instant::now().max(*free_at);
        *free_at = start + Duration::from_secs_f64(bytes as f64 / rate.get() as f64);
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
