//! Decides whether an admission must wake the consensus thread. Most need not, and on a busy
//! machine each wake-up costs more than the admission did.

use std::sync::atomic::{AtomicU8, Ordering};

/// Which new transactions the consensus thread must hear of at once.
#[derive(Clone, Copy)]
pub(super) enum Interest {
    /// It will run soon anyway, and has nothing to forward.
    None,
    /// It will run soon anyway, but ours must be forwarded now.
    Ours,
    /// It may be idle.
    Any,
}

#[derive(Default)]
pub(super) struct Alarm(AtomicU8);

impl Alarm {
    /// Call this before looking at the mempool, so that nothing admitted meanwhile is missed.
    pub(super) fn arm(&self) {
        self.0.store(Interest::Any as u8, Ordering::SeqCst);
    }

    /// Narrows what [`Alarm::arm`] asked for.
    pub(super) fn relax(&self, interest: Interest) {
        self.0.fetch_min(interest as u8, Ordering::SeqCst);
    }

    /// Whether to wake the thread. If so, the alarm is spent until it is armed again.
    pub(super) fn trip(&self, is_ours: bool) -> bool {
        let least = if is_ours { Interest::Ours } else { Interest::Any } as u8;
        let spend = |interest| (interest >= least).then_some(Interest::None as u8);
        self.0.fetch_update(Ordering::SeqCst, Ordering::SeqCst, spend).is_ok()
    }
}
