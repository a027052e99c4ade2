//! Keeps `docs/testing.md` true.

use std::fs;
use std::path::Path;

#[test]
fn every_test_that_the_manual_names_exists() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let manual = fs::read_to_string(root.join("docs/testing.md")).unwrap();
    // Each is a link: [`name`](../path).
    let links = manual.split("[`").skip(1).filter_map(|rest| {
        let (name, rest) = rest.split_once("`](../")?;
        Some((name, rest.split_once(')')?.0))
    });
    let links: Vec<_> = links.collect();
    assert!(links.len() >= 20);
    for (name, path) in links {
        let source = fs::read_to_string(root.join(path)).unwrap_or_default();
        assert!(source.contains(&format!("fn {name}(")), "{path} has no test {name}");
    }
}
