//! The transactions that one lane sends.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use fhs_consensus::{Hash, Transaction};
use fhs_genesis::{AccountKey, Address};
use fhs_ledger::accounts::{Call, Unsigned};
use rayon::prelude::*;
use sha2::{Digest, Sha256};

use crate::output::Output;

/// About 300 MB of transfers. A longer run signs the rest as it goes.
const MOST_SIGNED_AHEAD: u64 = 1_000_000;

pub(super) enum Workload {
    Log(Entries),
    Accounts(Transfers),
}

impl Workload {
    /// A transaction that has not been sent before, with its hash.
    pub(super) fn next(&mut self) -> (Hash, Bytes) {
        match self {
            Self::Log(entries) => entries.next(),
            Self::Accounts(transfers) => {
                let transaction = transfers.next();
                (transaction.hash(), transaction.bytes().clone())
            }
        }
    }
}

/// Random bytes, drawn once, then a counter. Only the end of each entry has to be hashed.
pub(super) struct Entries {
    prefix: Vec<u8>,
    hashed_prefix: Sha256,
    count: u64,
}

impl Entries {
    pub(super) fn new(size: usize) -> Self {
        let prefix: Vec<u8> = (size_of::<u64>()..size).map(|_| rand::random()).collect();
        Self { hashed_prefix: Sha256::new_with_prefix(&prefix), prefix, count: 0 }
    }

    fn next(&mut self) -> (Hash, Bytes) {
        self.count += 1;
        let counter = self.count.to_le_bytes();
        let hash = self.hashed_prefix.clone().chain_update(counter).finalize();
        (Hash(hash.into()), [&self.prefix[..], &counter].concat().into())
    }
}

/// The accounts that send to each other. Their keys follow from the funder's, so a later run finds
/// them again, and nobody else can spend from them.
pub(super) struct Accounts {
    pub(super) genesis_hash: Hash,
    funder: AccountKey,
    pub(super) addresses: Vec<Address>,
    pub(super) nonces: Vec<u64>,
}

impl Accounts {
    pub(super) fn derive(genesis_hash: Hash, funder: AccountKey, count: u32, out: &Output) -> Self {
        let nonces = vec![0; count as usize];
        let mut accounts = Self { genesis_hash, funder, addresses: Vec::new(), nonces };
        let progress = out.progress("Deriving keys", count.into());
        let indices = (0..count as usize).into_par_iter().inspect(|_| progress.inc(1));
        accounts.addresses = indices.map(|index| accounts.key(index).address()).collect();
        accounts
    }

    fn key(&self, index: usize) -> AccountKey {
        AccountKey::from_seed(&Hash::tagged("fhs/v1/bench", &(self.funder.seed(), index as u64)).0)
    }

    pub(super) fn transfer(
        &self,
        key: &AccountKey,
        nonce: u64,
        to: usize,
        amount: u128,
    ) -> Transaction {
        let call = Call::Transfer { to: self.addresses[to], amount };
        let signed = Unsigned { nonce, expiry_us: None, call }.sign(&self.genesis_hash, key);
        signed.expect("a transfer can always be signed")
    }
}

/// Transfers of 1 between random accounts. Each sender keeps to one lane, so that one node sees
/// all its nonces.
pub(super) struct Transfers {
    accounts: Arc<Accounts>,
    /// This lane's senders, with their next nonces.
    senders: Vec<(usize, u64)>,
    signed: VecDeque<Transaction>,
}

/// A transfer that is not signed yet.
struct Draft {
    from: usize,
    nonce: u64,
    to: usize,
}

impl Transfers {
    /// A workload for each of `lanes`, with `total` transfers among them signed before the clock starts.
    pub(super) fn signed_ahead(
        accounts: Accounts,
        lanes: usize,
        total: u64,
        out: &Output,
    ) -> Vec<Workload> {
        let (accounts, each) =
            (Arc::new(accounts), total.min(MOST_SIGNED_AHEAD).div_ceil(lanes as u64));
        let progress = out.progress("Signing", each * lanes as u64);
        let lane = |lane| {
            let senders =
                accounts.nonces.iter().copied().enumerate().skip(lane).step_by(lanes).collect();
            let mut transfers =
                Self { accounts: accounts.clone(), senders, signed: VecDeque::new() };
            let drafts: Vec<_> = (0..each).map(|_| transfers.draft()).collect();
            let drafts = drafts.into_par_iter().inspect(|_| progress.inc(1));
            transfers.signed = drafts.map(|draft| transfers.sign(draft)).collect();
            Workload::Accounts(transfers)
        };
        (0..lanes).map(lane).collect()
    }

    fn draft(&mut self) -> Draft {
        let sender = rand::random_range(0..self.senders.len());
        let (from, nonce) = self.senders[sender];
        self.senders[sender].1 += 1;
        Draft { from, nonce, to: rand::random_range(0..self.accounts.addresses.len()) }
    }

    fn sign(&self, Draft { from, nonce, to }: Draft) -> Transaction {
        self.accounts.transfer(&self.accounts.key(from), nonce, to, 1)
    }

    fn next(&mut self) -> Transaction {
        self.signed.pop_front().unwrap_or_else(|| {
            let draft = self.draft();
            self.sign(draft)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_differ_and_have_their_size_and_hash() {
        for size in [16, 64, 70, 512] {
            let mut entries = Entries::new(size);
            let ((hash, bytes), (_, other)) = (entries.next(), entries.next());
            assert_eq!((hash, bytes.len()), (Hash::of(&bytes), size));
            assert_ne!(bytes, other);
        }
    }
}
