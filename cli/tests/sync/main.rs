//! Nodes that are behind catch up by themselves, from blocks or a snapshot, whoever lies to them.
#![allow(clippy::unwrap_used)]

mod spoilers;

use std::fmt::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use fhs_consensus::{
    Approval, Change, Epoch, EpochConfig, Hash, Height, SystemCall, SystemTransaction, Transaction,
    Validator,
};
use fhs_genesis::{Address, Home};
use fhs_testkit::hostile::{Hostile, Request, Response, Status};
use fhs_testkit::{Builder, Cluster, Node, Ports, json, on_both_protocols, wait_for, wait_until};

const KEEP_BLOCKS: u64 = 64;

fn builder() -> Builder {
    Cluster::builder(env!("CARGO_BIN_EXE_fhs"))
}

/// A stranger that passes for `honest`, and the only peer that `victim` dials.
fn impostor(cluster: &Cluster, honest: &Node, victim: &Node) -> (Hostile, Ports) {
    let (peer, port) = (Hostile::stranger(cluster.genesis().hash()), Ports::reserve(1));
    peer.listen(port.address(0));
    peer.connect(honest);
    peer.mirror(honest, |_, response| Some(response));
    victim.configure("network.dial_validators", false);
    victim.configure("network.peers", [format!("{}@{}", peer.key(), port.address(0))]);
    (peer, port)
}

/// Runs the chain until node 0 has `blocks` more.
fn grow(cluster: &Cluster, blocks: u64) -> u64 {
    let (_load, height) = (cluster.load(&[0], 50), cluster.rpc(0).height() + blocks);
    cluster.node(0).wait_height(height);
    height
}

fn status_number(node: &Node, field: &str) -> u64 {
    node.rpc().status()[field].as_u64().unwrap()
}

on_both_protocols!(
    a_running_validator_that_falls_far_behind_syncs_and_each_block_commits_once,
    a_new_follower_joins_a_pruned_chain_across_epochs_despite_a_kill_and_a_liar,
);

fn a_running_validator_that_falls_far_behind_syncs_and_each_block_commits_once(protocol: &str) {
    let cluster = builder().protocol(protocol).app("log").param("timeout_ms", 300).start();
    let (laggard, load) = (cluster.node(3), cluster.load(&[0, 1], 50));
    laggard.freeze();
    // Once it is dropped, nothing more waits for it in any queue.
    (0..3).for_each(|index| drop(cluster.node(index).wait_log("it has gone silent")));
    let height = cluster.rpc(0).height() + 150;
    cluster.node(0).wait_height(height);

    // The chain runs on, so the last blocks reach it by sync and by consensus at once.
    laggard.thaw();
    laggard.wait_height(height + 20);
    assert!(laggard.metrics().get("fhs_sync_blocks_total") >= 100.0);
    let accepted = load.stop();
    laggard.rpc().wait_committed(&accepted);
    cluster.assert_one_chain();
    let executed = |node: &Node| node.metrics().get("fhs_executed_transactions_total");
    wait_until("both to count the same", || executed(laggard) == executed(cluster.node(0)));

    // Its vote counts again.
    cluster.node(2).kill();
    cluster.commit(3);
}

#[test]
fn status_shows_the_lag_while_the_blocks_are_slow_to_come() {
    let cluster = builder().app("log").validators(1).followers(1).init();
    let (validator, follower) = (cluster.node(0), cluster.node(1));
    // One range a second.
    validator.configure("network.serve_bytes_per_second", 256 << 10);
    validator.start();
    let height = grow(&cluster, 100);
    follower.start();
    let status =
        wait_for("syncing", || Some(follower.rpc().status()).filter(|s| s["syncing"] == true));
    assert!(status["height"].as_u64().unwrap() + status["lag"].as_u64().unwrap() >= height);
    validator.configure("network.serve_bytes_per_second", 256 << 20);
    validator.restart();
    follower.wait_height(height);
    follower.wait_ready();
    wait_until("no lag", || status_number(follower, "lag") == 0);
}

#[test]
fn false_ranges_get_their_sender_dropped_and_silence_stalls_nobody() {
    let cluster = builder().app("log").validators(1).followers(1).init();
    let (validator, follower) = (cluster.node(0), cluster.node(1));
    validator.start();
    let height = grow(&cluster, 40);
    let (liar, _port) = impostor(&cluster, validator, follower);
    type Lie = fn(&mut Vec<bytes::Bytes>, &mut fhs_consensus::FinalityProof);
    let lies: [(&str, Lie); 3] = [
        ("do not lead", |blocks, _| drop(blocks.remove(0))),
        ("malformed block", |blocks, _| blocks[0].truncate(100)),
        ("does not verify", |_, proof| proof.qc.signature = proof.headers[0].parent.signature),
    ];
    for (cause, lie) in lies {
        liar.mirror(validator, move |_, mut response| {
            if let Response::Range { blocks, proof, .. } = &mut response {
                lie(blocks, proof);
            }
            Some(response)
        });
        follower.start();
        assert!(follower.wait_log(cause).contains("dropped a peer"));
        assert_eq!(follower.rpc().height(), 0);
        follower.kill();
    }

    // It claims the most, is asked first, and never answers.
    liar.claim(Status { height: Height(1 << 40), ..Status::default() });
    liar.mirror(validator, |_, _| None);
    follower.configure("network.dial_validators", true);
    validator.stop();
    let asked = liar.requests().len();
    follower.start();
    wait_until("a request", || liar.requests().len() > asked);
    assert_eq!(follower.rpc().status()["syncing"], json!(false));
    validator.start();
    follower.wait_height(height);
    follower.wait_height(cluster.commit(0));
    cluster.assert_one_chain();
}

