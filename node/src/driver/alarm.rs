//! Decides whether an admission must wake the consensus thread. Most need not, and on a busy
//! machine each wake-up costs more than the admission did.

use std::sync::atomic::{AtomicBool, Ordering};

#[derive(Default)]
pub(super) struct Alarm(AtomicBool);

impl Alarm {
    /// Call this before looking at the mempool, so that nothing admitted meanwhile is missed.
    pub(super) fn arm(&self) {
        self.0.store(true, Ordering::SeqCst);
    }

    /// Says whether it was armed, and so whether to wake the thread.
    pub(super) fn disarm(&self) -> bool {
        self.0.swap(false, Ordering::SeqCst)
    }
}
