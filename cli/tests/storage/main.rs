//! The database under real `fhs` processes: its commands, faults of the disk, and lost data.

#![allow(clippy::unwrap_used)]

mod commands;
mod disasters;
mod disk;
mod fixtures;
mod lost_data;
mod marks;

use std::fs;
use std::path::{Path, PathBuf};

use fhs_testkit::{Builder, Cluster, Output};

/// What a validator logs when its mark shows that its database lacks a vote.
const SILENCE: &str = "older than the mark";

fn cluster(validators: usize) -> Builder {
    Cluster::builder(env!("CARGO_BIN_EXE_fhs")).validators(validators)
}

/// Runs `fhs db ARGUMENTS --json`.
#[track_caller]
fn db(cluster: &Cluster, arguments: &str) -> Output {
    cluster.run(&Vec::from_iter(format!("db {arguments} --json").split(' ')))
}

/// The files of the database in `home` that have one of these extensions, oldest first.
fn database_files(home: &Path, extensions: &[&str]) -> Vec<PathBuf> {
    let files = fs::read_dir(home.join("data/db")).unwrap().map(|file| file.unwrap().path());
    let is_wanted =
        |path: &PathBuf| extensions.iter().any(|end| path.extension() == Some(end.as_ref()));
    let mut files = Vec::from_iter(files.filter(is_wanted));
    files.sort();
    files
}
