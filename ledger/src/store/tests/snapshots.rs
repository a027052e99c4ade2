//! Serving and restoring snapshots.

use fhs_consensus::{Hash, Height, SafetyRecord, encode};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::chain::{Chain, entries, tiny};
use crate::accounts::Call;
use crate::store::disk::{Family, meta};
use crate::store::error::Result;
use crate::store::{Download, Manifest, Save, Snapshot};
use crate::{Receipt, Rejection, StoreError};

fn begin(joiner: &Chain, source: &Chain, manifest: &Manifest) -> Result<Download> {
    let epochs = source.store().epoch_proofs(1, 100).unwrap();
    Download::begin(joiner.store().clone(), manifest.clone(), &source.client(), epochs)
}

fn fetch(restore: &mut Download, snapshot: &Snapshot) {
    while let Some(from) = restore.next() {
        restore.add(&snapshot.chunk(from).unwrap()).unwrap();
    }
}

/// Rewrites 40 records of 100 kB, which take four chunks.
fn write_records(chain: &mut Chain, round: u8) {
    let put = |number: u8| {
        let call = Call::Put { key: &[number], value: &[round; 100_000] };
        chain.sign(0, u64::from(round) * 40 + u64::from(number), call)
    };
    chain.push((0..40).map(put).collect());
    (0..3).for_each(|_| drop(chain.push(Vec::new())));
}

#[test]
fn a_restore_survives_restarts_and_a_change_of_peer_while_the_chain_moves_on() {
    let mut source = Chain::new("accounts", tiny(Some(2)));
    source.change_epoch();
    write_records(&mut source, 0);
    source.change_epoch();
    write_records(&mut source, 1);
    let snapshot = source.store().snapshot(None).unwrap().unwrap();
    let height = snapshot.manifest().height();

    let mut joiner = source.sibling();
    let safety = SafetyRecord { sequence: 5, ..SafetyRecord::default() };
    joiner.store().save(Save { safety: Some(&safety), ..Save::default() }).unwrap();
    let mut restore = begin(&joiner, &source, snapshot.manifest()).unwrap();
    restore.add(&snapshot.chunk(Hash::default()).unwrap()).unwrap();
    let next = restore.next();
    assert!(next.is_some() && restore.progress() > 0.0);
    drop(restore);
    joiner.reopen();
    assert_eq!(joiner.store().height(), Height(0));

    write_records(&mut source, 2);
    write_records(&mut source, 3);
    source.settle();
    assert!((Height(2)..=height).contains(&source.store().oldest()), "the pin holds pruning back");
    source.options = <_>::default();
    let other_peer = source.sibling();
    other_peer.follow(&source);
    let same = other_peer.store().snapshot(Some(height)).unwrap().unwrap();
    assert!(same.chunk(next.unwrap()) == snapshot.chunk(next.unwrap()));

    let mut restore = Download::resume(joiner.store().clone()).unwrap().unwrap();
    assert_eq!(restore.next(), next);
    fetch(&mut restore, &same);
    restore.finish().unwrap();
    for _ in 0..2 {
        let recovered = joiner.store().recover().unwrap();
        assert_eq!((recovered.committed.height(), &recovered.safety), (height, &safety));
        assert_eq!(recovered.results.last(), other_peer.store().result(height).unwrap().as_ref());
        let pruned = StoreError::Pruned { height, oldest: height + 1 };
        assert_eq!(joiner.store().header(height), Err(pruned));
        assert_eq!(joiner.store().verify(&mut drop).unwrap().keys, 49);
        joiner.reopen();
    }
    joiner.follow(&source);
    joiner.store().verify(&mut drop).unwrap();
    assert_eq!(joiner.client().latest().number(), 2);

    drop(snapshot);
    source.push(Vec::new());
    source.settle();
    assert!(source.store().oldest() > height + 1);
}

#[test]
fn the_log_remembers_its_entries_through_a_snapshot_that_a_crash_cut_short() {
    let mut source = Chain::new("log", tiny(None));
    (0..40).for_each(|number| drop(source.push(entries(5 * number..5 * number + 5))));
    // The joiner has a chain of its own, which fell behind.
    let mut joiner = source.sibling();
    source.commits[..15]
        .iter()
        .for_each(|c| drop(joiner.executor().commit(c, |it| vec![true; it.len()]).unwrap()));
    // At the block that ends an epoch.
    source.change_epoch();
    source.propose(Vec::new(), 0);
    source.commit();
    let snapshot = source.store().snapshot(None).unwrap().unwrap();
    assert_eq!(snapshot.manifest().height(), Height(41));
    fetch(&mut begin(&joiner, &source, snapshot.manifest()).unwrap(), &snapshot);

    let mut batch = joiner.store().db.batch();
    batch.put(Family::Meta, meta::SNAPSHOT_INSTALLING, &());
    batch.write().unwrap();
    joiner.reopen();
    assert_eq!(joiner.store().height(), Height(41));
    let executed = source.push(entries([3, 199, 200]));
    let duplicate = Receipt::from(Rejection::Duplicate);
    assert_eq!(executed.receipts, [duplicate.clone(), duplicate, Receipt::SUCCESS]);
    joiner.follow(&source);
    let first = joiner.store().transaction(&entries([3])[0].hash()).unwrap().unwrap();
    assert_eq!((first.height, first.position), (Height(1), 3));
    joiner.store().verify(&mut drop).unwrap();
}

#[test]
fn an_altered_manifest_or_chunk_is_refused_and_changes_nothing() {
    let mut source = Chain::new("log", tiny(None));
    (0..60).for_each(|number| drop(source.push(entries([number]))));
    let (snapshot, joiner) = (source.store().snapshot(None).unwrap().unwrap(), source.sibling());
    let is_lie = |result: Result<()>| matches!(result, Err(StoreError::BadSnapshot { .. }));
    let alterations: [fn(&mut Manifest); 3] = [
        |manifest| manifest.chain.tree_root.0[0] ^= 1,
        |manifest| manifest.chain.summary.view.0 += 1,
        |manifest| manifest.finality = manifest.chain.finality.clone(),
    ];
    for alter in alterations {
        let mut manifest = snapshot.manifest().clone();
        alter(&mut manifest);
        assert!(is_lie(begin(&joiner, &source, &manifest).map(drop)));
    }

    let mut restore = begin(&joiner, &source, snapshot.manifest()).unwrap();
    let chunk = snapshot.chunk(Hash::default()).unwrap();
    let rng = &mut StdRng::seed_from_u64(7);
    for at in 0..chunk.len() {
        let mut altered = chunk.clone();
        altered[at] ^= 1 << rng.random_range(0..8);
        assert!(is_lie(restore.add(&altered)), "byte {at}");
        assert!(is_lie(restore.add(&chunk[..at])), "cut at {at}");
    }
    assert!(is_lie(restore.add(&encode(&(0u32, 0u32)))), "an empty chunk");
    assert!(is_lie(restore.add(&snapshot.chunk(Hash([0x80; 32])).unwrap())), "a gap");
    assert_eq!(restore.next(), Some(Hash::default()));
    fetch(&mut restore, &snapshot);
    restore.finish().unwrap();
    joiner.follow(&source);
}
