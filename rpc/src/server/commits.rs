//! Follows the node's commits, for the calls and subscriptions that wait on them.

use std::collections::HashMap;
use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use fhs_consensus::{Hash, Height};
use fhs_ledger::store::Executed;
use parking_lot::Mutex;
use tokio::sync::broadcast::{self, error::RecvError};
use tokio::sync::{mpsc, watch};

use super::node::Event;
use crate::types::TransactionStatus;

/// Subscribers that keep up are served from memory. The others read the store.
const RECENT_BLOCKS: usize = 16;
const RECENT_BYTES: usize = 8 << 20;

/// The newest blocks, oldest first.
#[derive(Default)]
pub(super) struct Recent(VecDeque<Arc<Executed>>);

impl Recent {
    pub(super) fn get(&self, height: Height) -> Option<Arc<Executed>> {
        self.0.iter().rev().find(|executed| executed.block.height() == height).cloned()
    }

    pub(super) fn newest(&self) -> Option<Height> {
        self.0.back().map(|executed| executed.block.height())
    }

    fn push(&mut self, executed: Arc<Executed>) {
        self.0.push_back(executed);
        let bytes = |blocks: &VecDeque<Arc<Executed>>| -> usize {
            blocks.iter().map(|executed| executed.block.encoded().len()).sum()
        };
        while self.0.len() > RECENT_BLOCKS || (self.0.len() > 1 && bytes(&self.0) > RECENT_BYTES) {
            self.0.pop_front();
        }
    }
}

/// Word of a watched transaction.
#[derive(Clone)]
#[allow(clippy::large_enum_variant, reason = "nearly all news is final")]
pub(super) enum News {
    /// It has a receipt that will never change.
    Final(TransactionStatus),
    /// Its status may have changed, and has to be looked up.
    Changed(Hash),
}

type Watchers = HashMap<Hash, Vec<mpsc::UnboundedSender<News>>>;

#[derive(Default)]
pub(super) struct Commits {
    recent: watch::Sender<Recent>,
    watchers: Arc<Mutex<Watchers>>,
}

impl Commits {
    /// Runs for as long as the server does.
    pub(super) async fn follow(&self, mut events: broadcast::Receiver<Event>) {
        loop {
            match events.recv().await {
                Ok(Event::Executed(executed)) => self.on_block(executed),
                Ok(Event::Dropped(hashes)) => self.recheck(&hashes),
                Err(RecvError::Lagged(_)) => {
                    let watched: Vec<_> = self.watchers.lock().keys().copied().collect();
                    self.recheck(&watched);
                }
                // The node is stopping, and will stop us.
                Err(RecvError::Closed) => std::future::pending().await,
            }
        }
    }

    fn on_block(&self, executed: Arc<Executed>) {
        let watchers = self.watchers.lock();
        if !watchers.is_empty() {
            let receipts = executed.block.body().all().zip(&executed.receipts);
            for (position, (transaction, receipt)) in (0..).zip(receipts) {
                let hash = transaction.hash();
                let Some(watching) = watchers.get(&hash) else { continue };
                // One that had no effect here may have had one before, or may still be pending.
                let news = if receipt.had_effect() {
                    News::Final(TransactionStatus::included(
                        hash,
                        executed.block.height(),
                        position,
                        receipt,
                    ))
                } else {
                    News::Changed(hash)
                };
                watching.iter().for_each(|watcher| _ = watcher.send(news.clone()));
            }
        }
        drop(watchers);
        let is_followed = self.recent.receiver_count() > 0;
        self.recent.send_modify(
            |recent| if is_followed { recent.push(executed) } else { recent.0.clear() },
        );
    }

    fn recheck(&self, hashes: &[Hash]) {
        let watchers = self.watchers.lock();
        for &hash in hashes {
            let watching = watchers.get(&hash).into_iter().flatten();
            watching.for_each(|watcher| _ = watcher.send(News::Changed(hash)));
        }
    }

    /// Changes with each block, once the store has it.
    pub(super) fn blocks(&self) -> watch::Receiver<Recent> {
        self.recent.subscribe()
    }

    /// Starts to collect news of these transactions.
    pub(super) fn watch(&self, hashes: Vec<Hash>) -> Watch {
        let (sender, receiver) = mpsc::unbounded_channel();
        let mut watchers = self.watchers.lock();
        for &hash in &hashes {
            let watching = watchers.entry(hash).or_default();
            if !watching.last().is_some_and(|last| last.same_channel(&sender)) {
                watching.push(sender.clone());
            }
        }
        Watch { watchers: self.watchers.clone(), hashes, sender, receiver }
    }
}

/// News of some transactions. Its holder has leased the memory for an item on each.
pub(super) struct Watch {
    watchers: Arc<Mutex<Watchers>>,
    hashes: Vec<Hash>,
    sender: mpsc::UnboundedSender<News>,
    receiver: mpsc::UnboundedReceiver<News>,
}

impl Watch {
    /// All the news that there is, once there is any.
    pub(super) async fn news(&mut self) -> Vec<News> {
        let mut news = Vec::new();
        self.receiver.recv_many(&mut news, usize::MAX).await;
        news
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let mut watchers = self.watchers.lock();
        for &hash in &self.hashes {
            if let Entry::Occupied(mut watching) = watchers.entry(hash) {
                watching.get_mut().retain(|watcher| !watcher.same_channel(&self.sender));
                if watching.get().is_empty() {
                    watching.remove();
                }
            }
        }
        if watchers.is_empty() {
            watchers.shrink_to(1024);
        }
    }
}
