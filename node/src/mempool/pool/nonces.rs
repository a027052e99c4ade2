//! Each sender's queue: which nonces may wait, and which have no gap before them.

use std::collections::VecDeque;

use fhs_consensus::Hash;
use fhs_genesis::Address;
use fhs_ledger::{Account, Envelope, Rejection};
use fhs_rpc::server::Refusal;

use super::{ENTRY_OVERHEAD_BYTES, Pool};
use crate::mempool::dropped::DropReason;

#[derive(Default)]
pub(super) struct Sender {
    /// Its next nonce in executed state.
    pub(super) executed: u64,
    /// The first nonce that is neither executed, in flight nor ready.
    pub(super) frontier: u64,
    pub(super) queued: Queue,
    /// The most that the queued transactions can spend.
    pub(super) reserved: u128,
}

/// Transactions in order of nonce. Most senders have one, and nearly all come and go in order.
#[derive(Default)]
pub(super) struct Queue(VecDeque<(u64, Hash)>);

impl Queue {
    fn position(&self, nonce: u64) -> usize {
        self.0.partition_point(|(queued, _)| *queued < nonce)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn below(&self, nonce: u64) -> impl DoubleEndedIterator<Item = &(u64, Hash)> {
        self.0.range(..self.position(nonce))
    }

    fn from(&self, nonce: u64) -> impl Iterator<Item = &(u64, Hash)> {
        self.0.range(self.position(nonce)..)
    }

    pub(super) fn get(&self, nonce: u64) -> Option<Hash> {
        self.from(nonce).next().filter(|(queued, _)| *queued == nonce).map(|(_, hash)| *hash)
    }

    /// No other may have this nonce.
    pub(super) fn insert(&mut self, nonce: u64, hash: Hash) {
        self.0.insert(self.position(nonce), (nonce, hash));
    }

    /// It must be here.
    pub(super) fn remove(&mut self, nonce: u64) {
        self.0.remove(self.position(nonce));
        // Or a sender could leave one transaction in the room of thousands.
        if self.0.capacity() > 4 * self.0.len().max(1) {
            self.0.shrink_to(2 * self.0.len());
        }
    }
}

impl Pool {
    /// Checks that a transaction may wait with this nonce, and drops the one that it replaces.
    pub(super) fn take_nonce(
        &mut self,
        address: &Address,
        nonce: u64,
        envelope: &Envelope,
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
        let (mut reserved, rival) = (sender.reserved, sender.queued.get(nonce));
        if let Some(by) = rival {
            // One that is in a block already will all but surely run.
            let rival = self.get(&by).filter(|_| !self.flights.holds(&by));
            let outbid = rival.filter(|rival| envelope.outbids(&rival.envelope));
            let outbid = outbid.ok_or(Refusal::NonceTaken { nonce, by })?;
            reserved = reserved.saturating_sub(outbid.envelope.max_cost);
        } else if sender.queued.from(nonce).next().is_some() {
            // It fills a gap. Those behind it were affordable without it, and may now fail.
            return Ok(());
        }
        let paid = sender.queued.below(account.nonce).filter_map(|(_, hash)| self.get(hash));
        let unpaid = paid.fold(reserved, |sum, e| sum.saturating_sub(e.envelope.max_cost));
        let (cost, balance) = (envelope.max_cost, account.balance.saturating_sub(unpaid));
        if cost > balance {
            return Err(Refusal::Rejected(Rejection::Overdraft { cost, balance }));
        }
        if let Some(rival) = rival {
            self.discard(rival, DropReason::Superseded);
        }
        Ok(())
    }

    /// Readies each of a sender's transactions that has no gap before it.
    pub(super) fn promote(&mut self, address: &Address) {
        let Some(sender) = self.senders.get_mut(address) else { return };
        let mut frontier = self.flights.skip(address, sender.frontier.max(sender.executed));
        let mut promoted = Vec::new();
        for &(nonce, hash) in sender.queued.from(sender.frontier) {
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
}
