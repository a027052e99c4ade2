//! Virtual time, in microseconds.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

pub(crate) const MILLISECOND: u64 = 1_000;
pub(crate) const SECOND: u64 = 1_000_000;

/// What is yet to happen. Items due at the same time come in the order in which they were added.
pub(crate) struct Timeline<T> {
    now_us: u64,
    added: u64,
    /// Due time, order added and slot. The items stay out of the heap, which keeps it quick.
    order: BinaryHeap<Reverse<(u64, u64, usize)>>,
    slots: Vec<Option<T>>,
    free: Vec<usize>,
}

impl<T> Timeline<T> {
    pub(crate) fn new() -> Self {
        Self { now_us: 0, added: 0, order: BinaryHeap::new(), slots: Vec::new(), free: Vec::new() }
    }

    pub(crate) fn now_us(&self) -> u64 {
        self.now_us
    }

    pub(crate) fn add(&mut self, due_us: u64, item: T) {
        let slot = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() - 1
        });
        self.slots[slot] = Some(item);
        self.added += 1;
        self.order.push(Reverse((due_us.max(self.now_us), self.added, slot)));
    }

    /// Moves time on to the next item, or to `limit_us` if there is none by then.
    pub(crate) fn next_by(&mut self, limit_us: u64) -> Option<T> {
        match self.order.peek() {
            Some(&Reverse((due_us, _, slot))) if due_us <= limit_us => {
                self.order.pop();
                self.now_us = due_us;
                self.free.push(slot);
                self.slots[slot].take()
            }
            _ => {
                self.now_us = self.now_us.max(limit_us);
                None
            }
        }
    }
}
