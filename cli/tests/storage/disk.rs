//! Power cuts, failing syncs and full disks.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use fhs_testkit::{Cluster, Node, base64, json, wait_until};

use crate::{SILENCE, cluster, database_files, db};

/// Builds `sync_shim.c`, and has every node load it.
fn preload_shim(cluster: &Cluster) {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/storage/sync_shim.c");
    let shim = cluster.dir().join("sync_shim.so");
    let flags = ["-shared", "-fPIC", "-Wall", "-Wextra", "-Wpedantic", "-Werror", "-o"];
    assert!(Command::new("cc").args(flags).arg(&shim).arg(source).status().unwrap().success());
    cluster.nodes().iter().for_each(|node| node.set_env("LD_PRELOAD", shim.to_str().unwrap()));
}

/// Cuts each of a dead node's logs back to its length at its last sync. Gives the bytes lost.
fn lose_unsynced_writes(node: &Node, journal: &Path) -> u64 {
    let journal = fs::read_to_string(journal).unwrap();
    let cut = |log: PathBuf| {
        let name = format!(" {}", log.canonicalize().unwrap().display());
        let synced = journal.lines().rev().find_map(|line| line.strip_suffix(&name));
        let synced = synced.map_or(0, |bytes| bytes.parse().unwrap());
        let file = File::options().write(true).open(log).unwrap();
        let lost = file.metadata().unwrap().len() - synced;
        file.set_len(synced).unwrap();
        lost
    };
    database_files(node.home(), &["log"]).into_iter().map(cut).sum()
}

#[test]
fn a_power_cut_at_every_validator_loses_no_commit_that_a_client_saw() {
    let cluster = cluster(4).init();
    preload_shim(&cluster);
    let journal = cluster.dir().join("syncs");
    for node in cluster.nodes() {
        node.set_env("SHIM_JOURNAL", journal.to_str().unwrap());
    }
    let (mut seen, mut lost_bytes) = (Vec::new(), 0);
    for round in 0..3 {
        cluster.start_all();
        for via in 0..4 {
            let transaction = cluster.transaction();
            seen.push((transaction.hash(), cluster.rpc(via).commit(&transaction)));
        }
        // Once when all is quiet, and the last commit has had no vote after it to sync it.
        if round == 0 {
            let last = seen[3].1;
            cluster.nodes().iter().for_each(|node| node.wait_height(last + 2));
        }
        cluster.nodes().iter().for_each(Node::kill);
        for node in cluster.nodes() {
            lost_bytes += lose_unsynced_writes(node, &journal);
        }
    }
    assert!(lost_bytes > 0, "no write was unsynced, so the test showed nothing");

    cluster.start_all();
    cluster.commit(0);
    cluster.assert_one_chain();
    for node in cluster.nodes() {
        for (hash, height) in &seen {
            assert_eq!(node.rpc().transaction(*hash)["height"], *height);
        }
        assert!(!node.log().contains(SILENCE), "{} lost a synced vote", node.name());
    }
}

#[test]
fn a_failing_sync_of_the_log_or_of_the_mark_stops_the_node() {
    let cluster = cluster(1).init();
    preload_shim(&cluster);
    let (node, trigger) = (cluster.node(0), cluster.dir().join("trigger"));
    node.set_env("SHIM_TRIGGER", trigger.to_str().unwrap());
    for failing in [".log", "signed.mark"] {
        node.set_env("SHIM_FAILING", failing);
        node.start();
        cluster.commit(0);
        let logged = node.log().len();
        fs::write(&trigger, "").unwrap();
        let transaction = cluster.transaction();
        // The node may be gone before it answers.
        node.rpc().send(&transaction).ok();
        assert_eq!(node.wait_exit().code(), Some(1));
        let log = node.log().split_off(logged);
        assert!(log.contains("Input/output error") && log.contains(failing), "{log}");

        fs::remove_file(&trigger).unwrap();
        node.start();
        node.rpc().commit(&transaction);
        node.stop();
    }
    assert!(!node.log().contains(SILENCE));
}

/// A small file system that lives as long as this process of ours, in a namespace of its own.
struct SmallDisk {
    holder: Child,
    path: PathBuf,
}

impl SmallDisk {
    fn mount(cluster: &Cluster) -> Option<Self> {
        let point = cluster.dir().join("disk");
        fs::create_dir(&point).unwrap();
        let script = r#"mount -t tmpfs -o size=16m tmpfs "$0" && echo mounted && exec cat"#;
        let mut command = Command::new("unshare");
        command.args(["--map-root-user", "--mount", "sh", "-c", script]).arg(&point);
        let holder = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().ok()?;
        let path = format!("/proc/{}/root{}", holder.id(), point.display()).into();
        let mut disk = Self { holder, path };
        BufReader::new(disk.holder.stdout.take()?).lines().next()?.ok().map(|_| disk)
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        // This closes its input, which ends it.
        self.holder.wait().ok();
    }
}

#[test]
fn a_full_disk_stops_the_node_and_it_starts_again_with_nothing_lost() {
    let cluster = cluster(1).init();
    let (node, disk) = (cluster.node(0), SmallDisk::mount(&cluster));
    let filler = disk.as_ref().map(|disk| disk.path.join("filler"));
    if let (Some(disk), Some(filler)) = (&disk, &filler) {
        fs::remove_dir(node.home().join("data")).unwrap();
        symlink(&disk.path, node.home().join("data")).unwrap();
        File::create(filler).unwrap().write_all(&vec![1; 14 << 20]).unwrap();
    } else {
        println!("no file system can be mounted here, so a limit on file size stands in");
        node.set_wrapper(&["sh", "-c", r#"trap '' XFSZ; ulimit -f 2048; exec "$@""#, "sh"]);
    }
    node.start();

    let (mut seen, mut unanswered) = (Vec::new(), None);
    wait_until("the disk to fill", || {
        let put = unanswered
            .take()
            .unwrap_or_else(|| cluster.wallet(0).put(&seen.len().to_le_bytes(), &[7; 100_000]));
        let parameters = json!([base64(put.bytes()), true]);
        match node.rpc().try_call("fhs_sendTransaction", parameters) {
            Ok(status) if status["status"] == "committed" => seen.push((put.hash(), status)),
            _ => unanswered = Some(put),
        }
        !node.is_running()
    });
    assert_eq!(node.wait_exit().code(), Some(1));
    assert!(node.log().contains("the disk is full") && !seen.is_empty());

    if let Some(filler) = filler {
        cluster.run(&["run", "--home", "node0"]).fails_with("the disk is full");
        fs::remove_file(filler).unwrap();
    }
    node.set_wrapper(&[]);
    node.start();
    unanswered.iter().for_each(|put| _ = node.rpc().commit(put));
    cluster.commit(0);
    for (hash, status) in seen {
        assert_eq!(node.rpc().transaction(hash)["height"], status["height"]);
    }
    assert!(!node.log().contains(SILENCE));
    node.stop();
    db(&cluster, "verify --home node0").json();
}
