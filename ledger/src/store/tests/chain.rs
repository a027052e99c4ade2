//! Makes the blocks of a one-validator chain, and commits them to a store.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fhs_consensus::{
    Approval, Block, Body, ChainState, Change, Commit, Committed, Epoch, EpochConfig,
    FinalityProof, Hash, Header, Height, Phase, Qc, SystemCall, SystemTransaction, Transaction,
    Transition, Vote,
};
use fhs_genesis::{AccountKey, Allocation, Genesis, NetworkSecret, ValidatorSecret};
use tempfile::TempDir;

use crate::accounts::{Call, Unsigned};
use crate::store::error::Result;
use crate::store::{Executed, Options};
use crate::{Application, Executor, LightClient, Store};

pub(super) fn key(number: u8) -> AccountKey {
    AccountKey::from_seed(&[number; 32])
}

fn secret() -> ValidatorSecret {
    ValidatorSecret::from_seed(&[99; 32])
}

/// Accounts 0 to 7 hold a million each.
pub(super) fn genesis(application: &str) -> Genesis {
    let network_key = NetworkSecret::from_seed(&[98; 32]).network_key();
    let validator = secret().entry("node0", "127.0.0.1:7600", network_key);
    let mut genesis = Genesis::new("store-test", vec![validator]);
    (genesis.time_us, genesis.application) = (1_800_000_000_000_000, application.into());
    if application == "accounts" {
        let fund = |number| Allocation { address: key(number).address(), balance: 1_000_000 };
        genesis.accounts = (0..8).map(fund).collect();
        genesis.params.flat_fee = 1;
    }
    genesis
}

/// So small that a short test fills runs, empties the cache and prunes many times.
pub(super) fn tiny(keep_blocks: Option<u64>) -> Options {
    Options {
        max_open_files: usize::MAX,
        keep_blocks,
        cache_bytes: 16 << 10,
        run_transactions: 60,
        run_blocks: 9,
        run_change_bytes: 1 << 20,
        prune_gap: Duration::ZERO,
    }
}

pub(super) fn entries(numbers: impl IntoIterator<Item = u32>) -> Vec<Transaction> {
    numbers.into_iter().map(|number| Transaction::new(format!("entry {number}"))).collect()
}

pub(super) fn copy_directory(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(std::result::Result::unwrap) {
        if entry.path().is_dir() {
            copy_directory(&entry.path(), &to.join(entry.file_name()));
        } else {
            fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
        }
    }
}

fn certify(epoch: &Epoch, header: &Header) -> Qc {
    let ballot = header.ballot(Phase::Prepare);
    Qc::aggregate(epoch, ballot, &[&Vote::sign(epoch, ballot, 0, &*secret().signer())]).unwrap()
}

/// A store, with the blocks that have been made for it.
pub(super) struct Chain {
    store: Option<Arc<Store>>,
    pub(super) genesis: Genesis,
    pub(super) genesis_hash: Hash,
    pub(super) application: Arc<dyn Application>,
    pub(super) options: Options,
    pub(super) directory: TempDir,
    /// Made, but not yet committed.
    pub(super) waiting: Vec<Committed>,
    pub(super) commits: Vec<Commit>,
    head: ChainState,
    head_qc: Qc,
}

impl Chain {
    pub(super) fn new(application: &str, options: Options) -> Self {
        Self::of(genesis(application), crate::builtin(application).unwrap(), options)
    }

    pub(super) fn of(
        genesis: Genesis,
        application: Arc<dyn Application>,
        options: Options,
    ) -> Self {
        let head = genesis.chain_state().unwrap();
        let mut chain = Self {
            store: None,
            genesis_hash: head.summary().block,
            genesis,
            application,
            options,
            directory: TempDir::new().unwrap(),
            waiting: Vec::new(),
            commits: Vec::new(),
            head_qc: Qc::anchor(head.epoch()),
            head,
        };
        chain.reopen();
        chain
    }

    /// An empty store of the same chain.
    pub(super) fn sibling(&self) -> Self {
        Self::of(self.genesis.clone(), self.application.clone(), self.options.clone())
    }

    pub(super) fn data(&self) -> PathBuf {
        self.directory.path().join("data")
    }

    pub(super) fn store(&self) -> &Arc<Store> {
        self.store.as_ref().unwrap()
    }

    pub(super) fn executor(&self) -> Executor {
        Executor::new(self.store().clone(), self.application.clone())
    }

