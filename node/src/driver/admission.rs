//! The worker threads that hash and check what clients and peers offer.

use std::sync::Arc;
use std::sync::mpsc::Receiver;

use bytes::Bytes;
use fhs_consensus::{Invalid, SystemTransaction, Transaction};
use fhs_ledger::Rejection;
use fhs_monitoring::{Pulse, Refusal as Label};
use fhs_rpc::server::{Admission, Refusal, Whereabouts};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{Input, Shared};
use crate::Error;
use crate::budget::Permit;
use crate::mempool::Offer;

/// Waiting requests are joined up to this many transactions, as signatures are cheaper in batches.
const BATCH_TRANSACTIONS: usize = 512;

/// Where the verdicts on one request go.
pub(super) type Reply = oneshot::Sender<Vec<Admission>>;

/// Transactions to be checked.
pub(super) enum Request {
    /// From a client, or taken back from an abandoned block or an earlier run.
    Own { transactions: Vec<Transaction>, reply: Option<Reply> },
    /// Slices of one frame from a peer.
    Forwarded { batch: Vec<Bytes>, is_ours: bool },
}

/// A request and its place in the queue; `None` stops one worker.
pub(super) type Queued = Option<(Request, Permit)>;

pub(super) fn work(
    shared: &Arc<Shared>,
    queue: &Mutex<Receiver<Queued>>,
    pulse: &Pulse,
) -> Result<(), Error> {
    let mut is_stopping = false;
    while !is_stopping {
        let queue = queue.lock();
        let Ok(Some(first)) = queue.recv() else { break };
        pulse.beat();
        let mut batch = Batch::default();
        batch.add(first);
        while batch.offers.len() < BATCH_TRANSACTIONS && !is_stopping {
            match queue.try_recv() {
                Ok(Some(next)) => batch.add(next),
                Ok(None) => is_stopping = true,
                Err(_) => break,
            }
        }
        drop(queue);
        batch.check(shared);
        pulse.rest();
    }
    Ok(())
}

#[derive(Default)]
struct Batch {
    offers: Vec<Offer>,
    /// For each request, how many offers it made and who waits for the verdicts.
    replies: Vec<(usize, Option<Reply>, Permit)>,
}

impl Batch {
    fn add(&mut self, (request, permit): (Request, Permit)) {
        let before = self.offers.len();
        let reply = match request {
            Request::Own { transactions, reply } => {
                let offer = |transaction| Offer { transaction, is_ours: true };
                self.offers.extend(transactions.into_iter().map(offer));
                reply
            }
            Request::Forwarded { batch, is_ours } => {
                let offer = |bytes| Offer { transaction: Transaction::new(bytes), is_ours };
                self.offers.extend(batch.into_iter().map(offer));
                None
            }
        };
        self.replies.push((self.offers.len() - before, reply, permit));
    }

    fn check(mut self, shared: &Shared) {
        let is_system = |offer: &Offer| SystemTransaction::is_system(offer.transaction.bytes());
        let positions: Vec<_> =
            (0..self.offers.len()).filter(|&at| is_system(&self.offers[at])).collect();
        let system: Vec<_> = self.offers.extract_if(.., |offer| is_system(offer)).collect();
        let mut verdicts = shared.mempool.admit(&self.offers);
        if verdicts.iter().any(|verdict| !matches!(verdict, Admission::Refused(_))) {
            shared.wake(self.offers.iter().any(|offer| offer.is_ours));
        }
        for (at, offer) in positions.into_iter().zip(system) {
            let verdict = admit_system(shared, &offer.transaction);
            verdicts.insert(at, verdict.map_or_else(Admission::Refused, |()| Admission::Accepted));
        }
        count(shared, &verdicts);
        let mut verdicts = verdicts.into_iter();
        for (count, reply, _permit) in self.replies {
            let verdicts: Vec<_> = verdicts.by_ref().take(count).collect();
            if let Some(reply) = reply {
                let _ = reply.send(verdicts);
            }
        }
    }
}

/// The replica has the last word, but false proofs are weeded out here, away from its thread.
fn admit_system(shared: &Shared, transaction: &Transaction) -> Result<(), Refusal> {
    if let Whereabouts::Pending { .. } = shared.mempool.whereabouts(&transaction.hash()) {
        return Ok(());
    }
    let transaction = SystemTransaction::parse(transaction).map_err(Refusal::InvalidSystem)?;
    let standing = shared.standing.borrow().clone();
    standing
        .committed
        .verify_system(&transaction, standing.view)
        .map_err(Refusal::InvalidSystem)?;
    let (reply, verdict) = oneshot::channel::<Result<(), Invalid>>();
    shared.send(Input::Submit { transaction, reply });
    verdict.blocking_recv().map_err(|_| Refusal::Unavailable)?.map_err(Refusal::InvalidSystem)
}

fn count(shared: &Shared, verdicts: &[Admission]) {
    let metrics = &shared.metrics.mempool;
    metrics.admitted.inc_by(verdicts.iter().filter(|v| **v == Admission::Accepted).count() as u64);
    for verdict in verdicts {
        let Admission::Refused(refusal) = verdict else { continue };
        let label = match refusal {
            Refusal::Full | Refusal::SenderFull => Label::Full,
            Refusal::Rejected(Rejection::Oversized { .. }) => Label::TooLarge,
            Refusal::Unavailable => Label::Unavailable,
            _ => Label::Invalid,
        };
        metrics.refused[label].inc();
    }
}
