//! Random chains, with every read compared to plain maps across restarts, runs and pruning.

use std::collections::BTreeMap;

use fhs_consensus::{Block, Hash, Height, Transaction};
use fhs_genesis::Address;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::chain::{Chain, entries, key, tiny};
use crate::accounts::{self, Call};
use crate::store::tables::RESERVED_PREFIX;
use crate::store::{Executed, Save};
use crate::{Context, Receipt, Rejection, StoreError};

type Map = BTreeMap<Vec<u8>, Vec<u8>>;

/// What the store should hold.
struct Model {
    /// The state at each height.
    states: Vec<Map>,
    index: BTreeMap<Hash, (Height, u32, Receipt)>,
    history: BTreeMap<Address, Vec<(Height, u32)>>,
    sent: Vec<Transaction>,
}

impl Model {
    fn new(chain: &Chain) -> Self {
        let mut state = Map::new();
        chain.application.genesis(&chain.genesis, &mut state);
        Self { states: vec![state], index: <_>::default(), history: <_>::default(), sent: vec![] }
    }

    fn execute(&mut self, chain: &Chain, executed: &Executed) {
        let (block, application) = (&executed.block, &chain.application);
        let (height, params) = (block.height(), chain.genesis.params.clone());
        let context = Context::new(chain.genesis_hash, height, block.header().time_us, params);
        let mut state = self.states.last().unwrap().clone();
        for (position, transaction) in (0..).zip(block.body().all()) {
            let earlier = self.index.get(&transaction.hash());
            let is_taken = earlier.is_some_and(|(.., receipt)| receipt.had_effect());
            let mut touched = Vec::new();
            let receipt =
                match application.authenticate(&chain.genesis_hash, &[transaction]).remove(0) {
                    _ if (position as usize) < block.body().system.len() => Receipt::SUCCESS,
                    Err(reason) => reason.into(),
                    Ok(()) if is_taken && application.at_most_once() => Rejection::Duplicate.into(),
                    Ok(()) => application.execute(&context, &mut state, transaction, &mut touched),
                };
            assert_eq!(executed.receipts[position as usize], receipt, "{height}/{position}");
            for address in touched {
                self.history.entry(address).or_default().push((height, position));
            }
            if receipt.had_effect() || earlier.is_none() {
                self.index.insert(transaction.hash(), (height, position, receipt));
            }
        }
        self.states.push(state);
    }

    fn random_transactions(&mut self, chain: &Chain, rng: &mut StdRng) -> Vec<Transaction> {
        let mut nonces = BTreeMap::new();
        let mut one = |rng: &mut StdRng| {
            if let Some(again) = self.sent.choose(rng).filter(|_| rng.random_bool(0.1)) {
                return again.clone();
            }
            if chain.application.at_most_once() || rng.random_bool(0.03) {
                return entries([rng.random_range(0..2000)]).remove(0);
            }
            let sender = rng.random_range(0..8);
            let account = accounts::account(self.states.last().unwrap(), &key(sender).address());
            let next = nonces.entry(sender).or_insert(account.unwrap().nonce);
            let nonce = *next + u64::from(rng.random_bool(0.05));
            *next += u64::from(nonce == *next);
            let record = [rng.random_range(0..2), rng.random_range(0..2)];
            let (record, value) = (&record[..rng.random_range(1..3)], [rng.random_range(0..2); 70]);
            let call = match rng.random_range(0..4) {
                0 => Call::Put {
                    key: record,
                    value: &value[..*[0, 32, 33, 70].choose(rng).unwrap()],
                },
                1 => Call::Delete { key: record },
                _ => Call::Transfer { to: address(rng), amount: rng.random_range(0..9000) },
            };
            chain.sign(sender, nonce, call)
        };
        let transactions = Vec::from_iter((0..rng.random_range(0..25)).map(|_| one(rng)));
        self.sent.extend(transactions.clone());
        transactions
    }

    fn check_state(&self, chain: &Chain, rng: &mut StdRng) {
        let (store, latest) = (chain.store(), self.states.last().unwrap());
        let prefix =
            [vec![], accounts::record_key(&key(1).address(), &[])].choose(rng).unwrap().clone();
        let mut scanned: Vec<(Vec<u8>, Vec<u8>)> = Vec::new();
        loop {
            let after = scanned.last().map(|(key, _)| key.clone());
            let page = store.scan(&prefix, after.as_deref(), rng.random_range(1..40)).unwrap();
            scanned.extend(page.entries);
            if !page.has_more {
                break;
            }
        }
        scanned.retain(|(key, _)| !key.starts_with(RESERVED_PREFIX));
        let expected = latest.clone().into_iter().filter(|(key, _)| key.starts_with(&prefix));
        assert_eq!(scanned, Vec::from_iter(expected));

        let client = chain.client();
        for _ in 0..6 {
            let keys = Vec::from_iter(self.states.choose(rng).unwrap().keys().cloned());
            let key = keys.choose(rng).cloned().unwrap_or_default();
            let height = rng.random_range(0..self.states.len());
            match store.read_at(Height(height as u64), |state| state.get(&key).map(Vec::from)) {
                Err(StoreError::Pruned { height, oldest }) => assert!(height < oldest),
                value => assert_eq!(value.unwrap().as_ref(), self.states[height].get(&key)),
            }
            let proof = store.state_proof(&key).unwrap().unwrap();
            let proved = client.verify_state(&proof, &key).unwrap().height;
            assert_eq!(proof.value.as_ref(), self.states[proved.0 as usize].get(&key));
        }
        client.verify_chain(&store.chain_proof().unwrap().unwrap()).unwrap();
    }

