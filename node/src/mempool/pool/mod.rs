//! The waiting transactions, and which of them a block could hold next. No I/O and no clock.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use fhs_consensus::{Block, Hash, Transaction};
use fhs_genesis::Address;
use fhs_ledger::{Account, Envelope, Receipt, Rejection};
use fhs_rpc::server::Refusal;
use fhs_rpc::types::MempoolSummary;
use foldhash::HashMap;

use super::dropped::{DropReason, Dropped};
use super::flights::{Flight, Flights};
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

#[derive(Default)]
struct Sender {
    /// Its next nonce in executed state.
    executed: u64,
    /// The first nonce that is neither executed, in flight nor ready.
    frontier: u64,
    queued: BTreeMap<u64, Hash>,
    /// The most that the queued transactions can spend.
    reserved: u128,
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
            self.check_sequence(&address, nonce, envelope.max_cost, account, bytes)?;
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

    fn check_sequence(
        &self,
        address: &Address,
        nonce: u64,
        cost: u128,
        account: Account,
        bytes: usize,
    ) -> Result<(), Refusal> {
        if nonce.saturating_sub(account.nonce) >= self.config.max_per_sender as u64 {
            return Err(Refusal::SenderFull);
        }
        // What waits behind gaps may never leave, so it must not crowd out what would fill them.
        let frontier = self.senders.get(address).map_or(0, |sender| sender.frontier);
        let is_gapped = nonce > self.flights.skip(address, frontier.max(account.nonce));
        let gapped_limit =
            self.config.max_bytes.min(self.config.max_transactions * ENTRY_OVERHEAD_BYTES) / 2;
        if is_gapped && self.gapped_bytes > 0 && self.gapped_bytes + bytes > gapped_limit {
            return Err(Refusal::Full);
        }
        let Some(sender) = self.senders.get(address) else { return Ok(()) };
        match sender.queued.range(nonce..).next() {
            Some((&taken, &by)) if taken == nonce => Err(Refusal::NonceTaken { nonce, by }),
            // It fills a gap. Those behind it were affordable without it, and may now fail.
            Some(_) => Ok(()),
            None => {
                let paid =
                    sender.queued.range(..account.nonce).filter_map(|(_, hash)| self.get(hash));
                let unpaid =
                    paid.fold(sender.reserved, |sum, e| sum.saturating_sub(e.envelope.max_cost));
                let balance = account.balance.saturating_sub(unpaid);
                if cost > balance {
                    return Err(Refusal::Rejected(Rejection::Overdraft { cost, balance }));
                }
                Ok(())
            }
        }
    }

    fn make_ready(&mut self, hash: Hash) {
        let Some(entry) = self.entries.get_mut(&hash) else { return };
        if std::mem::take(&mut entry.is_gapped) {
            self.gapped_bytes -= cost_bytes(&entry.transaction);
            self.ready.push_back(hash);
            self.unsent.extend(entry.is_ours.then_some(hash));
        }
    }

    /// Readies each of a sender's transactions that has no gap before it.
    fn promote(&mut self, address: &Address) {
        let Some(sender) = self.senders.get_mut(address) else { return };
        let mut frontier = self.flights.skip(address, sender.frontier.max(sender.executed));
        let mut promoted = Vec::new();
        for (&nonce, &hash) in sender.queued.range(sender.frontier..) {
            if nonce > frontier {
                break;
            }
            if nonce == frontier {
                frontier = self.flights.skip(address, nonce.saturating_add(1));
            }
            promoted.push(hash);
        }
        sender.frontier = frontier;
        promoted.into_iter().for_each(|hash| self.make_ready(hash));
    }

    /// The entry for a hash from `ready` or `unsent`, if the next block could still hold it.
    ///
    /// Another transaction in flight with its nonce does not hold it back. That one may be forged,
    /// and a primary could censor a sender by forging one in each of its blocks.
    fn includable(&self, hash: &Hash) -> Option<&Entry> {
        self.entries.get(hash).filter(|_| !self.flights.holds(hash))
    }

    /// Whether the next block could hold anything.
    pub(crate) fn has_ready(&mut self) -> bool {
        while self.ready.front().is_some_and(|hash| self.includable(hash).is_none()) {
            self.ready.pop_front();
        }
        while self.unsent.front().is_some_and(|hash| self.includable(hash).is_none()) {
            self.unsent.pop_front();
        }
        !self.ready.is_empty()
    }

    /// The oldest transactions that the next block could hold, as far as `room` goes.
    pub(crate) fn select(&self, mut room: Room) -> Vec<Transaction> {
        let mut seen = foldhash::HashSet::default();
        let entries = self.ready.iter().filter_map(|hash| self.includable(hash));
        let transactions =
            entries.map(|entry| &entry.transaction).filter(|tx| seen.insert(tx.hash()));
        transactions.take_while(|transaction| room.take(transaction)).cloned().collect()
    }

