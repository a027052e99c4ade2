//! The mark file.

use std::fs;

use fhs_consensus::{Hash, Mark};
use tempfile::TempDir;

use crate::{MarkFile, StoreError};

const GENESIS: Hash = Hash([1; 32]);

fn mark(sequence: u64) -> Mark {
    Mark { sequence, ..Mark::default() }
}

#[test]
fn a_torn_write_leaves_the_mark_before_it() {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("mark");
    assert_eq!(MarkFile::open(&path, GENESIS).unwrap().mark(), Mark::default());
    for sequence in 1..4 {
        let before = fs::read(&path).unwrap();
        MarkFile::open(&path, GENESIS).unwrap().write(mark(sequence)).unwrap();
        let after = fs::read(&path).unwrap();
        for cut in (0..after.len()).filter(|at| before[*at] != after[*at]) {
            fs::write(&path, [&after[..cut], &before[cut..]].concat()).unwrap();
            assert_eq!(MarkFile::open(&path, GENESIS).unwrap().mark(), mark(sequence - 1));
        }
        fs::write(&path, after).unwrap();
        assert_eq!(MarkFile::open(&path, GENESIS).unwrap().mark(), mark(sequence));
    }
}

#[test]
fn a_mark_that_is_held_foreign_newer_or_damaged_is_refused_and_left_alone() {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("mark");
    let refusal = |genesis| {
        let before = fs::read(&path).unwrap();
        let error = MarkFile::open(&path, genesis).err().unwrap();
        assert_eq!(fs::read(&path).unwrap(), before);
        error
    };
    let held = MarkFile::open(&path, GENESIS).unwrap();
    assert!(matches!(refusal(GENESIS), StoreError::Locked { .. }));
    drop(held);
    assert!(matches!(refusal(Hash([2; 32])), StoreError::OtherGenesis { found: GENESIS, .. }));
    fs::write(&path, b"fhs-mark\x02 and a new layout").unwrap();
    assert!(matches!(refusal(GENESIS), StoreError::NewerFormat { found: 2, .. }));
    fs::write(&path, [0; 8192]).unwrap();
    assert!(matches!(refusal(GENESIS), StoreError::DamagedMark { .. }));
}
