//! Takes what the network delivers to the thread that it is for.

use std::sync::{Arc, Weak};

use bytes::Bytes;
use fhs_consensus::{Block, Event, FinalityProof, Invalid, Message, NetworkKey};
use foldhash::HashMap;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::admission::Request;
use super::{Input, Shared};
use crate::budget::Budget;
use crate::network::{Full, Inbox, Ticket};

/// What one validator's messages may hold of the replica's queue. Each counts for a few pairings'
/// worth at least, so that a flood from one delays the others' by little.
const MESSAGE_QUEUE_BYTES: usize = 16 * MIN_MESSAGE_BYTES;
const MIN_MESSAGE_BYTES: usize = 16 << 10;

/// What forwarded transactions may hold of the admission queue. Anyone may be among the others, so
/// their share is no more than can be checked in a fraction of a view.
const VALIDATORS_QUEUE_BYTES: usize = 8 << 20;
const OTHERS_QUEUE_BYTES: usize = 512 << 10;

/// Hashing a block of this size takes less than waking a worker for it.
const SMALL_BLOCK_BYTES: usize = 16 << 10;

/// What an offered transaction holds in memory besides its bytes.
pub(super) const OFFER_OVERHEAD_BYTES: usize = 192;

pub(super) struct Delivery {
    /// Weak, since the network holds this and is itself held by what this points to.
    shared: Weak<Shared>,
    messages: Mutex<HashMap<NetworkKey, Arc<Budget>>>,
    from_validators: Arc<Budget>,
    from_others: Arc<Budget>,
}

impl Delivery {
    pub(super) fn new(shared: &Arc<Shared>) -> Self {
        Self {
            shared: Arc::downgrade(shared),
            messages: Mutex::default(),
            from_validators: Budget::new(VALIDATORS_QUEUE_BYTES),
            from_others: Budget::new(OTHERS_QUEUE_BYTES),
        }
    }

    fn send(&self, input: Input) {
        if let Some(shared) = self.shared.upgrade() {
            shared.send(input);
        }
    }
}

impl Inbox for Delivery {
    fn message(&self, from: NetworkKey, message: Message) -> Result<(), Full> {
        let bytes = borsh::object_length(&message).unwrap_or(usize::MAX).max(MIN_MESSAGE_BYTES);
        let mut budgets = self.messages.lock();
        let budget = budgets.entry(from).or_insert_with(|| Budget::new(MESSAGE_QUEUE_BYTES));
        let _permit = budget.try_take(bytes).ok_or(Full)?;
        self.send(Input::Message { from, message, _permit });
        Ok(())
    }

    fn proposal(&self, encoded: Bytes, ticket: Ticket) -> Result<(), Full> {
        let shared = self.shared.upgrade().ok_or(Full)?;
        let (runtime, is_small) = (shared.runtime.clone(), encoded.len() <= SMALL_BLOCK_BYTES);
        let decode = move || match Block::decode(encoded) {
            Ok(block) => shared.send(Input::Proposal { block: Arc::new(block), ticket }),
            Err(cause) => ticket.reject(cause),
        };
        if is_small {
            decode()
        } else {
            drop(runtime.spawn_blocking(decode))
        }
        Ok(())
    }

    fn fetched(&self, block: Arc<Block>) {
        self.send(Input::Event(Event::Fetched(block)));
    }

    fn transactions(&self, from: NetworkKey, batch: Vec<Bytes>) -> Result<(), Full> {
        let shared = self.shared.upgrade().ok_or(Full)?;
        let is_ours = shared.standing.borrow().committed.epoch().index_of(&from).is_none();
        let budget = if is_ours { &self.from_others } else { &self.from_validators };
        let bytes = batch.iter().map(|bytes| bytes.len() + OFFER_OVERHEAD_BYTES).sum();
        let permit = budget.try_take(bytes).ok_or(Full)?;
        let _ = shared.admissions.send(Some((Request::Forwarded { from, batch, is_ours }, permit)));
        Ok(())
    }

    fn reachable(&self, peer: NetworkKey, reachable: bool) {
        self.send(Input::Event(Event::Reachable { peer, reachable }));
    }

    fn finalize(
        &self,
        blocks: Vec<Arc<Block>>,
        proof: FinalityProof,
    ) -> BoxFuture<'static, Result<(), Invalid>> {
        let (reply, verdict) = oneshot::channel();
        self.send(Input::Finalize { blocks, proof, reply });
        // With no answer the node is stopping, which is not the sender's fault.
        verdict.map(|verdict| verdict.unwrap_or(Ok(()))).boxed()
    }
}
