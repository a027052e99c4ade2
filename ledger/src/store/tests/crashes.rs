//! What a store holds after a restart, a damaged log or an unfinished run, and what it refuses.

use std::fs;
use std::path::{Path, PathBuf};

use fhs_consensus::{Body, Height, SafetyRecord};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::chain::{Chain, copy_directory, entries, genesis, key, tiny};
use crate::accounts::Call;
use crate::store::{Options, Save};
use crate::{Executor, Log, Store, StoreError};

fn newest_log(data: &Path) -> PathBuf {
    let files = fs::read_dir(data.join("db")).unwrap().map(|file| file.unwrap().path());
    files.filter(|path| path.extension().is_some_and(|end| end == "log")).max().unwrap()
}

fn record(sequence: u64) -> SafetyRecord {
    SafetyRecord { sequence, ..SafetyRecord::default() }
}

#[test]
fn a_restart_gives_back_the_tree_and_a_commit_drops_its_rivals() {
    let mut chain = Chain::new("log", tiny(None));
    (0..4).for_each(|number| drop(chain.push(entries([number]))));
    let rival = chain.child(Body { system: Vec::new(), transactions: entries([7]) }, 0);
    let blocks = [rival.clone(), chain.propose(entries([8]), 0)];
    chain.store().save(Save { blocks: &blocks, pending: None, safety: Some(&record(9)) }).unwrap();
    chain.reopen();

    let recovered = chain.store().recover().unwrap();
    assert_eq!((recovered.committed.height(), recovered.safety), (Height(4), record(9)));
    assert_eq!(recovered.proof.as_ref(), Some(&chain.commits[3].proof));
    assert_eq!(Vec::from_iter(recovered.results.iter().map(|result| result.height.0)), [2, 3, 4]);
    assert!(recovered.tree.len() == 2 && blocks.iter().all(|block| recovered.tree.contains(block)));
    assert_eq!(chain.store().raw_block(&rival.hash()), Ok(Some(rival.encoded().clone())));
    assert_eq!(chain.store().height_of(&rival.hash()), Ok(None));

    chain.commit();
    // A save may come late, and must not bring the rival back or unsettle the winner.
    chain.store().save(Save { blocks: &blocks, ..Save::default() }).unwrap();
    chain.push(Vec::new());
    chain.reopen();
    assert_eq!(chain.store().raw_block(&rival.hash()), Ok(None));
    assert_eq!(chain.store().block(Height(5)).unwrap().as_ref(), Some(&*blocks[1]));
    assert_eq!(chain.store().uncommitted(), Ok(Vec::new()));
}

/// Each state that a damaged log leaves must be one that the store was really in.
#[test]
fn a_cut_or_corrupt_log_leaves_an_earlier_state_that_goes_on() {
    let mut options = tiny(None);
    (options.run_blocks, options.run_transactions) = (20, 1000);
    let mut chain = Chain::new("log", options);
    // For each length of the log, the height and the safety record that it holds.
    let mut written = Vec::new();
    for number in 1..=32 {
        let blocks = [chain.propose(entries(10 * number..10 * number + 12), 1)];
        let safety = record(number.into());
        chain.store().save(Save { blocks: &blocks, pending: None, safety: Some(&safety) }).unwrap();
        chain.commit();
        chain.settle();
        written.push((fs::metadata(newest_log(&chain.data())).unwrap().len(), safety.sequence));
    }
    chain.close();
    let log = fs::read(newest_log(&chain.data())).unwrap();

    let rng = &mut StdRng::seed_from_u64(1);
    for round in 0..12 {
        let (copy, at) =
            (chain.directory.path().join(round.to_string()), rng.random_range(0..log.len()));
        println!("damage at byte {at}");
        copy_directory(&chain.data(), &copy);
        let mut damaged = log.clone();
        if round % 2 == 0 {
            damaged.truncate(at)
        } else {
            damaged[at] ^= 0x55
        }
        fs::write(newest_log(&copy), damaged).unwrap();

        let store = chain.open_at(&copy).unwrap();
        let whole = written[19..].iter().rfind(|(length, _)| *length <= at as u64).unwrap().1;
        let recovered = store.recover().unwrap();
        assert_eq!(recovered.committed.height(), Height(whole));
        // A record never comes back without the block that it voted for.
        assert_eq!(recovered.safety.sequence, whole + recovered.tree.len() as u64);
        let executor = Executor::new(store.clone(), chain.application.clone());
        chain
            .commits
            .iter()
            .for_each(|commit| drop(executor.commit(commit, |it| vec![true; it.len()]).unwrap()));
        assert_eq!(store.verify(&mut drop).unwrap().blocks, 32);
    }
}

