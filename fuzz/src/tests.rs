//! Keeps the targets in working order without running a fuzzer.

use std::fs;
use std::hint::black_box;
use std::path::Path;

use crate::TARGETS;
use crate::chain::Chain;
use crate::target::{Target, canonical};

/// Each finding's file name and bytes.
fn findings() -> Vec<(String, Vec<u8>)> {
    let folder = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("findings")).unwrap();
    let files = folder.map(Result::unwrap).filter(|file| file.file_name() != "README.md");
    files.map(|f| (f.file_name().into_string().unwrap(), fs::read(f.path()).unwrap())).collect()
}

#[test]
fn every_fuzz_target_accepts_its_samples_and_survives_its_findings() {
    let (chain, mut findings) = (Chain::build().unwrap(), findings());
    for (name, make) in TARGETS {
        let (mut target, mut refused) = (make(&chain).unwrap(), 0);
        // A fuzzer would never get past the first check of a sample that is itself refused.
        for sample in target.samples() {
            let shown = format!("{name}: {:.200}", sample.escape_ascii().to_string());
            assert_eq!(target.execute(&sample), Ok(true), "{shown}");
            let half = target.execute(&sample[..sample.len().div_ceil(2)]);
            refused += usize::from(!half.expect(&shown));
        }
        assert!(refused > 0, "{name} refuses nothing");
        let is_ours = |(file, _): &mut (String, _)| file.starts_with(&format!("{name}-"));
        for (file, input) in findings.extract_if(.., is_ours) {
            target.execute(&input).expect(&file);
        }
    }
    assert_eq!(findings, [], "these name no target");
}

#[test]
fn a_fuzz_target_notices_a_large_allocation_and_a_second_encoding() {
    let mut target = Target::default()
        .with(b'a', [""], |input| Ok(black_box(vec![0u8; input.len() << 23]).is_empty()))
        .with(b'b', [""], |input| canonical::<()>(input, Ok(input.to_ascii_lowercase())));
    assert_eq!(target.execute(b"a1"), Ok(false));
    assert_eq!(target.execute(b"a12"), Err("a large allocation".into()));
    assert_eq!(target.execute(b"bx"), Ok(true));
    assert_eq!(target.execute(b"bX"), Err("two encodings of one value".into()));
}
