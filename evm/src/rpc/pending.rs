//! The latest transactions that this node took from its own clients, by their Ethereum hashes.

use std::collections::VecDeque;

use alloy_primitives::B256;
use fhs_consensus::Transaction;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::memo::Memo;

const REMEMBERED_BYTES: usize = 8 << 20;
const ENTRY_OVERHEAD_BYTES: usize = 200;

/// A filter or subscriber that falls further behind misses some.
const ANNOUNCED: usize = 16_384;

#[derive(Default)]
pub(super) struct Arrivals {
    newest: VecDeque<B256>,
    count: u64,
}

pub(super) struct Pending {
    transactions: Mutex<Memo<B256, Transaction>>,
    arrivals: watch::Sender<Arrivals>,
}

impl Pending {
    pub(super) fn new() -> Self {
        Self { transactions: Mutex::new(Memo::new(REMEMBERED_BYTES)), arrivals: <_>::default() }
    }

    pub(super) fn add(&self, hash: B256, transaction: Transaction) {
        let bytes = transaction.bytes().len() + ENTRY_OVERHEAD_BYTES;
        self.transactions.lock().insert(hash, transaction, bytes);
        self.arrivals.send_modify(|Arrivals { newest, count }| {
            if newest.len() == ANNOUNCED {
                newest.pop_front();
            }
            newest.push_back(hash);
            *count += 1;
        });
    }

    /// It may have left the mempool since.
    pub(super) fn get(&self, hash: B256) -> Option<Transaction> {
        self.transactions.lock().get(&hash)
    }

    /// How many there have been.
    pub(super) fn count(&self) -> u64 {
        self.arrivals.borrow().count
    }

    /// The hashes of all but the first `seen`, and the new count.
    pub(super) fn since(&self, seen: u64) -> (Vec<B256>, u64) {
        let Arrivals { newest, count } = &*self.arrivals.borrow();
        let first = newest.len().saturating_sub((count - seen) as usize);
        (newest.range(first..).copied().collect(), *count)
    }

    /// [`Pending::since`], once there are any.
    pub(super) async fn wait_since(&self, seen: u64) -> (Vec<B256>, u64) {
        drop(self.arrivals.subscribe().wait_for(|arrivals| arrivals.count > seen).await);
        self.since(seen)
    }
}