#[test]
fn a_run_that_was_half_written_does_no_harm() {
    let mut chain = Chain::new("accounts", Options::default());
    let (key_0, to) = (crate::accounts::record_key(&key(0).address(), b"k"), key(1).address());
    chain.push(vec![chain.sign(0, 0, Call::Put { key: b"k", value: &[1; 50] })]);
    chain.push(vec![chain.sign(0, 1, Call::Transfer { to, amount: 1 })]);
    let store = chain.store();
    store.tables.read().active.write_all_but_tree(&store.db, Height(2), None).unwrap();
    chain.push(vec![chain.sign(0, 2, Call::Delete { key: b"k" })]);
    chain.options = tiny(None);
    chain.reopen();

    for _ in 0..2 {
        let store = chain.store();
        let places = store.history(&key(0).address(), None, 10).unwrap();
        assert_eq!(places, [3, 2, 1].map(|height| (Height(height), 0)));
        assert_eq!(store.scan(&key_0, None, 10).unwrap().entries, []);
        let old = store.read_at(Height(2), |state| state.get(&key_0).map(Vec::from));
        assert_eq!(old, Ok(Some(vec![1; 50])));
        store.verify(&mut drop).unwrap();
        (0..10).for_each(|_| drop(chain.push(Vec::new())));
        chain.reopen();
    }
}

#[test]
fn a_failed_background_write_stops_commits_and_loses_nothing() {
    let mut chain = Chain::new("log", tiny(None));
    chain.settle();
    fs::remove_dir(chain.data().join("tmp")).unwrap();
    chain.push(entries(0..100));
    let failure = chain.store().upkeep.lock().finish(&chain.store().tables).unwrap_err();
    assert!(matches!(failure, StoreError::Io { .. }), "{failure}");
    chain.propose(entries(99..101), 0);
    let commit = chain.finalize();
    assert_eq!(chain.executor().commit(&commit, |it| vec![true; it.len()]).unwrap_err(), failure);

    chain.reopen();
    let executed =
        chain.executor().commit(&commit, |it| vec![true; it.len()]).unwrap().blocks.remove(0);
    assert_eq!(Vec::from_iter(executed.receipts.iter().map(|r| r.had_effect())), [false, true]);
}

#[test]
fn it_refuses_a_second_opener_another_genesis_and_a_newer_format() {
    let mut chain = Chain::new("log", tiny(None));
    let data = chain.data();
    assert_eq!(chain.open_at(&data).err(), Some(StoreError::Locked { path: data.clone() }));
    chain.close();
    let listing = || {
        let files = fs::read_dir(data.join("db")).unwrap().map(|file| file.unwrap().path());
        let mut files = Vec::from_iter(files.map(|path| (fs::read(&path).unwrap(), path)));
        files.sort();
        files
    };
    let before = listing();

    let mut other = genesis("log");
    other.chain_id = "other".into();
    let refusal = Store::open(&data, &other, &Log, Options::default()).err().unwrap().to_string();
    assert!(refusal.contains(&other.hash().to_string()), "{refusal}");
    assert!(refusal.contains(&chain.genesis_hash.to_string()), "{refusal}");

    fs::write(data.join("FORMAT"), "version 2\nsomething new\n").unwrap();
    let refusal = StoreError::NewerFormat { path: data.clone(), found: 2, known: 1 };
    assert_eq!(chain.open_at(&data).err(), Some(refusal));
    assert!(before == listing(), "a refusal changed the database");
}
