//! The waiting transactions, and which of them a block could hold next. No I/O and no clock.

mod blocks;
mod entries;
mod nonces;
mod selection;

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use fhs_consensus::{Hash, Transaction};
use fhs_driver::Backlog;
use fhs_genesis::Address;
use fhs_ledger::{Account, Envelope, Rejection, to_warm};
use fhs_rpc::server::Refusal;
use fhs_rpc::types::MempoolSummary;

use self::entries::{Entries, Place};
pub(crate) use self::entries::{Entry, Provenance};
use self::nonces::Sender;
use super::dropped::{DropReason, Dropped};
use super::flights::Flights;
use crate::config::MempoolConfig;

/// What an entry costs besides its bytes: its slots in the maps and queues.
const ENTRY_OVERHEAD_BYTES: usize = 320;

const HANDED_GRACE_BYTES: u64 = 4 << 20;

fn cost_bytes(transaction: &Transaction) -> usize {
    transaction.bytes().len() + ENTRY_OVERHEAD_BYTES
}

pub(crate) struct Pool {
    config: MempoolConfig,
    entries: Entries,
    senders: HashMap<Address, Sender>,
    flights: Flights,
    /// In an order in which a block may hold them. Those that have since left or taken flight are
    /// passed over, and cleared from the front.
    ready: VecDeque<Place>,
    /// Likewise, those that are in no batch.
    unsent: VecDeque<Place>,
    dropped: Dropped,
    admissions: u64,
    bytes: usize,
    gapped_bytes: usize,
    own_bytes: usize,
    own_transactions: usize,
    client_bytes: usize,
    pub(crate) backlog: Backlog,
    /// What the driver says could commit soon.
    pub(crate) backlog_limit_bytes: u64,
}

impl Pool {
    pub(super) fn new(config: MempoolConfig) -> Self {
        Self {
            config,
            entries: Entries::default(),
            senders: HashMap::default(),
            flights: Flights::default(),
            ready: VecDeque::new(),
            unsent: VecDeque::new(),
            dropped: Dropped::default(),
            admissions: 0,
            bytes: 0,
            gapped_bytes: 0,
            own_bytes: 0,
            own_transactions: 0,
            client_bytes: 0,
            backlog: Backlog::default(),
            backlog_limit_bytes: u64::MAX,
        }
    }