    /// Takes the oldest of our transactions that no coming primary has, as far as `room` goes.
    pub(crate) fn take_unsent(&mut self, room: &mut Room) -> Vec<Transaction> {
        let mut taken = Vec::new();
        while let Some(hash) = self.unsent.front() {
            match self.includable(hash) {
                Some(entry) if !room.take(&entry.transaction) => break,
                entry => taken.extend(entry.map(|entry| entry.transaction.clone())),
            }
            self.unsent.pop_front();
        }
        taken
    }

    /// Puts back what was sent to a primary whose turn has passed.
    pub(crate) fn unsend(&mut self, hashes: Vec<Hash>) {
        for hash in hashes.into_iter().rev() {
            if self.includable(&hash).is_some() {
                self.unsent.push_front(hash);
            }
        }
    }

    /// Makes `branch` the uncommitted blocks in flight. Returns the transactions of abandoned
    /// blocks that are neither here nor in flight any more.
    pub(super) fn follow(
        &mut self,
        branch: &[Arc<Block>],
        inspect: impl Fn(&Transaction) -> Option<(Address, u64)>,
    ) -> Vec<Transaction> {
        let shared = self.flights.shared_with(branch);
        let abandoned = self.flights.abandon_after(shared);
        for block in &branch[shared..] {
            let transactions = block.body().transactions.iter().enumerate();
            let sequences: Vec<_> = transactions
                .filter_map(|(at, tx)| inspect(tx).map(|(sender, nonce)| (at, sender, nonce)))
                .collect();
            let known = sequences.iter().map(|&(_, sender, _)| sender);
            let known: Vec<_> = known.filter(|sender| self.senders.contains_key(sender)).collect();
            self.flights.push(Flight { block: block.clone(), sequences });
            known.iter().for_each(|sender| self.promote(sender));
        }
        if !abandoned.is_empty() {
            self.requeue();
        }
        let loose = abandoned.iter().flat_map(|block| &block.body().transactions);
        let is_lost =
            |tx: &&Transaction| self.get(&tx.hash()).is_none() && !self.is_in_flight(&tx.hash());
        loose.filter(is_lost).map(Transaction::detached).collect()
    }

    /// Like [`Pool::follow`], for blocks that have just committed.
    pub(super) fn commit(
        &mut self,
        blocks: &[Arc<Block>],
        inspect: impl Fn(&Transaction) -> Option<(Address, u64)>,
    ) -> Vec<Transaction> {
        let is_known = self.flights.shared_with(blocks) == blocks.len();
        let lost = if is_known { Vec::new() } else { self.follow(blocks, inspect) };
        self.flights.commit(blocks.len());
        lost
    }

    /// Clears out the oldest committed block, given its application transactions' receipts.
    /// Returns when the first of them that we held was admitted.
    pub(super) fn settle(&mut self, receipts: &[Receipt]) -> Option<Instant> {
        let Flight { block, sequences } = self.flights.land()?;
        let mut admitted = None;
        for (transaction, receipt) in block.body().transactions.iter().zip(receipts) {
            // A primary ran it too early. It is still good once its turn comes.
            if !matches!(receipt, Receipt::NoEffect { reason: Rejection::NonceGap { .. } }) {
                admitted =
                    admitted.or(self.remove(&transaction.hash()).map(|entry| entry.admitted));
            }
        }
        let mut has_misled = false;
        for (at, address, nonce) in sequences {
            let Some(sender) = self.senders.get_mut(&address) else { continue };
            if !receipts.get(at).is_some_and(Receipt::had_effect) {
                has_misled |= (sender.executed..sender.frontier).contains(&nonce);
                continue;
            }
            let next = nonce.saturating_add(1);
            sender.executed = sender.executed.max(next);
            if let Some(&rival) = sender.queued.get(&nonce) {
                self.discard(rival, DropReason::Rejected(Rejection::UsedNonce { nonce, next }));
            }
            self.promote(&address);
        }
        // Transactions were made ready on the strength of a nonce that was not used after all.
        if has_misled {
            self.flights.reindex();
            self.requeue();
        }
        admitted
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

/// Space for transactions in a block or a batch.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Room {
    pub(crate) bytes: usize,
    pub(crate) transactions: usize,
}

impl Room {
    fn take(&mut self, transaction: &Transaction) -> bool {
        let fits = self.transactions > 0 && transaction.block_bytes() <= self.bytes;
        if fits {
            self.transactions -= 1;
            self.bytes -= transaction.block_bytes();
        }
        fits
    }
}
