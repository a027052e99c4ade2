//! The transfers that `bench` sends.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use fhs_consensus::{Hash, Transaction};
use fhs_genesis::{AccountKey, Address};
use fhs_ledger::accounts::{Call, Unsigned};
use rayon::prelude::*;

use crate::output::Output;
use crate::plugin::{Workload, Workloads};

/// About 300 MB of transfers. A longer run signs the rest as it goes.
const MOST_SIGNED_AHEAD: u64 = 1_000_000;

/// The accounts that send to each other. Their keys follow from the funder's, so a later run finds
/// them again, and nobody else can spend from them.
pub(super) struct Senders {
    pub(super) genesis_hash: Hash,
    funder: AccountKey,
    pub(super) addresses: Vec<Address>,
    pub(super) nonces: Vec<u64>,
}

impl Senders {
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
    accounts: Arc<Senders>,
    /// This lane's senders, with their next nonces.
    senders: Vec<(usize, u64)>,
    signed: VecDeque<Transaction>,
}

/// A transfer that is not signed yet.
struct Planned {
    from: usize,
    nonce: u64,
    to: usize,
}

impl Transfers {
    /// A workload for each of `lanes`, with `total` transfers among them signed before the clock starts.
    pub(super) fn signed_ahead(
        accounts: Senders,
        lanes: usize,
        total: u64,
        out: &Output,
    ) -> Workloads {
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
            Box::new(transfers) as Box<dyn Workload>
        };
        (0..lanes).map(lane).collect()
    }

    fn draft(&mut self) -> Planned {
        let sender = rand::random_range(0..self.senders.len());
        let (from, nonce) = self.senders[sender];
        self.senders[sender].1 += 1;
        Planned { from, nonce, to: rand::random_range(0..self.accounts.addresses.len()) }
    }

    fn sign(&self, Planned { from, nonce, to }: Planned) -> Transaction {
        self.accounts.transfer(&self.accounts.key(from), nonce, to, 1)
    }
}

impl Workload for Transfers {
    fn next(&mut self) -> (Hash, Bytes) {
        let transaction = self.signed.pop_front().unwrap_or_else(|| {
            let draft = self.draft();
            self.sign(draft)
        });
        (transaction.hash(), transaction.bytes().clone())
    }
}
