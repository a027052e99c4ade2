//! The worker threads that hash and check what clients and peers offer.

use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use bytes::Bytes;
use fhs_consensus::{Invalid, NetworkKey, SystemTransaction, Transaction};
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

/// How far an [`Allowance`] may be overdrawn, so that a few honest mistakes get their real answer.
const MAX_DEBT: Duration = Duration::from_secs(5);

/// Where the verdicts on one request go.
pub(super) type Reply = oneshot::Sender<Vec<Admission>>;

/// Transactions to be checked.
pub(super) enum Request {
    /// From a client, or taken back from an abandoned block or an earlier run.
    Own { transactions: Vec<Transaction>, reply: Option<Reply> },
    /// Slices of one frame from a peer.
    Forwarded { from: NetworkKey, batch: Vec<Bytes>, is_ours: bool },
}

/// A request and its place in the queue; `None` stops one worker.
pub(super) type Queued = Option<(Request, Permit)>;

pub(super) fn work(
    shared: &Arc<Shared>,
    queue: &Mutex<Receiver<Queued>>,
    pulse: &Pulse,
) -> Result<(), Error> {
    let fresh = || Allowance { paid_up: Instant::now() };
    let mut allowances = Allowances { local: fresh(), peers: fresh() };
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
        batch.check(shared, &mut allowances);
        pulse.rest();
    }
    Ok(())
}

/// Where a request came from.
enum Source {
    Local(Option<Reply>),
    Peer(NetworkKey),
}

#[derive(Default)]
struct Batch {
    offers: Vec<Offer>,
    /// For each request, how many offers it made.
    requests: Vec<(usize, Source, Permit)>,
}

impl Batch {
    fn add(&mut self, (request, permit): (Request, Permit)) {
        let before = self.offers.len();
        let source = match request {
            Request::Own { transactions, reply } => {
                let offer = |transaction| Offer { transaction, is_ours: true };
                self.offers.extend(transactions.into_iter().map(offer));
                Source::Local(reply)
            }
            Request::Forwarded { from, batch, is_ours } => {
                let offer = |bytes| Offer { transaction: Transaction::new(bytes), is_ours };
                self.offers.extend(batch.into_iter().map(offer));
                Source::Peer(from)
            }
        };
        self.requests.push((self.offers.len() - before, source, permit));
    }

    fn check(self, shared: &Shared, allowances: &mut Allowances) {
        let is_system = |offer: &Offer| SystemTransaction::is_system(offer.transaction.bytes());
        let application: Vec<_> = self.offers.iter().filter(|offer| !is_system(offer)).collect();
        let verdicts = shared.mempool.admit(&application);
        if verdicts.iter().any(|verdict| !matches!(verdict, Admission::Refused(_))) {
            shared.wake(application.iter().any(|offer| offer.is_ours));
        }
        let (mut offers, mut verdicts) = (self.offers.iter(), verdicts.into_iter());
        for (length, source, _permit) in self.requests {
            let allowance = match source {
                Source::Local(_) => &mut allowances.local,
                Source::Peer(_) => &mut allowances.peers,
            };
            let judge = |offer: &Offer| match is_system(offer) {
                true => Some(
                    admit_system(shared, &offer.transaction, allowance)
                        .map_or_else(Admission::Refused, |()| Admission::Accepted),
                ),
                false => verdicts.next(),
            };
            let verdicts: Vec<_> = offers.by_ref().take(length).filter_map(judge).collect();
            count(shared, &verdicts);
            match source {
                Source::Local(Some(reply)) => drop(reply.send(verdicts)),
                Source::Peer(from) if verdicts.iter().any(is_forgery) => {
                    shared.network.punish(from, "it forwarded a transaction with a bad signature");
                }
                _ => {}
            }
        }
    }
}

/// An honest node forwards only what it has checked.
fn is_forgery(verdict: &Admission) -> bool {
    matches!(
        verdict,
        Admission::Refused(
            Refusal::Rejected(Rejection::BadSignature)
                | Refusal::InvalidSystem(Invalid::Signature { .. })
        )
    )
}

/// Holds false system transactions, which are small but cost pairings, to a tenth of a worker's time.
struct Allowance {
    /// When the time wasted so far will have been made up for.
    paid_up: Instant,
}

struct Allowances {
    local: Allowance,
    peers: Allowance,
}

impl Allowance {
    fn spend(&mut self, check: impl FnOnce() -> Result<(), Invalid>) -> Result<(), Refusal> {
        let started = Instant::now();
        if self.paid_up > started + MAX_DEBT {
            return Err(Refusal::Unavailable);
        }
        check().map_err(|cause| {
            self.paid_up = self.paid_up.max(started) + 10 * started.elapsed();
            Refusal::InvalidSystem(cause)
        })
    }
}

/// The replica has the last word, but false proofs are weeded out here, away from its thread.
fn admit_system(
    shared: &Shared,
    transaction: &Transaction,
    allowance: &mut Allowance,
) -> Result<(), Refusal> {
    if let Whereabouts::Pending { .. } = shared.mempool.whereabouts(&transaction.hash()) {
        return Ok(());
    }
    let transaction = SystemTransaction::parse(transaction).map_err(Refusal::InvalidSystem)?;
    let standing = shared.standing.borrow().clone();
    allowance.spend(|| standing.committed.verify_system(&transaction, standing.view))?;
    let (reply, verdict) = oneshot::channel();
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
