//! Transactions that wait for a block: checked before they are admitted, and bounded in number and
//! bytes. Once accepted, a transaction either commits or is dropped with a reason.

mod dropped;
mod flights;
mod pool;
pub(crate) mod saved;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use fhs_consensus::{Block, ChainState, Commit, Hash, SystemTransaction, Transaction};
use fhs_driver::Pick;
use fhs_genesis::Address;
use fhs_ledger::{Application, Context, Envelope, Receipt, Rejection, Store};
use fhs_monitoring::Metrics;
use fhs_rpc::server::{Admission, Refusal, Whereabouts};
use parking_lot::{Mutex, MutexGuard, RwLock};

use self::dropped::DropReason;
pub(crate) use self::pool::Provenance;
use self::pool::{Entry, Pool};
use crate::clock::wall_us;
use crate::config::MempoolConfig;

/// Transactions checked against the state in one go, which is as long as execution may have to wait.
const STATE_CHECK_BATCH: usize = 256;

/// A transaction on offer.
pub(crate) struct Offer {
    pub(crate) transaction: Transaction,
    pub(crate) provenance: Provenance,
}

/// An offer that is still in the running, with its position in the batch.
type Candidate<'a> = (usize, &'a Offer, Envelope);

pub(crate) struct Mempool {
    pool: Mutex<Pool>,
    /// Held shared from reading the state to inserting, and alone to clear out an executed block.
    /// Otherwise a transaction could pass its check, be executed, and then be inserted.
    settling: RwLock<()>,
    /// The system transactions that the replica holds.
    system: Mutex<Vec<Hash>>,
    /// The most work that our next block may hold.
    work_limit: AtomicU64,
    application: Arc<dyn Application>,
    store: Arc<Store>,
    metrics: Arc<Metrics>,
}

impl Mempool {
    pub(crate) fn new(
        config: MempoolConfig,
        application: Arc<dyn Application>,
        store: Arc<Store>,
        metrics: Arc<Metrics>,
    ) -> Self {
        let pool = Mutex::new(Pool::new(config));
        let mempool = Self {
            work_limit: AtomicU64::new(u64::MAX),
            pool,
            settling: RwLock::new(()),
            system: Mutex::default(),
            application,
            store,
            metrics,
        };
        mempool.read_work_limit();
        mempool
    }

    /// Call this whenever the state has changed.
    pub(crate) fn read_work_limit(&self) {
        if let Ok(limit) = self.store.read(|state| self.application.work_limit(state)) {
            self.work_limit.store(limit.unwrap_or(u64::MAX), Ordering::Relaxed);
        }
    }