#[test]
fn a_running_node_that_falls_behind_all_that_its_peers_keep_takes_a_snapshot_by_itself() {
    let cluster = pruning().followers(1).app("log").start();
    let laggard = cluster.node(1);
    laggard.wait_height(cluster.commit(0));
    laggard.freeze();
    cluster.node(0).wait_log("it has gone silent");
    let (load, height) = (cluster.load(&[0], 50), cluster.rpc(0).height());
    wait_until("pruning", || status_number(cluster.node(0), "oldest_height") > height + 10);
    load.stop();
    laggard.thaw();
    laggard.wait_log("restored a snapshot");
    laggard.wait_listening();
    laggard.wait_height(cluster.commit(1));
    cluster.assert_one_chain();
    laggard.stop();
}

/// Commits a change that all of `current` approve, and gives the next epoch and its first block.
fn change(cluster: &Cluster, current: &Epoch, validators: Vec<Validator>) -> (Epoch, Hash) {
    let next = EpochConfig { number: current.number() + 1, validators, ..current.config().clone() };
    let approve = |(index, validator): (u16, &Validator)| {
        let keys = Home::new(cluster.dir().join(&validator.name)).keys(None).unwrap();
        Approval::sign(current, &next, index, &*keys.signers().unwrap()[0])
    };
    let approvals = (0..).zip(current.validators()).map(approve).collect();
    let call = SystemCall::Change(Change { next: next.clone(), approvals });
    let height = cluster.rpc(0).commit(SystemTransaction::new(call).transaction());
    let block = cluster.rpc(0).block(height)["hash"].as_str().unwrap().parse().unwrap();
    (Epoch::new(current.spec().clone(), next, current.anchor()).unwrap(), block)
}

/// Node 1 replaces the one genesis validator in two changes, and both prune. Node 2 has not run.
/// Gives the block that the last epoch starts from.
fn pruned_chain(cluster: &Cluster) -> Hash {
    cluster.nodes()[..2].iter().for_each(Node::start);
    let first = cluster.genesis().chain_state().unwrap().epoch().clone();
    let newcomer = fhs_genesis::validator::read(&cluster.node(1).home().join("validator.json"));
    let (old, new) = (first.validators()[0].clone(), newcomer.unwrap());
    let (second, _) = change(cluster, &first, vec![old, new.clone()]);
    let (_, checkpoint) = change(cluster, &second, vec![new]);
    prune_past(cluster, cluster.rpc(0).height());
    checkpoint
}

/// Runs the chain through node 1 until it and node 0 have pruned `height`. Each commit waits for
/// both, since one that fell behind so short a history would stop for a snapshot of its own.
fn prune_past(cluster: &Cluster, height: u64) {
    wait_until("pruning", || {
        (0..5).for_each(|_| cluster.node(0).wait_height(cluster.commit(1)));
        cluster.nodes()[..2].iter().all(|node| status_number(node, "oldest_height") > height)
    });
}

fn pruning() -> Builder {
    builder().validators(1).followers(2).configure("storage.keep_blocks", KEEP_BLOCKS)
}

