//! A mempool for transactions that have no sender, nonce or expiry.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use fhs_consensus::{Block, ChainState, Commit, Hash, Transaction};
use fhs_driver::{Backlog, Fate, Pick, Pool};
use foldhash::{HashMap, HashSet};

struct Entry {
    transaction: Transaction,
    number: u64,
    is_ours: bool,
}

#[derive(Default)]
pub(super) struct Mempool {
    entries: HashMap<Hash, Entry>,
    /// The entries that no block on the branch holds, in the order of admission.
    ready: BTreeMap<u64, Transaction>,
    unsent: VecDeque<Hash>,
    branch: Vec<Arc<Block>>,
    unexecuted: VecDeque<Arc<Block>>,
    in_flight: HashSet<Hash>,
    executed: HashSet<Hash>,
    admissions: u64,
    backlog: Backlog,
    limit_bytes: Option<u64>,
    /// If set, there is always one more transaction to propose, and this is the next.
    filler: Option<u64>,
}

impl Mempool {
    /// With a `filler`, which must be unlike any other pool's, it never runs dry.
    pub(super) fn new(filler: Option<u64>) -> Self {
        Self { filler, ..Self::default() }
    }

    pub(super) fn is_full(&self) -> bool {
        self.limit_bytes.is_some_and(|limit| self.backlog.waiting_bytes >= limit)
    }

    pub(super) fn insert(&mut self, transaction: &Transaction, is_ours: bool) {
        let hash = transaction.hash();
        if self.entries.contains_key(&hash) || self.executed.contains(&hash) {
            return;
        }
        self.admissions += 1;
        let entry = Entry { transaction: transaction.clone(), number: self.admissions, is_ours };
        self.entries.insert(hash, entry);
        if !self.in_flight.contains(&hash) {
            self.ready.insert(self.admissions, transaction.clone());
        }
        if is_ours {
            self.unsent.push_back(hash);
            self.backlog.waiting_bytes += transaction.block_bytes() as u64;
        }
    }

    fn take_off(&mut self, blocks: &[Arc<Block>]) {
        for hash in transactions(blocks).map(Transaction::hash) {
            self.in_flight.insert(hash);
            self.entries.get(&hash).and_then(|entry| self.ready.remove(&entry.number));
        }
    }

    /// Clears out the oldest committed block.
    pub(super) fn settle(&mut self) {
        let Some(block) = self.unexecuted.pop_front() else { return };
        for transaction in &block.body().transactions {
            self.in_flight.remove(&transaction.hash());
            self.executed.insert(transaction.hash());
            let Some(entry) = self.entries.remove(&transaction.hash()) else { continue };
            self.ready.remove(&entry.number);
            let bytes = if entry.is_ours { transaction.block_bytes() as u64 } else { 0 };
            self.backlog.waiting_bytes -= bytes;
            self.backlog.drained_bytes += bytes;
        }
    }

    fn fate(&self, transaction: &Transaction) -> Fate {
        match transaction.hash() {
            hash if self.in_flight.contains(&hash) => Fate::InFlight,
            hash if self.entries.contains_key(&hash) => Fate::Ready,
            _ => Fate::Gone,
        }
    }
}

fn transactions(blocks: &[Arc<Block>]) -> impl Iterator<Item = &Transaction> {
    blocks.iter().flat_map(|block| &block.body().transactions)
}

impl Pool for Mempool {
    fn follow(&mut self, _: &ChainState, branch: &[Arc<Block>]) {
        let pairs = self.branch.iter().zip(branch);
        let shared = pairs.take_while(|(old, new)| old.hash() == new.hash()).count();
        let is_final =
            |hash| self.unexecuted.iter().any(|it| it.body().all().any(|it| it.hash() == hash));
        for hash in
            transactions(&self.branch[shared..]).map(Transaction::hash).filter(|it| !is_final(*it))
        {
            self.in_flight.remove(&hash);
            self.ready
                .extend(self.entries.get(&hash).map(|it| (it.number, it.transaction.clone())));
        }
        self.take_off(&branch[shared..]);
        self.branch = branch.to_vec();
    }

    fn commit(&mut self, commit: &Commit) {
        for block in commit.blocks.iter().map(|committed| &committed.block) {
            if self.branch.extract_if(.., |other| other.hash() == block.hash()).count() == 0 {
                self.take_off(std::slice::from_ref(block));
            }
            self.unexecuted.push_back(block.clone());
        }
    }

    fn has_ready(&mut self) -> bool {
        self.filler.is_some() || !self.ready.is_empty()
    }

    fn select(&mut self, pick: &mut dyn FnMut(&Transaction) -> Pick) {
        let is_full = self.ready.values().any(|transaction| pick(transaction) == Pick::Stop);
        if let Some(filler) = self.filler.as_mut().filter(|_| !is_full) {
            *filler += 1;
            pick(&Transaction::new(filler.to_le_bytes().to_vec()));
        }
    }

    fn take_unsent(&mut self, take: &mut dyn FnMut(&Transaction) -> bool) -> bool {
        while let Some(hash) = self.unsent.front() {
            if self.entries.get(hash).is_some_and(|entry| !take(&entry.transaction)) {
                return true;
            }
            self.unsent.pop_front();
        }
        false
    }

    fn last_live(&mut self, transactions: &[Transaction]) -> Option<(usize, Fate)> {
        let mut fates = transactions.iter().map(|it| self.fate(it)).enumerate();
        fates.rfind(|(_, fate)| *fate != Fate::Gone)
    }

    fn any_ready(&mut self, transactions: &[Transaction]) -> bool {
        transactions.iter().any(|transaction| self.fate(transaction) == Fate::Ready)
    }

    fn backlog(&mut self) -> Backlog {
        self.backlog
    }

    fn limit_backlog(&mut self, bytes: u64) {
        self.limit_bytes = Some(bytes);
    }
}
