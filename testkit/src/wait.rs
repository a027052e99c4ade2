//! Waiting on conditions, and seeds.

use std::time::{Duration, Instant};
use std::{env, thread};

/// How long a test waits for anything. Only a failure, or a very busy machine, uses much of it.
pub const PATIENCE: Duration = Duration::from_secs(120);

const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// Polls until `probe` gives a value, or gives `None` once `limit` has passed.
pub fn wait_within<T>(limit: Duration, mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let (started, mut pause) = (Instant::now(), FIRST_PAUSE);
    loop {
        let is_last = started.elapsed() >= limit;
        match probe() {
            None if !is_last => thread::sleep(pause),
            outcome => return outcome,
        }
        pause = LONGEST_PAUSE.min(2 * pause);
    }
}

/// Polls until `probe` gives a value. Panics, naming `what`, after [`PATIENCE`].
#[track_caller]
pub fn wait_for<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    match wait_within(PATIENCE, probe) {
        Some(value) => value,
        None => panic!("waited {PATIENCE:?} in vain for: {what}"),
    }
}

/// Polls until `condition` holds. Panics, naming `what`, after [`PATIENCE`].
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// Polls `probe` throughout `window`, and gives its value if that never changed. It is how a test
/// shows that something does not happen.
pub fn steady_for<T: PartialEq>(window: Duration, mut probe: impl FnMut() -> T) -> Option<T> {
    let first = probe();
    wait_within(window, || (probe() != first).then_some(())).is_none().then_some(first)
}

/// `FHS_TEST_SEED`, or else a random number. It is printed, so a failure shows it.
pub fn seed() -> u64 {
    let seed = match env::var("FHS_TEST_SEED") {
        Ok(text) => text.parse().expect("FHS_TEST_SEED must be a whole number"),
        Err(_) => rand::random::<u32>().into(),
    };
    eprintln!("FHS_TEST_SEED={seed}");
    seed
}