/// Node 2 joins a pruned chain. It is killed midway, and then lied to.
fn join_by_snapshot(cluster: &Cluster) {
    let (source, joiner) = (cluster.node(1), cluster.node(2));
    let (liar, _port) = impostor(cluster, source, joiner);
    let is_later_chunk = |request: &Request| matches!(request, Request::Chunk { from, .. } if *from != Hash::default());
    let is_lying = Arc::new(AtomicBool::new(false));
    let should_lie = is_lying.clone();
    liar.mirror(source, move |request, mut response| {
        if let (true, Response::Chunk(chunk)) = (is_later_chunk(&request), &mut response) {
            let middle = chunk.len() / 2;
            chunk[middle] ^= 1;
            return should_lie.load(Ordering::SeqCst).then_some(response);
        }
        Some(response)
    });
    joiner.spawn();
    wait_until("a second chunk to be asked for", || liar.requests().iter().any(is_later_chunk));
    joiner.wait_log("snapshot progress");
    let progress = joiner.metrics().get("fhs_snapshot_progress_ratio");
    assert!(0.0 < progress && progress < 1.0, "{progress}");
    assert_eq!(joiner.health().unwrap().0, 503);
    joiner.kill();

    is_lying.store(true, Ordering::SeqCst);
    let asked = liar.requests().len();
    joiner.spawn();
    joiner.wait_log("resuming a snapshot");
    let dropped = joiner.wait_log("dropped a peer");
    assert!(dropped.contains(&liar.key().to_string()), "{dropped}");
    assert!(liar.requests()[asked..].iter().any(is_later_chunk));
    joiner.kill();

    // The chain moves on by more than is kept, yet the blocks after the snapshot stay.
    let height = source.rpc().height() + 2 * KEEP_BLOCKS;
    while source.rpc().height() < height {
        cluster.node(0).wait_height(cluster.commit(1));
    }

    // The liar stays among its peers. It learns of the new validator from the old one.
    joiner.configure("network.dial_validators", true);
    let started = Instant::now();
    joiner.start();
    eprintln!("restored the rest in {:?}", started.elapsed());
    joiner.wait_log("restored a snapshot");
    joiner.wait_height(cluster.commit(1));
    joiner.wait_height(cluster.commit(2));
    cluster.assert_one_chain();
    assert_eq!(status_number(joiner, "epoch"), 2);
    assert!(status_number(joiner, "oldest_height") > 1);
}

fn a_new_follower_joins_a_pruned_chain_across_epochs_despite_a_kill_and_a_liar(protocol: &str) {
    let cluster = pruning().protocol(protocol).init();
    cluster.node(0).start();
    // State enough for several chunks.
    let put = |number: u8| cluster.wallet(0).put(&[number], &[number; 60_000]);
    let records: Vec<Transaction> = (0..60).map(put).collect();
    records.iter().for_each(|record| drop(cluster.rpc(0).send(record).unwrap()));
    cluster.rpc(0).wait_committed(&[records[59].hash()]);
    cluster.node(0).stop();
    pruned_chain(&cluster);
    join_by_snapshot(&cluster);
    let address = cluster.wallet(0).address();
    assert_eq!(cluster.rpc(2).account(address), cluster.rpc(1).account(address));
    let record = |index| cluster.rpc(index).call("fhs_getRecord", json!([address, "Ow=="]));
    assert!(record(2)["value"].is_string() && record(2)["value"] == record(1)["value"]);
}

#[test]
#[ignore = "a long run: make snapshot-run"]
fn a_new_follower_joins_a_pruned_chain_of_a_million_accounts() {
    let address = |number: u32| Address(Hash::of(&number.to_le_bytes()).0);
    let mut rows = String::from("address,balance\n");
    (1..=1_000_000).for_each(|number| writeln!(rows, "{},{number}", address(number)).unwrap());
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, rows).unwrap();
    let cluster = pruning().arguments(&["--accounts", file.path().to_str().unwrap()]).init();
    pruned_chain(&cluster);
    join_by_snapshot(&cluster);
    for number in (1..=1_000_000).step_by(9973) {
        assert_eq!(cluster.rpc(2).account(address(number)), (number.into(), 0));
    }
    cluster.node(2).stop();
    cluster.run(&["db", "verify", "--home", "node2"]).ok();
}

#[test]
fn a_checkpoint_must_be_on_the_chain_and_a_stranded_node_says_what_to_do() {
    let cluster = pruning().app("log").init();
    let (checkpoint, joiner) = (pruned_chain(&cluster), cluster.node(2));
    let entry = Transaction::new("at most once");
    let height = cluster.rpc(1).commit(&entry);

    joiner.configure("sync.snapshot", "never");
    joiner.start();
    assert!(joiner.wait_log("cannot catch up").contains("sync.snapshot"));
    joiner.wait_reason("cannot_catch_up");
    cluster.run(&["doctor", "--home", "node2"]).fails_with("cannot_catch_up");
    assert_eq!(joiner.rpc().status()["syncing"], json!(true));
    joiner.stop();

    joiner.configure("sync.snapshot", "auto");
    joiner.configure("sync.checkpoint", Hash::of(b"another chain's block"));
    joiner.spawn();
    prune_past(&cluster, height);
    joiner.wait_log("no peer can prove an epoch that starts from sync.checkpoint");
    assert!(!joiner.log().contains("restoring a snapshot"));
    joiner.stop();

    joiner.configure("sync.checkpoint", checkpoint);
    joiner.start();
    joiner.wait_height(cluster.commit(2));
    cluster.assert_one_chain();
    // The snapshot remembers an entry whose block it never saw.
    let repeat = format!("{:?}", joiner.rpc().send(&entry)).to_lowercase();
    assert!(repeat.contains("duplicate") || repeat.contains("committed"), "{repeat}");
}
