//! The pool's rules, and a seeded run against a simple model of a chain.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use fhs_consensus::{
    Ballot, Block, Body, Hash, Header, Height, Phase, Qc, SignedHeader, Signers, Transaction,
    Transition, View,
};
use fhs_driver::{Fate, Pick};
use fhs_genesis::Address;
use fhs_ledger::{Account, Envelope, Receipt, Rejection};
use fhs_rpc::server::Refusal;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::dropped::DropReason;
use super::pool::{Pool, Provenance};
use crate::config::MempoolConfig;

const ALL: usize = usize::MAX;
const BALANCE: u128 = 1000;

/// Three bytes: a sender, a nonce and a variant.
fn transaction(sender: u8, nonce: u8, variant: u8) -> Transaction {
    Transaction::new(vec![sender, nonce, variant])
}

fn sequence(transaction: &Transaction) -> Option<(Address, u64)> {
    Some((Address([transaction.bytes()[0]; 32]), transaction.bytes()[1].into()))
}

fn block(view: u64, transactions: Vec<Transaction>) -> Arc<Block> {
    let ballot = Ballot { epoch: 0, view: View(0), phase: Phase::Prepare, block: Hash::default() };
    let header = Header {
        version: 1,
        epoch: 0,
        view: View(view),
        height: Height(view),
        time_us: 0,
        author: 0,
        parent: Qc { ballot, signers: Signers::default(), signature: Default::default() },
        agg_qc: None,
        system_root: Hash::default(),
        transactions_root: Hash::default(),
        transition: Transition::None,
        executed: Default::default(),
    };
    let signed = SignedHeader { header, signature: Default::default() };
    Arc::new(Block::new(signed, Body { system: Vec::new(), transactions }))
}

fn offer(pool: &mut Pool, transaction: &Transaction, cost: u128, next: u64) -> Result<(), Refusal> {
    let (sender, nonce) = sequence(transaction).unwrap();
    let (envelope, account) =
        (Envelope::sequenced(sender, nonce, cost), Account { balance: BALANCE, nonce: next });
    pool.insert(transaction.clone(), envelope, Some(account), Provenance::Client, Instant::now())
}

fn select(pool: &Pool, count: usize) -> Vec<Transaction> {
    let mut selected = Vec::new();
    pool.select(u64::MAX, &mut |transaction| {
        selected.push(transaction.clone());
        Pick::Take
    });
    selected.truncate(count);
    selected
}

#[test]
fn a_transaction_that_a_block_skips_holds_back_its_senders_later_ones() {
    let mut pool = Pool::new(MempoolConfig::default());
    let all = [transaction(1, 0, 0), transaction(1, 1, 0), transaction(2, 0, 0)];
    all.iter().for_each(|it| offer(&mut pool, it, 1, 0).unwrap());
    let mut offered = Vec::new();
    pool.select(u64::MAX, &mut |it| {
        offered.push(it.clone());
        if *it == all[0] { Pick::Skip } else { Pick::Take }
    });
    assert_eq!(offered, [all[0].clone(), all[2].clone()]);
}

#[test]
fn batches_of_others_take_no_room_from_clients_and_are_not_sent_on() {
    let mut pool = Pool::new(MempoolConfig { max_transactions: 1, ..Default::default() });
    let mut insert = |byte, provenance| {
        pool.insert(
            Transaction::new(vec![byte]),
            Envelope::default(),
            None,
            provenance,
            Instant::now(),
        )
    };
    assert_eq!([0, 1].map(|byte| insert(byte, Provenance::Carried)), [Ok(()), Ok(())]);
    assert_eq!([2, 3].map(|byte| insert(byte, Provenance::Client)), [Ok(()), Err(Refusal::Full)]);
    let mut sent = Vec::new();
    for _ in 0..2 {
        pool.take_unsent(&mut |it| {
            sent.push(it.bytes()[0]);
            true
        });
    }
    assert_eq!(sent, [2]);
    assert_eq!(pool.fate(&Hash::of(&[0])), Fate::Ready);
}

#[test]
fn what_peers_hand_over_cannot_keep_clients_out() {
    let mut pool = Pool::new(MempoolConfig::default());
    pool.backlog_limit_bytes = 10_000;
    let mut accepted = |provenance, bytes: std::ops::Range<u8>| {
        let insert = |byte| {
            pool.insert(
                Transaction::new(vec![byte; 680]),
                Envelope::default(),
                None,
                provenance,
                Instant::now(),
            )
        };
        bytes.flat_map(insert).count()
    };
    assert_eq!(accepted(Provenance::Handed, 0..100), 100);
    assert_eq!(accepted(Provenance::Client, 100..200), 5);
}