    fn check_indexes(&self, chain: &Chain, rng: &mut StdRng) {
        let (store, client) = (chain.store(), chain.client());
        let (oldest, provable) = (store.oldest(), store.chain().summary().executed.height);
        for (hash, expected) in &self.index {
            let found =
                store.transaction(hash).unwrap().map(|at| (at.height, at.position, at.receipt));
            let is_permanent = chain.application.at_most_once()
                && self.sent.iter().any(|sent| sent.hash() == *hash && expected.2.had_effect());
            if expected.0 >= oldest || is_permanent {
                assert_eq!(found.as_ref(), Some(expected));
            } else {
                // Once pruned, the same bytes may be indexed again where they had no effect.
                assert!(found.is_none_or(|(at, _, receipt)| at >= oldest && !receipt.had_effect()));
            }
        }
        for transaction in self.sent.sample(rng, 3) {
            let (hash, (height, position, _)) =
                (transaction.hash(), &self.index[&transaction.hash()]);
            if (oldest..=provable).contains(height) {
                let proof = store.transaction_proof(&hash).unwrap().unwrap();
                assert_eq!(client.verify_transaction(&proof, hash).unwrap(), *height);
                let bytes = store.transaction_bytes(*height, *position).unwrap();
                assert_eq!(bytes.as_ref(), Some(transaction.bytes()));
            }
        }
        for (address, places) in self.history.iter().filter(|_| rng.random_bool(0.2)) {
            let mut found = Vec::new();
            while let page @ [_, ..] =
                &store.history(address, found.last().copied(), 7).unwrap()[..]
            {
                found.extend_from_slice(page);
            }
            let kept = places.iter().rev().filter(|(height, _)| *height >= oldest);
            assert_eq!(found, Vec::from_iter(kept.copied()));
        }

        let from = Height(rng.random_range(oldest.0.max(1)..=store.height().0));
        let range = store.range(from, rng.random_range(1..9), 5000).unwrap().unwrap();
        let blocks = Vec::from_iter(range.blocks.into_iter().map(|b| Block::decode(b).unwrap()));
        assert_eq!(blocks[0].height(), from);
        assert!(blocks.iter().all(|block| block.header().epoch == blocks[0].header().epoch));
        assert_eq!(client.verify_block(&range.proof).unwrap(), blocks.last().unwrap().header());
    }
}

fn address(rng: &mut StdRng) -> Address {
    match rng.random_range(0..200) {
        number @ ..100 => key(number % 8).address(),
        number => Address([number; 32]),
    }
}

fn run(application: &str, keep_blocks: Option<u64>, seed: u64) {
    println!("seed {seed}");
    let rng = &mut StdRng::seed_from_u64(seed);
    let mut chain = Chain::new(application, tiny(keep_blocks));
    let mut model = Model::new(&chain);
    for round in 0..40 {
        for _ in 0..[1, 1, 1, 2, 5][rng.random_range(0..5)] {
            let block =
                chain.propose(model.random_transactions(&chain, rng), rng.random_range(0..4));
            // The rest come by sync, and were never in the tree.
            if rng.random() {
                chain.store().save(Save { blocks: &[block], ..Save::default() }).unwrap();
            }
        }
        let executed = if round % 13 == 7 { chain.change_epoch() } else { chain.commit() };
        executed.iter().for_each(|executed| model.execute(&chain, executed));
        if rng.random_bool(0.2) {
            chain.reopen();
        }
        if keep_blocks.is_some() {
            chain.settle();
        }
        model.check_state(&chain, rng);
        model.check_indexes(&chain, rng);
    }
    chain.store().verify(&mut drop).unwrap();
    assert_eq!(chain.store().oldest() > Height(20), keep_blocks.is_some());

    // Neither pruning nor the size of runs and caches has any say in the roots.
    chain.options = <_>::default();
    chain.sibling().follow(&chain);
}

#[test]
fn accounts_match_the_model() {
    (0..2).for_each(|seed| run("accounts", None, seed));
}

#[test]
fn accounts_match_the_model_while_pruning() {
    (2..4).for_each(|seed| run("accounts", Some(12), seed));
}

#[test]
fn the_log_matches_the_model() {
    run("log", None, 4);
}

#[test]
fn the_log_takes_nothing_twice_while_pruning() {
    run("log", Some(3), 5);
}

#[test]
fn a_dry_run_gives_the_receipt_and_saves_nothing() {
    let mut chain = Chain::new("accounts", tiny(None));
    let pay = chain.sign(0, 0, Call::Transfer { to: key(1).address(), amount: 5 });
    assert_eq!(chain.executor().dry_run(&pay, 0), Ok(Receipt::Success { fee: 1 }));
    assert_eq!(chain.push(vec![pay.clone()]).receipts, [Receipt::Success { fee: 1 }]);
    let used = Rejection::UsedNonce { nonce: 0, next: 1 };
    assert_eq!(chain.executor().dry_run(&pay, 0), Ok(used.into()));
}

#[test]
fn a_commit_that_comes_twice_counts_once() {
    let mut chain = Chain::new("log", tiny(None));
    chain.push(entries(0..3));
    chain.propose(entries(3..5), 0);
    let mut overlapping = chain.finalize();
    overlapping.blocks.insert(0, chain.commits[0].blocks[0].clone());
    let commit =
        || chain.executor().commit(&overlapping, |it| vec![true; it.len()]).unwrap().blocks;
    assert_eq!(Vec::from_iter(commit().iter().map(|new| new.block.height())), [Height(2)]);
    assert!(commit().is_empty());
    assert_eq!(chain.store().verify(&mut drop).unwrap().transactions, 5);
}