    pub(super) fn close(&mut self) {
        self.store = None;
    }

    pub(super) fn open_at(&self, data: &Path) -> Result<Arc<Store>> {
        Store::open(data, &self.genesis, &*self.application, self.options.clone())
    }

    pub(super) fn reopen(&mut self) {
        self.close();
        self.store = Some(self.open_at(&self.data()).unwrap());
    }

    /// Waits until the background job is done.
    pub(super) fn settle(&self) {
        self.store().upkeep.lock().finish(&self.store().tables).unwrap();
    }

    pub(super) fn client(&self) -> LightClient {
        let mut client = LightClient::new(self.store().first_epoch.clone());
        for proof in self.store().epoch_proofs(1, 100).unwrap() {
            client.advance(&proof).unwrap();
        }
        client
    }

    pub(super) fn sign(&self, sender: u8, nonce: u64, call: Call<'_>) -> Transaction {
        Unsigned { nonce, expiry_us: None, call }.sign(&self.genesis_hash, &key(sender)).unwrap()
    }

    /// A child of the newest block, which names the result of `lag` blocks before the store's last.
    pub(super) fn child(&self, body: Body, lag: u64) -> Arc<Block> {
        let (epoch, parent) = (self.head.epoch(), self.head.summary());
        let executed = Height(self.store().height().since(Height(lag))).max(parent.executed.height);
        let change = body.system.last().and_then(SystemTransaction::change);
        let header = Header {
            version: 1,
            epoch: epoch.number(),
            view: parent.view + 1,
            height: parent.height + 1,
            time_us: parent.time_us + 1000,
            author: 0,
            parent: self.head_qc.clone(),
            agg_qc: None,
            system_root: body.system_root(),
            transactions_root: body.transactions_root(),
            transition: change.map_or(Transition::None, |c| Transition::Change(c.next.hash())),
            executed: self.store().result(executed).unwrap().unwrap(),
        };
        Arc::new(Block::new(header.sign(epoch, &*secret().signer()), body))
    }

    pub(super) fn propose(&mut self, transactions: Vec<Transaction>, lag: u64) -> Arc<Block> {
        self.extend(self.child(Body { system: Vec::new(), transactions }, lag))
    }

    fn extend(&mut self, block: Arc<Block>) -> Arc<Block> {
        self.head_qc = certify(self.head.epoch(), block.header());
        self.head = self.head.commit(&block).unwrap();
        self.waiting.push(Committed { block: block.clone(), state: self.head.clone() });
        block
    }

    /// Makes the waiting blocks final, by a child of the last that is not kept.
    pub(super) fn finalize(&mut self) -> Commit {
        let blocks = std::mem::take(&mut self.waiting);
        let last = blocks.last().unwrap().block.header().clone();
        let epoch = self.store().chain().epoch().clone();
        let child = Header { view: last.view + 1, parent: self.head_qc.clone(), ..last.clone() };
        let proof = FinalityProof { qc: certify(&epoch, &child), headers: vec![last, child] };
        Commit { blocks, proof }
    }

    pub(super) fn commit(&mut self) -> Vec<Arc<Executed>> {
        let commit = self.finalize();
        let report = self.executor().commit(&commit, |it| vec![false; it.len()]).unwrap();
        self.commits.push(commit);
        report.blocks
    }

    /// Makes and commits one block.
    pub(super) fn push(&mut self, transactions: Vec<Transaction>) -> Arc<Executed> {
        self.propose(transactions, 1);
        self.commit().pop().unwrap()
    }

    /// Commits a block that ends the epoch.
    pub(super) fn change_epoch(&mut self) -> Vec<Arc<Executed>> {
        let epoch = self.head.epoch();
        let next = EpochConfig { number: epoch.number() + 1, ..epoch.config().clone() };
        let approvals = vec![Approval::sign(epoch, &next, 0, &*secret().signer())];
        let system = vec![SystemTransaction::new(SystemCall::Change(Change { next, approvals }))];
        self.extend(self.child(Body { system, transactions: Vec::new() }, 0));
        let executed = self.commit();
        self.head_qc = Qc::anchor(self.head.epoch());
        executed
    }

    /// Commits what another store has.
    pub(super) fn follow(&self, other: &Self) {
        for commit in &other.commits {
            self.executor().commit(commit, |it| vec![false; it.len()]).unwrap();
        }
        let tip = other.store().height();
        assert_eq!(self.store().result(tip), other.store().result(tip));
    }
}