    pub(crate) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter()
    }

    /// Makes the look-ups of these transactions quicker.
    pub(super) fn warm(&self, hashes: &[Hash]) {
        self.entries.warm(hashes);
        self.flights.warm(hashes);
    }

    /// Whether each of these is here.
    pub(super) fn holds(&self, hashes: &[Hash]) -> Vec<bool> {
        let holds = |(position, hash)| {
            self.entries.warm_values(to_warm(hashes, position));
            self.entries.get(hash).is_some()
        };
        hashes.iter().enumerate().map(holds).collect()
    }

    pub(crate) fn get(&self, hash: &Hash) -> Option<&Entry> {
        self.entries.get(hash)
    }

    pub(crate) fn summary(&self) -> MempoolSummary {
        MempoolSummary {
            transactions: self.entries.len() as u64,
            bytes: self.bytes as u64,
            max_transactions: self.config.max_transactions as u64,
            max_bytes: self.config.max_bytes as u64,
        }
    }

    /// Whether a client would be refused.
    pub(crate) fn is_full(&self) -> bool {
        !self.has_room(Provenance::Client)
    }

    /// What a peer hands over was sent before it could hear that we are full, so it gets more room.
    /// Our own clients can always have half of the usual room, whatever peers hand over.
    pub(super) fn has_room(&self, provenance: Provenance) -> bool {
        let limit_bytes = match provenance {
            Provenance::Client => self.backlog_limit_bytes,
            Provenance::Handed => self.backlog_limit_bytes.saturating_add(HANDED_GRACE_BYTES),
            Provenance::Carried => return true,
        };
        let is_owed =
            provenance == Provenance::Client && (self.client_bytes as u64) < limit_bytes / 2;
        (self.backlog.waiting_bytes < limit_bytes || is_owed)
            && self.own_bytes < self.config.max_bytes
            && self.own_transactions < self.config.max_transactions
    }

    pub(crate) fn is_in_flight(&self, hash: &Hash) -> bool {
        self.flights.holds(hash)
    }

    pub(crate) fn drop_reason(&self, hash: &Hash) -> Option<&DropReason> {
        self.dropped.reason(hash)
    }

    /// The nonce after those of `sender`'s transactions here that wait behind no gap, or 0.
    pub(crate) fn next_nonce(&self, sender: &Address) -> u64 {
        let ready = self.senders.get(sender).map(|sender| sender.queued.below(sender.frontier));
        ready.and_then(|mut ready| ready.next_back()).map_or(0, |(nonce, _)| nonce + 1)
    }

    /// Says whether `hash` is here. If it has come again in a batch, it needs none of ours.
    pub(super) fn claim(&mut self, hash: &Hash, provenance: Provenance) -> bool {
        let Some((_, entry)) = self.entries.get_mut(hash) else { return false };
        entry.is_carried |= provenance == Provenance::Carried;
        true
    }

    /// Adds an authentic transaction that `account`, its sender's executed state, allows.
    pub(super) fn insert(
        &mut self,
        transaction: Transaction,
        envelope: Envelope,
        account: Option<Account>,
        provenance: Provenance,
        admitted: Instant,
    ) -> Result<(), Refusal> {
        let (hash, bytes) = (transaction.hash(), cost_bytes(&transaction));
        if self.claim(&hash, provenance) {
            return Ok(());
        }
        if !self.has_room(provenance) {
            return Err(Refusal::Full);
        }
        let account = account.unwrap_or_default();
        if let Some((address, nonce)) = envelope.sequence {
            self.take_nonce(&address, nonce, &envelope, account, bytes)?;
        }
        self.admissions += 1;
        self.bytes += bytes;
        self.gapped_bytes += bytes;
        let (number, is_carried) = (self.admissions, provenance == Provenance::Carried);
        let entry = Entry {
            transaction,
            envelope,
            admitted,
            number,
            provenance,
            is_carried,
            is_gapped: true,
        };
        self.client_bytes += if provenance == Provenance::Client { bytes } else { 0 };
        if entry.is_ours() {
            self.own_bytes += bytes;
            self.own_transactions += 1;
        }
        self.entries.insert(entry);
        let Some((address, nonce)) = envelope.sequence else {
            self.make_ready(hash);
            return Ok(());
        };
        let sender = self.senders.entry(address).or_default();
        sender.executed = sender.executed.max(account.nonce);
        sender.reserved = sender.reserved.saturating_add(envelope.max_cost);
        sender.queued.insert(nonce, hash);
        if nonce < sender.frontier {
            self.make_ready(hash);
        }
        self.promote(&address);
        Ok(())
    }

    fn make_ready(&mut self, hash: Hash) {
        let Some((place, entry)) = self.entries.get_mut(&hash) else { return };
        if std::mem::take(&mut entry.is_gapped) {
            let bytes = cost_bytes(&entry.transaction);
            self.gapped_bytes -= bytes;
            self.backlog.waiting_bytes += if entry.is_ours() { bytes as u64 } else { 0 };
            self.ready.push_back(place);
            self.unsent.extend((!entry.is_carried).then_some(place));
        }
    }

    fn remove(&mut self, hash: &Hash) -> Option<Entry> {
        let entry = self.entries.remove(hash)?;
        let bytes = cost_bytes(&entry.transaction);
        self.bytes -= bytes;
        self.client_bytes -= if entry.provenance == Provenance::Client { bytes } else { 0 };
        if entry.is_ours() {
            self.own_bytes -= bytes;
            self.own_transactions -= 1;
        }
        if entry.is_gapped {
            self.gapped_bytes -= bytes;
        } else if entry.is_ours() {
            self.backlog.waiting_bytes -= bytes as u64;
            self.backlog.drained_bytes += bytes as u64;
        }
        if let Some((address, nonce)) = &entry.envelope.sequence
            && let Some(sender) = self.senders.get_mut(address)
        {
            sender.queued.remove(*nonce);
            sender.reserved = sender.reserved.saturating_sub(entry.envelope.max_cost);
            if sender.queued.is_empty() {
                self.senders.remove(address);
            }
        }
        Some(entry)
    }

    /// Forgets a transaction, and remembers why.
    pub(super) fn discard(&mut self, hash: Hash, reason: DropReason) {
        self.remove(&hash);
        self.dropped.note(hash, reason);
    }

    pub(super) fn take_drops(&mut self) -> Vec<Hash> {
        self.dropped.take_unannounced()
    }

    /// Drops what has waited too long, or no longer passes `screen`.
    pub(super) fn sweep(&mut self, now: Instant, screen: impl Fn(&Entry) -> Option<Rejection>) {
        let seconds = self.config.ttl_seconds;
        let verdict = |entry: &Entry| match (
            now - entry.admitted > Duration::from_secs(seconds),
            entry.is_gapped,
        ) {
            (true, true) => Some(DropReason::NonceGap { seconds }),
            (true, false) => Some(DropReason::TimedOut { seconds }),
            (false, _) => screen(entry).map(DropReason::Rejected),
        };
        let doomed = self
            .entries
            .iter()
            .filter_map(|it| verdict(it).map(|reason| (it.transaction.hash(), reason)));
        let doomed: Vec<_> = doomed.filter(|(hash, _)| !self.flights.holds(hash)).collect();
        // An entry that is stuck at the front of a queue would keep the dead ones behind it there.
        let is_cluttered = self.ready.len().max(self.unsent.len()) > 4 * self.entries.len() + 1024;
        let needs_requeue = is_cluttered || !doomed.is_empty();
        doomed.into_iter().for_each(|(hash, reason)| self.discard(hash, reason));
        if needs_requeue {
            self.requeue();
        }
    }

    /// Works out what is ready from scratch, after something that the queues relied on fell through.
    fn requeue(&mut self) {
        self.ready.clear();
        self.unsent.clear();
        (self.gapped_bytes, self.backlog.waiting_bytes) = (self.bytes, 0);
        self.senders.values_mut().for_each(|sender| sender.frontier = 0);
        let mut order: Vec<_> = (self.entries.iter_mut())
            .map(|entry| {
                entry.is_gapped = true;
                (entry.number, entry.transaction.hash(), entry.envelope.sequence)
            })
            .collect();
        order.sort_unstable_by_key(|&(number, ..)| number);
        for (_, hash, sequence) in order {
            match sequence {
                Some((address, _)) => self.promote(&address),
                None => self.make_ready(hash),
            }
        }
    }
}
