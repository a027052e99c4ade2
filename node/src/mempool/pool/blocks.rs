//! Keeps the pool in step with blocks as they are proposed, abandoned, committed and executed.

use std::sync::Arc;
use std::time::Instant;

use fhs_consensus::{Block, Transaction};
use fhs_genesis::Address;
use fhs_ledger::{Receipt, Rejection, to_warm};

use super::Pool;
use crate::mempool::dropped::DropReason;
use crate::mempool::flights::Flight;

impl Pool {
    /// Makes `branch` the uncommitted blocks in flight. Returns the transactions of abandoned
    /// blocks that are neither here nor in flight any more.
    pub(in crate::mempool) fn follow(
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
            self.flights.push(Flight::new(block, sequences));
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
    pub(in crate::mempool) fn commit(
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
    ///
    /// `recover` gives the senders that came to light only when the signatures were checked.
    pub(in crate::mempool) fn settle(
        &mut self,
        receipts: &[Receipt],
        recover: impl Fn(&Transaction) -> Option<(Address, u64)>,
    ) -> Option<Instant> {
        let Flight { block, hashes, mut sequences } = self.flights.land()?;
        let (mut admitted, mut has_misled) = (None, false);
        let hashes = &hashes[block.body().system.len()..];
        for (position, (hash, receipt)) in hashes.iter().zip(receipts).enumerate() {
            self.entries.warm_values(to_warm(hashes, position));
            // A primary ran it too early. It is still good once its turn comes.
            if matches!(receipt, Receipt::NoEffect { reason } if reason.is_premature()) {
                has_misled |= self.get(hash).is_some();
            } else {
                admitted = admitted.or(self.remove(hash).map(|entry| entry.admitted));
            }
        }
        if !self.senders.is_empty() {
            let all = block.body().transactions.iter().zip(receipts).enumerate();
            let unknown = all.filter(|(at, (_, receipt))| {
                receipt.had_effect() && sequences.binary_search_by_key(at, |it| it.0).is_err()
            });
            let found = unknown.filter_map(|(at, (tx, _))| recover(tx).map(|it| (at, it.0, it.1)));
            let mut found = Vec::from_iter(found);
            sequences.append(&mut found);
        }
        for (at, address, nonce) in sequences {
            let Some(sender) = self.senders.get_mut(&address) else { continue };
            if !receipts.get(at).is_some_and(Receipt::had_effect) {
                has_misled |= (sender.executed..sender.frontier).contains(&nonce);
                continue;
            }
            let next = nonce.saturating_add(1);
            sender.executed = sender.executed.max(next);
            if let Some(rival) = sender.queued.get(nonce) {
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
}