#[test]
fn a_gap_holds_transactions_back_until_it_is_filled() {
    let mut pool = Pool::new(MempoolConfig::default());
    let all: Vec<_> = (0..200).map(|nonce| transaction(1, nonce, 0)).collect();
    all[1..].iter().rev().for_each(|later| offer(&mut pool, later, 1, 0).unwrap());
    assert!(!pool.has_ready());
    offer(&mut pool, &all[0], 1, 0).unwrap();
    assert_eq!(select(&pool, ALL), all);
}

#[test]
fn an_abandoned_block_gives_its_transactions_back() {
    let mut pool = Pool::new(MempoolConfig::default());
    let (foreign, ours) = (transaction(1, 0, 0), transaction(1, 1, 0));
    offer(&mut pool, &ours, 1, 0).unwrap();
    assert_eq!(pool.follow(&[block(1, vec![foreign.clone()])], sequence), []);
    assert_eq!(select(&pool, ALL), std::slice::from_ref(&ours));
    assert_eq!(pool.follow(&[], sequence), std::slice::from_ref(&foreign));
    assert!(!pool.has_ready());
    offer(&mut pool, &foreign, 1, 0).unwrap();
    assert_eq!(select(&pool, ALL), [foreign, ours]);
}

#[test]
fn a_forged_nonce_in_flight_holds_nothing_back() {
    let mut pool = Pool::new(MempoolConfig::default());
    let (ours, gapped) = (transaction(1, 0, 0), transaction(1, 2, 0));
    [&ours, &gapped].into_iter().for_each(|tx| offer(&mut pool, tx, 1, 0).unwrap());
    let forged = [block(1, [0, 1, 255].map(|nonce| transaction(1, nonce, 1)).into())];
    pool.commit(&forged, sequence);
    assert_eq!(select(&pool, ALL)[0], ours);
    pool.settle(&vec![Rejection::BadSignature.into(); 3], sequence);
    assert_eq!(select(&pool, ALL), [ours]);
    assert_eq!(pool.next_nonce(&Address([1; 32])), 1);
}

#[test]
fn each_limit_has_its_own_refusal() {
    let config = MempoolConfig { max_transactions: 4, max_per_sender: 3, ..Default::default() };
    let mut pool = Pool::new(config);
    let first = transaction(1, 0, 0);
    offer(&mut pool, &first, 600, 0).unwrap();
    let taken = Refusal::NonceTaken { nonce: 0, by: first.hash() };
    assert_eq!(offer(&mut pool, &transaction(1, 0, 1), 1, 0), Err(taken));
    let overdraft = Refusal::Rejected(Rejection::Overdraft { cost: 600, balance: 400 });
    assert_eq!(offer(&mut pool, &transaction(1, 1, 0), 600, 0), Err(overdraft));
    assert_eq!(offer(&mut pool, &transaction(1, 3, 0), 1, 0), Err(Refusal::SenderFull));
    (2..5).for_each(|sender| offer(&mut pool, &transaction(sender, 0, 0), 1, 0).unwrap());
    assert_eq!(offer(&mut pool, &transaction(5, 0, 0), 1, 0), Err(Refusal::Full));
    assert_eq!(offer(&mut pool, &first, 600, 0), Ok(()));
}

#[test]
fn what_waits_too_long_is_dropped_with_the_reason() {
    let config = MempoolConfig::default();
    let seconds = config.ttl_seconds;
    let mut pool = Pool::new(config);
    let (ready, gapped) = (transaction(1, 0, 0), transaction(1, 2, 0));
    [&ready, &gapped].into_iter().for_each(|tx| offer(&mut pool, tx, 1, 0).unwrap());
    pool.sweep(Instant::now() + Duration::from_secs(seconds + 1), |_| None);
    assert_eq!(pool.drop_reason(&ready.hash()), Some(&DropReason::TimedOut { seconds }));
    assert_eq!(pool.drop_reason(&gapped.hash()), Some(&DropReason::NonceGap { seconds }));
    assert_eq!(pool.summary().bytes, 0);
}

/// A chain whose blocks come from the pool, or from other primaries.
#[derive(Default)]
struct Model {
    executed: BTreeMap<u8, u8>,
    committed: Vec<Arc<Block>>,
    branch: Vec<Arc<Block>>,
    accepted: BTreeSet<Hash>,
    done: BTreeSet<Hash>,
}

