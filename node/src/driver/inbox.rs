//! Takes what the network and sync deliver to the thread that it is for.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use fhs_consensus::{Block, FinalityProof, Invalid, NetworkKey};
use fhs_driver::{Input, Link};
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::admission::{OFFER_OVERHEAD_BYTES, Request};
use super::fair::Payer;
use super::{Errand, Hub};
use crate::budget::Budget;
use crate::clock::Clock;
use crate::network::{Full, Inbox, Ticket};
use crate::sync::Sink;

/// What one validator's consensus messages and outlines may hold of the driver's queue. Each counts
/// for a few pairings' worth at least.
const MESSAGE_QUEUE_BYTES: usize = 32 * MIN_MESSAGE_BYTES;
const MIN_MESSAGE_BYTES: usize = 16 << 10;

/// The same for its notes and pieces, and for all other peers' together.
const BULK_QUEUE_BYTES: usize = 1 << 20;
const MIN_BULK_BYTES: usize = 2 << 10;

/// What plain transactions from one validator, or from all other peers, may hold of the admission
/// queue.
const TRANSACTIONS_QUEUE_BYTES: usize = 1 << 20;

/// Hashing a block of this size takes less than waking a worker for it.
const SMALL_BLOCK_BYTES: usize = 16 << 10;

/// One payer's room in the queues.
struct Budgets {
    messages: Arc<Budget>,
    bulk: Arc<Budget>,
    transactions: Arc<Budget>,
}

pub(super) struct Delivery {
    /// Weak, since the network holds this and is itself held by what this points to.
    hub: Weak<Hub>,
    clock: Clock,
    budgets: Mutex<BTreeMap<Payer, Budgets>>,
}

impl Delivery {
    pub(super) fn new(hub: &Arc<Hub>, clock: Clock) -> Self {
        Self { hub: Arc::downgrade(hub), clock, budgets: Mutex::default() }
    }

    fn send(&self, errand: Errand) {
        if let Some(hub) = self.hub.upgrade() {
            hub.send(errand);
        }
    }

    fn budget(&self, payer: Payer, choose: fn(&Budgets) -> &Arc<Budget>) -> Arc<Budget> {
        let fresh = || Budgets {
            messages: Budget::new(MESSAGE_QUEUE_BYTES),
            bulk: Budget::new(BULK_QUEUE_BYTES),
            transactions: Budget::new(TRANSACTIONS_QUEUE_BYTES),
        };
        choose(self.budgets.lock().entry(payer).or_insert_with(fresh)).clone()
    }
}

impl Inbox for Delivery {
    fn deliver(
        &self,
        from: NetworkKey,
        input: &mut Option<Input>,
        bytes: usize,
    ) -> Result<(), Full> {
        let hub = self.hub.upgrade().ok_or(Full)?;
        let payer = hub.payer(&from);
        let permit = match input {
            Some(Input::Note { .. } | Input::Piece { .. }) => {
                self.budget(payer, |it| &it.bulk).try_take(bytes.max(MIN_BULK_BYTES))
            }
            _ => self.budget(payer, |it| &it.messages).try_take(bytes.max(MIN_MESSAGE_BYTES)),
        };
        let _room = Some(Box::new(permit.ok_or(Full)?) as _);
        hub.send(Errand::Input { payer, input: input.take().ok_or(Full)?, _room });
        Ok(())
    }

    fn proposal(&self, encoded: Bytes, ticket: Ticket) {
        let Some(hub) = self.hub.upgrade() else { return };
        let (runtime, is_small) = (hub.runtime.clone(), encoded.len() <= SMALL_BLOCK_BYTES);
        let from = ticket.from;
        let decode = move || match Block::decode(encoded) {
            Ok(block) => hub.send(Errand::Input {
                payer: hub.payer(&from),
                input: Input::Block { from, block: Arc::new(block) },
                _room: Some(Box::new(ticket)),
            }),
            Err(cause) => hub.network.punish(from, format!("it sent a bad proposal: {cause}")),
        };
        if is_small { decode() } else { drop(runtime.spawn_blocking(decode)) }
    }

    fn transactions(&self, from: NetworkKey, batch: Vec<Bytes>) -> Result<(), Full> {
        let hub = self.hub.upgrade().ok_or(Full)?;
        let payer = hub.payer(&from);
        let bytes = batch.iter().map(|bytes| bytes.len() + OFFER_OVERHEAD_BYTES).sum();
        let _permit = self.budget(payer, |it| &it.transactions).try_take(bytes).ok_or(Full)?;
        hub.admissions.push(payer, Request::Forwarded { from, batch, _permit });
        Ok(())
    }

    fn link(&self, peer: NetworkKey, link: Option<Link>) {
        self.send(Errand::local(Input::Peer { peer, link }));
    }

    fn now_us(&self) -> u64 {
        self.clock.now().steady_us
    }
}

impl Sink for Delivery {
    fn fetched(&self, block: Arc<Block>) {
        self.send(Errand::local(Input::Fetched(block)));
    }

    fn finalize(
        &self,
        blocks: Vec<Arc<Block>>,
        proof: FinalityProof,
    ) -> BoxFuture<'static, Result<(), Invalid>> {
        let (reply, verdict) = oneshot::channel();
        self.send(Errand::Finalize { blocks, proof, reply });
        // With no answer the node is stopping, which is not the sender's fault.
        verdict.map(|verdict| verdict.unwrap_or(Ok(()))).boxed()
    }
}
