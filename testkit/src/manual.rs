//! Keeps the manual's links and names true.

use std::fs;
use std::path::{Path, PathBuf};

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

/// The pages of the manual, and the files beside the README.
fn pages() -> Vec<PathBuf> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let files = [root.join("docs"), root].into_iter().flat_map(|it| fs::read_dir(it).unwrap());
    let files = files.map(|file| file.unwrap().path());
    files.filter(|path| path.extension().is_some_and(|end| end == "md")).collect()
}

/// A page without its blocks of code.
fn prose(page: &Path) -> String {
    fs::read_to_string(page).unwrap().split("```").step_by(2).collect()
}

fn links(prose: &str) -> impl Iterator<Item = &str> {
    let targets = prose.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
    targets.filter(|target| !target.contains("://"))
}

/// The anchor that a line gets, if it is a heading.
fn anchor(line: &str) -> Option<String> {
    let heading = line.strip_prefix('#')?.trim_start_matches('#').trim().to_lowercase();
    Some(
        heading.replace(|c: char| !c.is_alphanumeric() && !" -_".contains(c), "").replace(' ', "-"),
    )
}

#[test]
fn every_link_leads_somewhere() {
    let mut broken = Vec::new();
    for page in pages() {
        for link in links(&prose(&page)) {
            let (file, part) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_part = || prose(&target).lines().filter_map(anchor).any(|it| it == part);
            if !target.exists() || !(part.is_empty() || has_part()) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert_eq!(broken, [""; 0]);
}

#[test]
fn the_readme_lists_every_page() {
    let readme = include_str!("../../README.md");
    let index = readme.split_once("\n## Manual\n").unwrap().1;
    for page in pages().iter().filter(|page| page.parent().unwrap().ends_with("docs")) {
        let link = format!("docs/{}", page.file_name().unwrap().display());
        assert!(links(index).any(|it| it == link), "the README does not list {link}");
    }
}
