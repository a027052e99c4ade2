//! Each sender's queue: which nonces may wait, and which have no gap before them.

use std::collections::BTreeMap;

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
    pub(super) queued: BTreeMap<u64, Hash>,
    /// The most that the queued transactions can spend.
    pub(super) reserved: u128,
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
        let (mut reserved, rival) = (sender.reserved, sender.queued.get(&nonce).copied());
        if let Some(by) = rival {
            // One that is in a block already will all but surely run.
            let rival = self.get(&by).filter(|_| !self.flights.holds(&by));
            let outbid = rival.filter(|rival| envelope.outbids(&rival.envelope));
            let outbid = outbid.ok_or(Refusal::NonceTaken { nonce, by })?;
            reserved = reserved.saturating_sub(outbid.envelope.max_cost);
        } else if sender.queued.range(nonce..).next().is_some() {
            // It fills a gap. Those behind it were affordable without it, and may now fail.
            return Ok(());
        }
        let paid = sender.queued.range(..account.nonce).filter_map(|(_, hash)| self.get(hash));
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
}
