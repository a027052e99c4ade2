//! The machine's clocks, as consensus takes them.

use std::time::{Duration, Instant, SystemTime};

use fhs_consensus::Now;

/// Microseconds since 1970, UTC.
pub(crate) fn wall_us() -> u64 {
    SystemTime::now()
        .duration_since(SystemTime::UNIX_EPOCH)
        .map_or(0, |time| time.as_micros() as u64)
}

/// A steady clock that starts at zero.
#[derive(Clone, Copy)]
pub(crate) struct Clock(Instant);

impl Clock {
    pub(crate) fn start() -> Self {
        Self(Instant::now())
    }

    pub(crate) fn now(self) -> Now {
        Now { steady_us: self.0.elapsed().as_micros() as u64, wall_us: wall_us() }
    }

    /// When the steady clock reads `steady_us`; `None` if that is too far off to say.
    pub(crate) fn instant(self, steady_us: u64) -> Option<Instant> {
        self.0.checked_add(Duration::from_micros(steady_us))
    }
}
