//! The worker threads that hash and check what clients and peers offer.

use std::time::Instant;

use bytes::Bytes;
use fhs_consensus::{Bucket, Invalid, NetworkKey, SystemTransaction, Transaction};
use fhs_driver::{Input, Purpose};
use fhs_ledger::Rejection;
use fhs_monitoring::{Pulse, Refusal as Label};
use fhs_rpc::server::{Admission, Refusal, Whereabouts};
use parking_lot::{Condvar, Mutex};
use tokio::sync::oneshot;

use super::fair::{FairQueue, Payer};
use super::{Errand, Hub};
use crate::Error;
use crate::budget::Permit;
use crate::mempool::{Offer, Provenance};

/// Waiting requests are joined up to this many transactions, as signatures are cheaper in batches.
const BATCH_TRANSACTIONS: usize = 512;

/// What an offered transaction holds in memory besides its bytes.
pub(super) const OFFER_OVERHEAD_BYTES: usize = 192;

/// False system transactions are small but cost pairings, so they get a tenth of a worker's time,
/// in microseconds. The burst lets a few honest mistakes have their real answer.
const WASTE_ALLOWED: Bucket<Instant> = Bucket::new(100_000, 500_000);

/// Where the verdicts on one request go.
pub(super) type Reply = oneshot::Sender<Vec<Admission>>;

/// Transactions to be checked.
pub(super) enum Request {
    /// From a client, or with no reply taken back from an abandoned block.
    Own { transactions: Vec<Transaction>, reply: Option<Reply>, _permit: Permit },
    /// Slices of one frame of plain transactions from a peer.
    Forwarded { from: NetworkKey, batch: Vec<Bytes>, _permit: Permit },
    /// A peer's batch. The driver bounds these, and hears back.
    Batch(fhs_driver::Offer),
}

impl Request {
    fn len(&self) -> usize {
        match self {
            Self::Own { transactions, .. } => transactions.len(),
            Self::Forwarded { batch, .. } => batch.len(),
            Self::Batch(offer) => offer.batch.transactions().len(),
        }
    }

    fn add_offers(&self, offers: &mut Vec<Offer>) {
        let from = |provenance| move |transaction| Offer { transaction, provenance };
        match self {
            Self::Own { transactions, reply, .. } => {
                let provenance =
                    if reply.is_some() { Provenance::Client } else { Provenance::Handed };
                offers.extend(transactions.iter().cloned().map(from(provenance)));
            }
            Self::Forwarded { batch, .. } => {
                offers.extend(
                    batch.iter().cloned().map(Transaction::new).map(from(Provenance::Handed)),
                );
            }
            Self::Batch(offer) => {
                let is_ours = offer.purpose == Purpose::Handover;
                let provenance = if is_ours { Provenance::Handed } else { Provenance::Carried };
                offers.extend(offer.batch.transactions().iter().cloned().map(from(provenance)));
            }
        }
    }
}

/// The requests that wait for a worker. Clients and each validator get equal shares of their time.
#[derive(Default)]
pub(super) struct Admissions {
    /// Also says whether the node is stopping.
    queue: Mutex<(FairQueue<Request>, bool)>,
    changed: Condvar,
}

impl Admissions {
    pub(super) fn push(&self, payer: Payer, request: Request) {
        let mut guard = self.queue.lock();
        if let (queue, false) = &mut *guard {
            queue.push(payer, request);
            drop(guard);
            self.changed.notify_one();
        }
    }

    /// Ends the workers, once they have finished what they were given.
    pub(super) fn close(&self) {
        self.queue.lock().1 = true;
        self.changed.notify_all();
    }

    fn next(&self) -> Option<(Payer, Vec<Request>)> {
        let mut guard = self.queue.lock();
        let (payer, first) = loop {
            match guard.0.pop() {
                Some(next) => break next,
                None if guard.1 => return None,
                None => self.changed.wait(&mut guard),
            }
        };
        let (mut count, mut requests) = (first.len(), vec![first]);
        while count < BATCH_TRANSACTIONS
            && let Some(next) = guard.0.pop_from(payer)
        {
            count += next.len().max(1);
            requests.push(next);
        }
        Some((payer, requests))
    }
}

