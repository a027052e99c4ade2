//! Bounds a queue in bytes.

use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

/// Bytes that may be held at once. An item larger than the whole budget passes alone.
#[derive(Debug)]
pub(crate) struct Budget {
    limit: usize,
    held: Mutex<usize>,
    released: Condvar,
}

/// Gives its bytes back when dropped.
#[derive(Debug)]
pub(crate) struct Permit {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Budget {
    pub(crate) fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, held: Mutex::new(0), released: Condvar::new() })
    }

    fn fits(&self, held: usize, bytes: usize) -> bool {
        held == 0 || held + bytes <= self.limit
    }

    pub(crate) fn try_take(self: &Arc<Self>, bytes: usize) -> Option<Permit> {
        let mut held = self.held.lock();
        self.fits(*held, bytes).then(|| {
            *held += bytes;
            Permit { budget: self.clone(), bytes }
        })
    }

    /// Blocks until there is room.
    pub(crate) fn take(self: &Arc<Self>, bytes: usize) -> Permit {
        let mut held = self.held.lock();
        self.released.wait_while(&mut held, |held| !self.fits(*held, bytes));
        *held += bytes;
        Permit { budget: self.clone(), bytes }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        *self.budget.held.lock() -= self.bytes;
        self.budget.released.notify_all();
    }
}
