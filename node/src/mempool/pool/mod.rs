//! The waiting transactions, and which of them a block could hold next. No I/O and no clock.

mod blocks;
mod nonces;
mod selection;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use fhs_consensus::{Hash, Transaction};
use fhs_genesis::Address;
use fhs_ledger::{Account, Envelope, Rejection};
use fhs_rpc::server::Refusal;
use fhs_rpc::types::MempoolSummary;
use foldhash::HashMap;

use self::nonces::Sender;
pub(crate) use self::selection::Room;
use super::dropped::{DropReason, Dropped};
use super::flights::Flights;
use crate::config::MempoolConfig;

/// What an entry costs besides its bytes: its slots in the maps and queues.
const ENTRY_OVERHEAD_BYTES: usize = 320;

pub(crate) struct Entry {
    pub(crate) transaction: Transaction,
    pub(crate) envelope: Envelope,
    pub(crate) admitted: Instant,
    /// Rises with each admission.
    pub(crate) number: u64,
    /// Whether we must get it to a primary. If not, a validator that does so sent it to us.
    pub(crate) is_ours: bool,
    /// Whether it waits behind a nonce gap.
    pub(crate) is_gapped: bool,
}

fn cost_bytes(transaction: &Transaction) -> usize {
    transaction.bytes().len() + ENTRY_OVERHEAD_BYTES
}

pub(crate) struct Pool {
    config: MempoolConfig,
    entries: HashMap<Hash, Entry>,
    senders: HashMap<Address, Sender>,
    flights: Flights,
    /// In an order in which a block may hold them. Those that have since left or taken flight are
    /// passed over, and cleared from the front.
    ready: VecDeque<Hash>,
    /// Likewise, those of ours that no coming primary has been sent.
    unsent: VecDeque<Hash>,
    dropped: Dropped,
    admissions: u64,
    bytes: usize,
    gapped_bytes: usize,
}

impl Pool {
    pub(super) fn new(config: MempoolConfig) -> Self {
        Self {
            config,
            entries: HashMap::default(),
            senders: HashMap::default(),
            flights: Flights::default(),
            ready: VecDeque::new(),
            unsent: VecDeque::new(),
            dropped: Dropped::default(),
            admissions: 0,
            bytes: 0,
            gapped_bytes: 0,
        }
    }

    pub(crate) fn entries(&self) -> impl ExactSizeIterator<Item = &Entry> {
        self.entries.values()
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

    pub(crate) fn is_full(&self) -> bool {
        self.bytes >= self.config.max_bytes || self.entries.len() >= self.config.max_transactions
    }

    pub(crate) fn is_in_flight(&self, hash: &Hash) -> bool {
        self.flights.holds(hash)
    }

    pub(crate) fn drop_reason(&self, hash: &Hash) -> Option<&DropReason> {
        self.dropped.reason(hash)
    }

    /// The nonce after those of `sender`'s transactions here that wait behind no gap, or 0.
    pub(crate) fn next_nonce(&self, sender: &Address) -> u64 {
        let ready = self.senders.get(sender).map(|sender| sender.queued.range(..sender.frontier));
        ready.and_then(|mut ready| ready.next_back()).map_or(0, |(nonce, _)| nonce + 1)
    }

    /// Says whether `hash` is here, and if `is_ours` takes on the duty of getting it to a primary.
    pub(super) fn claim(&mut self, hash: &Hash, is_ours: bool) -> bool {
        let Some(entry) = self.entries.get_mut(hash) else { return false };
        if is_ours && !std::mem::replace(&mut entry.is_ours, true) && !entry.is_gapped {
            self.unsent.push_back(*hash);
        }
        true
    }

    /// Adds an authentic transaction that `account`, its sender's executed state, allows.
    pub(super) fn insert(
        &mut self,
        transaction: Transaction,
        envelope: Envelope,
        account: Option<Account>,
        is_ours: bool,
        admitted: Instant,
    ) -> Result<(), Refusal> {
        let (hash, bytes) = (transaction.hash(), cost_bytes(&transaction));
        if self.claim(&hash, is_ours) {
            return Ok(());
        }
        if self.is_full() {
            return Err(Refusal::Full);
        }
        let account = account.unwrap_or_default();
        if let Some((address, nonce)) = envelope.sequence {
            self.take_nonce(&address, nonce, &envelope, account, bytes)?;
        }
        self.admissions += 1;
        self.bytes += bytes;
        self.gapped_bytes += bytes;
        let number = self.admissions;
        let entry = Entry { transaction, envelope, admitted, number, is_ours, is_gapped: true };
        self.entries.insert(hash, entry);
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
        let Some(entry) = self.entries.get_mut(&hash) else { return };
        if std::mem::take(&mut entry.is_gapped) {
            self.gapped_bytes -= cost_bytes(&entry.transaction);
            self.ready.push_back(hash);
            self.unsent.extend(entry.is_ours.then_some(hash));
        }
    }

    fn remove(&mut self, hash: &Hash) -> Option<Entry> {
        let entry = self.entries.remove(hash)?;
        self.bytes -= cost_bytes(&entry.transaction);
        if entry.is_gapped {
            self.gapped_bytes -= cost_bytes(&entry.transaction);
        }
        if let Some((address, nonce)) = &entry.envelope.sequence
            && let Some(sender) = self.senders.get_mut(address)
        {
            sender.queued.remove(nonce);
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
        let doomed = self.entries.iter().filter_map(|(&hash, entry)| Some((hash, verdict(entry)?)));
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
        self.gapped_bytes = self.bytes;
        self.senders.values_mut().for_each(|sender| sender.frontier = 0);
        let mut order: Vec<_> = (self.entries.iter_mut())
            .map(|(&hash, entry)| {
                entry.is_gapped = true;
                (entry.number, hash, entry.envelope.sequence)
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