impl Model {
    fn executed(&self, sender: u8) -> u8 {
        self.executed.get(&sender).copied().unwrap_or(0)
    }

    fn flying(&self) -> impl Iterator<Item = &Transaction> {
        self.committed.iter().chain(&self.branch).flat_map(|block| &block.body().transactions)
    }

    fn next_nonce(&self, sender: u8) -> u8 {
        let nonces = self.flying().filter(|tx| tx.bytes()[0] == sender).map(|tx| tx.bytes()[1] + 1);
        nonces.fold(self.executed(sender), u8::max)
    }

    /// What the next block should hold for `sender`: all that the pool has, that no block in flight
    /// has, and that no gap comes before.
    fn expected(&self, pool: &Pool, sender: u8) -> BTreeSet<Hash> {
        let is_flying = |tx: &Transaction| self.flying().any(|flying| flying == tx);
        let is_held = |tx: &Transaction| pool.get(&tx.hash()).is_some();
        let rivals = (self.executed(sender)..).map(|n| [0, 1].map(|v| transaction(sender, n, v)));
        let run = rivals.take_while(|pair| pair.iter().any(|tx| is_flying(tx) || is_held(tx)));
        run.flatten().filter(|tx| is_held(tx) && !is_flying(tx)).map(|tx| tx.hash()).collect()
    }

    fn execute(&mut self, transaction: &Transaction) -> Receipt {
        let (sender, nonce) = (transaction.bytes()[0], transaction.bytes()[1]);
        let next = self.executed(sender);
        assert!(nonce <= next, "a transaction was proposed ahead of its turn");
        self.done.insert(transaction.hash());
        if nonce < next {
            return Rejection::UsedNonce { nonce: nonce.into(), next: next.into() }.into();
        }
        self.executed.insert(sender, nonce + 1);
        Receipt::SUCCESS
    }

    fn step(&mut self, pool: &mut Pool, random: &mut StdRng, view: u64) {
        let sender = random.random_range(0..3);
        match random.random_range(0..10) {
            0..=3 => {
                let nonce = self.executed(sender) + random.random_range(0..8);
                let offered = transaction(sender, nonce, random.random_range(0..2));
                if offer(pool, &offered, 1, self.executed(sender).into()).is_ok() {
                    self.accepted.insert(offered.hash());
                }
            }
            4 => self.branch.push(block(view, select(pool, 3))),
            5 => {
                self.branch.push(block(view, vec![transaction(sender, self.next_nonce(sender), 1)]))
            }
            6 => self.branch.truncate(random.random_range(0..=self.branch.len())),
            7 if !self.branch.is_empty() => {
                let oldest = self.branch.remove(0);
                pool.commit(std::slice::from_ref(&oldest), sequence);
                self.committed.push(oldest);
            }
            _ if !self.committed.is_empty() => {
                let transactions = self.committed.remove(0).body().transactions.clone();
                pool.settle(
                    &transactions.iter().map(|tx| self.execute(tx)).collect::<Vec<_>>(),
                    sequence,
                );
            }
            _ => {}
        }
        pool.follow(&self.branch, sequence);
    }
}

#[test]
fn it_proposes_exactly_what_is_includable_and_loses_nothing() {
    let seed = std::env::var("FHS_TEST_SEED")
        .map_or_else(|_| rand::random(), |seed| seed.parse().unwrap());
    println!("FHS_TEST_SEED={seed}");
    let mut random = StdRng::seed_from_u64(seed);
    for _ in 0..100 {
        let (mut pool, mut model) = (Pool::new(MempoolConfig::default()), Model::default());
        for view in 0..300 {
            model.step(&mut pool, &mut random, view);
            let selected = select(&pool, ALL);
            assert_eq!(pool.has_ready(), !selected.is_empty());
            for sender in 0..3 {
                let of_sender = selected.iter().filter(|tx| tx.bytes()[0] == sender);
                let hashes: BTreeSet<_> = of_sender.map(Transaction::hash).collect();
                assert_eq!(hashes, model.expected(&pool, sender));
            }
            for hash in &model.accepted {
                let (is_held, is_done) = (pool.get(hash).is_some(), model.done.contains(hash));
                assert!(is_held != is_done || pool.drop_reason(hash).is_some() && !is_held);
            }
        }
    }
}