pub(super) fn work(hub: &Hub, pulse: &Pulse) -> Result<(), Error> {
    let (mut for_clients, mut for_peers) = (WASTE_ALLOWED, WASTE_ALLOWED);
    while let Some((payer, requests)) = hub.admissions.next() {
        pulse.beat();
        let started = Instant::now();
        check(hub, requests, if payer == Payer::Local { &mut for_clients } else { &mut for_peers });
        hub.admissions.queue.lock().0.charge(payer, started.elapsed());
        pulse.rest();
    }
    Ok(())
}

fn check(hub: &Hub, requests: Vec<Request>, allowance: &mut Bucket<Instant>) {
    let mut offers = Vec::with_capacity(requests.iter().map(Request::len).sum());
    requests.iter().for_each(|request| request.add_offers(&mut offers));
    let is_system = |offer: &Offer| SystemTransaction::is_system(offer.transaction.bytes());
    let application: Vec<_> = offers.iter().filter(|offer| !is_system(offer)).collect();
    let verdicts = hub.mempool.admit(&application);
    let is_plain = |request: &Request| !matches!(request, Request::Batch(_));
    if requests.iter().any(is_plain) && verdicts.contains(&Admission::Accepted) {
        hub.wake();
    }
    let (mut offers, mut verdicts) = (offers.iter(), verdicts.into_iter());
    for request in requests {
        // No honest batch holds a system transaction, and none that does may cost a pairing.
        let judge = |offer: &Offer| match is_system(offer) {
            true => is_plain(&request).then(|| {
                admit_system(hub, &offer.transaction, allowance)
                    .map_or_else(Admission::Refused, |()| Admission::Accepted)
            }),
            false => verdicts.next(),
        };
        let verdicts: Vec<_> = offers.by_ref().take(request.len()).filter_map(judge).collect();
        count(hub, &verdicts);
        let guarantor = match &request {
            Request::Forwarded { from, .. } => Some(*from),
            Request::Batch(offer) => (offer.purpose != Purpose::Answer).then_some(offer.from),
            Request::Own { .. } => None,
        };
        if let Some(peer) = guarantor.filter(|_| verdicts.iter().any(is_forgery)) {
            hub.network.punish(peer, "it forwarded a transaction with a bad signature");
        }
        match request {
            Request::Own { reply: Some(reply), .. } => drop(reply.send(verdicts)),
            Request::Batch(offer) => {
                let (payer, input) = (hub.payer(&offer.from), Input::Admitted(offer));
                hub.send(Errand::Input { payer, input, _room: None });
            }
            _ => {}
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

/// The replica has the last word, but false proofs are weeded out here, away from its thread.
fn admit_system(
    hub: &Hub,
    transaction: &Transaction,
    allowance: &mut Bucket<Instant>,
) -> Result<(), Refusal> {
    if let Whereabouts::Pending { .. } = hub.mempool.whereabouts(&transaction.hash()) {
        return Ok(());
    }
    let transaction = SystemTransaction::parse(transaction).map_err(Refusal::InvalidSystem)?;
    let standing = hub.standing.borrow().clone();
    let started = Instant::now();
    if allowance.is_spent(started) {
        return Err(Refusal::Unavailable);
    }
    if let Err(cause) = standing.committed.verify_system(&transaction, standing.view) {
        allowance.charge(started.elapsed().as_micros() as u64, started);
        return Err(Refusal::InvalidSystem(cause));
    }
    let (reply, verdict) = oneshot::channel();
    hub.send(Errand::Submit { transaction, reply });
    verdict.blocking_recv().map_err(|_| Refusal::Unavailable)?.map_err(Refusal::InvalidSystem)
}

fn count(hub: &Hub, verdicts: &[Admission]) {
    let metrics = &hub.metrics.mempool;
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