    /// Offers `pick` what the next block could hold, oldest first.
    pub(crate) fn select(&self, pick: &mut dyn FnMut(&Transaction) -> Pick) {
        self.lock().select(self.work_limit.load(Ordering::Relaxed), pick);
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, Pool> {
        self.pool.lock()
    }

    /// Checks application transactions, cheapest check first, and keeps the good ones.
    pub(crate) fn admit(&self, offers: &[&Offer]) -> Vec<Admission> {
        let context = Context::after(&self.store.chain(), wall_us());
        let mut verdicts = vec![Admission::Known; offers.len()];
        let mut refuse = |at: usize, refusal| verdicts[at] = Admission::Refused(refusal);

        let mut candidates: Vec<Candidate> = Vec::with_capacity(offers.len());
        let hashes = Vec::from_iter(offers.iter().map(|offer| offer.transaction.hash()));
        let mut pool = self.lock();
        pool.warm(&hashes);
        for (at, (&offer, hash)) in offers.iter().zip(hashes).enumerate() {
            // What a client sends is kept even if a block holds it, as that block may be abandoned.
            let is_carried = offer.provenance == Provenance::Carried;
            if pool.claim(&hash, offer.provenance) || (is_carried && pool.is_in_flight(&hash)) {
                continue;
            }
            match self.application.screen(&context, &offer.transaction) {
                Ok(_) if !pool.has_room(offer.provenance) => refuse(at, Refusal::Full),
                Ok(envelope) => candidates.push((at, offer, envelope)),
                Err(rejection) => refuse(at, Refusal::Rejected(rejection)),
            }
        }
        drop(pool);

        let transactions: Vec<_> =
            candidates.iter().map(|(_, offer, _)| &offer.transaction).collect();
        let mut authentic =
            self.application.authenticate(&context.genesis_hash, &transactions).into_iter();
        candidates.retain(|&(at, ..)| {
            let verdict = authentic.next().unwrap_or(Err(Rejection::BadSignature));
            verdict.map_err(|rejection| refuse(at, Refusal::Rejected(rejection))).is_ok()
        });

        for (_, offer, envelope) in &mut candidates {
            let recover = || self.application.recover_sequence(&offer.transaction);
            envelope.sequence = envelope.sequence.or_else(recover);
        }

        for batch in candidates.chunks(STATE_CHECK_BATCH) {
            self.check_and_insert(&context, batch, &mut verdicts);
        }
        verdicts
    }

    fn check_and_insert(&self, context: &Context, batch: &[Candidate], verdicts: &mut [Admission]) {
        let _settling = self.settling.read();
        let checks = self.store.read(|state| {
            let hashes = batch.iter().map(|(_, offer, _)| offer.transaction.hash());
            let included = match self.application.at_most_once() {
                true => state.transactions(&hashes.collect::<Vec<_>>()),
                false => Vec::new(),
            };
            state.warm(|rehearsal| {
                for (sender, _) in batch.iter().filter_map(|(.., envelope)| envelope.sequence) {
                    self.application.account(rehearsal, &sender);
                }
            });
            let check = |(position, (_, offer, envelope)): (usize, &Candidate)| {
                let earlier = included.get(position).and_then(Option::as_ref);
                if earlier.is_some_and(|earlier| earlier.receipt.had_effect()) {
                    return Err(Rejection::Duplicate);
                }
                self.application.admit_in(context, state, &offer.transaction, envelope)
            };
            batch.iter().enumerate().map(check).collect::<Vec<_>>()
        });
        let checks = checks.inspect_err(|error| tracing::error!(%error, "cannot read the state"));
        let (mut checks, now) = (checks.unwrap_or_default().into_iter(), Instant::now());
        let mut pool = self.lock();
        for &(at, Offer { transaction, provenance }, envelope) in batch {
            let inserted = match checks.next() {
                Some(Ok(account)) => {
                    // A client's has a buffer of its own, and a carried one's batch is kept anyway.
                    let pins_frame = *provenance == Provenance::Handed;
                    let kept =
                        if pins_frame { transaction.detached() } else { transaction.clone() };
                    pool.insert(kept, envelope, account, *provenance, now)
                }
                Some(Err(rejection)) => Err(Refusal::Rejected(rejection)),
                None => Err(Refusal::Unavailable),
            };
            verdicts[at] = inserted.map_or_else(Admission::Refused, |()| Admission::Accepted);
        }
    }

    /// Whether we have checked each of these transactions' signatures.
    pub(crate) fn are_verified(&self, hashes: &[Hash]) -> Vec<bool> {
        self.lock().holds(hashes)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.lock().summary().transactions == 0 && self.system.lock().is_empty()
    }

    pub(crate) fn whereabouts(&self, hash: &Hash) -> Whereabouts {
        let is_system = self.system.lock().contains(hash);
        let pool = self.lock();
        match (pool.get(hash), pool.drop_reason(hash)) {
            _ if is_system || pool.is_in_flight(hash) => Whereabouts::Pending { behind_gap: false },
            (Some(entry), _) => Whereabouts::Pending { behind_gap: entry.is_gapped },
            (None, Some(reason)) => {
                Whereabouts::Dropped { name: reason.name(), reason: reason.to_string() }
            }
            (None, None) => Whereabouts::Unknown,
        }
    }

    fn sequences(&self, state: &ChainState) -> impl Fn(&Transaction) -> Option<(Address, u64)> {
        let context = Context::after(state, 0);
        move |transaction| self.application.inspect(&context, transaction).ok()?.sequence
    }

    /// Takes `branch` as the uncommitted blocks that the next one will stand on. Returns the
    /// transactions of abandoned blocks that must be offered anew.
    pub(crate) fn follow(&self, committed: &ChainState, branch: &[Arc<Block>]) -> Vec<Transaction> {
        self.lock().follow(branch, self.sequences(committed))
    }

    /// Like [`Mempool::follow`], for blocks that have just committed.
    pub(crate) fn commit(&self, commit: &Commit) -> Vec<Transaction> {
        let Some(first) = commit.blocks.first() else { return Vec::new() };
        let blocks: Vec<_> =
            commit.blocks.iter().map(|committed| committed.block.clone()).collect();
        let lost = self.lock().commit(&blocks, self.sequences(&first.state));
        // The next block must keep to the new epoch's limits.
        if let Some(last) = commit.blocks.last()
            && last.state.epoch().number() != last.block.header().epoch
        {
            let context = Context::after(&last.state, wall_us());
            let screen =
                |entry: &Entry| self.application.screen(&context, &entry.transaction).err();
            self.lock().sweep(Instant::now(), screen);
        }
        lost
    }

    /// Clears out the oldest committed block, once the store holds it.
    pub(crate) fn settle(&self, block: &Block, receipts: &[Receipt]) {
        let _settling = self.settling.write();
        let receipts = receipts.get(block.body().system.len()..).unwrap_or_default();
        let recover = |transaction: &Transaction| self.application.recover_sequence(transaction);
        if let Some(admitted) = self.lock().settle(receipts, recover) {
            self.metrics.mempool.latency.observe(admitted.elapsed().as_secs_f64());
        }
    }

    /// Drops what has expired or waited too long.
    pub(crate) fn sweep(&self, committed: &ChainState) {
        let context = Context::after(committed, wall_us());
        self.lock()
            .sweep(Instant::now(), |entry| context.check_expiry(entry.envelope.expiry_us).err());
    }

    /// Notes which system transactions the replica now holds.
    pub(crate) fn set_system(&self, pending: &[SystemTransaction]) {
        let pending: Vec<_> = pending.iter().map(SystemTransaction::hash).collect();
        let mut system = self.system.lock();
        let mut pool = self.lock();
        for &hash in system.iter().filter(|hash| !pending.contains(hash)) {
            if !pool.is_in_flight(&hash) {
                pool.discard(hash, DropReason::Superseded);
            }
        }
        *system = pending;
    }

    /// The transactions dropped since the last call.
    pub(crate) fn take_drops(&self) -> Vec<Hash> {
        let drops = self.lock().take_drops();
        self.metrics.mempool.dropped.inc_by(drops.len() as u64);
        drops
    }
}
