//! Measures the store's cost for each transaction. `make bench-store` runs it.

use std::time::Instant;

use fhs_consensus::{Hash, Transaction};
use fhs_genesis::{Address, Allocation};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::chain::{Chain, genesis};
use crate::accounts::{Accounts, Call, Signed};
use crate::store::{Options, Save};

/// As in `fhs`.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const BLOCK_TRANSACTIONS: usize = 1000;

/// The CPU time of the process, or of this thread, in microseconds.
fn cpu_us(whose: &str) -> f64 {
    let stat = std::fs::read_to_string(format!("/proc/{whose}/stat")).unwrap();
    let ticks = stat.rsplit(") ").next().unwrap().split(' ').skip(11).take(2);
    ticks.map(|ticks| ticks.parse::<f64>().unwrap() * 1e4).sum()
}

/// Looks each transaction up as admission does, saves its block, and commits it. Flushes and
/// compactions count; making the blocks and checking signatures do not.
fn measure(name: &str, mut chain: Chain, blocks: usize, mut make: impl FnMut() -> Transaction) {
    for stage in 1..=4 {
        let (started_us, mut making_us, own_us) = (cpu_us("self"), 0.0, cpu_us("thread-self"));
        for _ in 0..blocks / 4 {
            let before_us = cpu_us("thread-self");
            let transactions = Vec::from_iter((0..BLOCK_TRANSACTIONS).map(|_| make()));
            let hashes = Vec::from_iter(transactions.iter().map(Transaction::hash));
            let blocks = [chain.propose(transactions, 2)];
            let commit = chain.finalize();
            making_us += cpu_us("thread-self") - before_us;

            let store = chain.store();
            store.read(|view| view.transactions(&hashes)).unwrap();
            store
                .save(Save { blocks: &blocks, pending: None, safety: Some(&<_>::default()) })
                .unwrap();
            let report = chain.executor().commit(&commit, |it| vec![true; it.len()]).unwrap();
            assert!(report.blocks[0].receipts.iter().all(|receipt| receipt.is_success()));
        }
        let count = (blocks / 4 * BLOCK_TRANSACTIONS) as f64;
        let statistics = chain.store().statistics();
        println!(
            "{name}, to {} transactions: {:.1} µs each ({:.1} in the foreground), {} MB on disk, \
             {} MB cached",
            stage * count as usize,
            (cpu_us("self") - started_us - making_us) / count,
            (cpu_us("thread-self") - own_us - making_us) / count,
            statistics.database_bytes >> 20,
            statistics.cache_bytes >> 20,
        );
    }
    chain.close();
    let started = (Instant::now(), cpu_us("thread-self"));
    chain.reopen();
    let cpu_ms = (cpu_us("thread-self") - started.1) / 1e3;
    println!("{name}: opens again in {:.1?} ({cpu_ms} ms of CPU)", started.0.elapsed());
}

fn transfers(accounts: usize) {
    let address = |number: usize| Address(Hash::of(&number.to_le_bytes()).0);
    let mut genesis = genesis("accounts");
    genesis.params.flat_fee = 0;
    let fund = |number| Allocation { address: address(number), balance: 1 << 60 };
    genesis.accounts = (0..accounts).map(fund).collect();
    let chain = Chain::of(genesis, std::sync::Arc::new(Accounts), Options::default());

    // Signatures go unchecked, so one transfer is patched to make the others.
    let (mark, nonce) = (Address([0xaa; 32]), 0x0123_4567_89ab_cdef);
    let model = chain.sign(0, nonce, Call::Transfer { to: mark, amount: 1 }).bytes().to_vec();
    let find = |part: &[u8]| model.windows(part.len()).position(|window| window == part).unwrap();
    let sender = Signed::parse(&model).unwrap().sender;
    let (from_at, to_at, nonce_at) = (find(&sender.0), find(&mark.0), find(&nonce.to_le_bytes()));
    let (mut rng, mut nonces) = (StdRng::seed_from_u64(0), vec![0u64; accounts]);
    measure(&format!("transfers among {accounts} accounts"), chain, 1200, || {
        let (from, mut bytes) = (rng.random_range(0..accounts), model.clone());
        bytes[from_at..][..32].copy_from_slice(&address(from).0);
        bytes[to_at..][..32].copy_from_slice(&address(rng.random_range(0..accounts)).0);
        bytes[nonce_at..][..8].copy_from_slice(&nonces[from].to_le_bytes());
        nonces[from] += 1;
        Transaction::new(bytes)
    });
}

#[test]
#[ignore = "a measurement"]
fn transfers_among_100_000() {
    transfers(100_000);
}

#[test]
#[ignore = "a measurement"]
fn transfers_among_1_000_000() {
    transfers(1_000_000);
}

#[test]
#[ignore = "a measurement"]
fn log_entries() {
    let mut numbers = 0u64..;
    measure("log entries of 512 bytes", Chain::new("log", Options::default()), 4000, || {
        Transaction::new(numbers.next().unwrap().to_le_bytes().repeat(64))
    });
}
