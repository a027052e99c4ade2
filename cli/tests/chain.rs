//! A chain of real nodes commits, agrees, refuses bad transactions and survives crashes.

#![allow(clippy::unwrap_used)]

use std::collections::BTreeSet;
use std::net::TcpListener;
use std::time::Duration;

use fhs_consensus::{Hash, Transaction};
use fhs_ledger::accounts::Call;
use fhs_testkit::{
    Builder, Cluster, Node, Signal, base64, json, on_both_protocols, wait_until, wait_within,
};

const DEV_BALANCE: u128 = 1_000_000_000_000_000_000;

on_both_protocols!(
    a_transfer_sent_to_any_validator_commits_on_all,
    one_validator_runs_alone_and_keeps_its_commits,
    it_goes_on_without_one_stops_without_two_and_resumes,
    killing_all_loses_no_commit_that_a_client_saw,
    a_validator_that_missed_a_thousand_blocks_votes_again,
    each_bad_transaction_gets_its_own_error_and_changes_nothing,
    the_log_orders_each_entry_at_most_once,
);

fn chain(protocol: &str) -> Builder {
    Cluster::builder(env!("CARGO_BIN_EXE_fhs")).protocol(protocol)
}

fn a_transfer_sent_to_any_validator_commits_on_all(protocol: &str) {
    let cluster = chain(protocol).start();
    let (sender, recipient) = (cluster.wallet(0).address(), cluster.wallet(1).address());
    for index in 0..4 {
        let to = recipient.to_string();
        let transfer = ["tx", "transfer", "--key", "accounts/dev0.key", "--to", &to];
        let status =
            cluster.run_at(index, &[&transfer[..], &["--amount", "25", "--json"]].concat());
        assert_eq!(status.json()["status"], "committed");
        // The next node is asked for the nonce, so it must have seen this transfer.
        cluster.assert_one_chain();
    }
    let height = cluster.assert_one_chain();
    for index in 0..4 {
        let rpc = cluster.rpc(index);
        assert_eq!(rpc.account(sender), (DEV_BALANCE - 100, 4));
        assert_eq!(rpc.account(recipient), (DEV_BALANCE + 100, 0));
        (1..=height).for_each(|height| assert_eq!(rpc.block(height), cluster.rpc(0).block(height)));
    }
}

fn one_validator_runs_alone_and_keeps_its_commits(protocol: &str) {
    let cluster = chain(protocol).validators(1).start();
    let first = cluster.transaction();
    let height = cluster.rpc(0).commit(&first);
    cluster.node(0).kill();
    cluster.node(0).start();
    assert_eq!(cluster.rpc(0).wait_committed(&[first.hash()]), height);
    assert!(cluster.commit(0) > height);
}

fn it_goes_on_without_one_stops_without_two_and_resumes(protocol: &str) {
    let cluster = chain(protocol).param("timeout_ms", 300).start();
    cluster.commit(3);
    cluster.node(3).kill();
    // Enough views for the dead validator's turn to come.
    for index in [0, 1, 2, 0] {
        cluster.commit(index);
    }

    cluster.node(2).kill();
    let (rpc, stuck) = (cluster.rpc(0), cluster.transaction());
    assert_eq!(rpc.send(&stuck).unwrap()["status"], "pending");
    let has_moved = || (rpc.transaction(stuck.hash())["status"] != "pending").then_some(());
    assert_eq!(wait_within(Duration::from_millis(1500), has_moved), None);
    wait_until("/health to say that there is no quorum", || {
        let (status, body) = cluster.node(0).health().unwrap();
        status == 503 && body.to_string().contains("no_quorum")
    });

    cluster.node(3).start();
    cluster.rpc(3).wait_committed(&[stuck.hash()]);
    cluster.assert_one_chain();
}

fn killing_all_loses_no_commit_that_a_client_saw(protocol: &str) {
    let cluster = chain(protocol).start();
    let (sender, to) = (cluster.wallet(0), cluster.wallet(1).address());
    let mut seen = Vec::new();
    for _ in 0..3 {
        for index in 0..4 {
            let transfer = sender.transfer(to, 1);
            seen.push((transfer.hash(), cluster.rpc(index).commit(&transfer)));
        }
        // The node that answered last dies first, while the next views are under way.
        cluster.nodes().iter().rev().for_each(Node::kill);
        cluster.start_all();
    }
    for index in 0..4 {
        let rpc = cluster.rpc(index);
        seen.iter().for_each(|&(hash, height)| assert_eq!(rpc.wait_committed(&[hash]), height));
        assert_eq!(rpc.account(to).0, DEV_BALANCE + 12);
    }
    cluster.commit(0);
    cluster.assert_one_chain();
}

fn a_validator_that_missed_a_thousand_blocks_votes_again(protocol: &str) {
    let cluster = chain(protocol).param("heartbeat_ms", 1).start();
    cluster.commit(3);
    cluster.node(3).kill();
    let left_at = cluster.rpc(0).height();
    let load = cluster.load(&[0, 1], 20);
    // Each step has its own deadline, so a slow machine only has to keep moving.
    (1..=10).for_each(|step| cluster.node(0).wait_height(left_at + 100 * step + 5));
    let accepted = load.stop();

    cluster.node(3).start();
    cluster.rpc(3).wait_committed(&accepted);
    cluster.node(3).wait_height(left_at + 1005);
    // Without node2, every quorum needs node3's vote.
    cluster.node(2).kill();
    cluster.commit(3);
    cluster.assert_one_chain();
}

fn each_bad_transaction_gets_its_own_error_and_changes_nothing(protocol: &str) {
    let cluster = chain(protocol).start();
    let (sender, to) = (cluster.wallet(0), cluster.wallet(1).address());
    let good = sender.transfer_at(0, to, 5);
    let height = cluster.rpc(0).commit(&good);
    cluster.assert_one_chain();

    let mut forged = sender.transfer_at(1, to, 5).bytes().to_vec();
    let in_signature = forged.len() - 20;
    forged[in_signature] ^= 1;
    let too_much = vec![0; cluster.genesis().params.max_transaction_bytes as usize];
    let foreign = sender.on_chain(Hash::of(b"another chain"));
    let cases = [
        (Transaction::new(forged), "bad_signature", "signature"),
        (foreign.transfer_at(1, to, 5), "wrong_chain", "another chain"),
        (sender.transfer_at(0, to, 6), "used_nonce", "nonce 0 is already used"),
        (sender.transfer_at(1, to, DEV_BALANCE), "overdraft", "insufficient balance"),
        (sender.sign(1, Call::Put { key: b"k", value: &too_much }), "oversized", "too large"),
    ];
    let mut codes = BTreeSet::new();
    for (index, (bad, name, words)) in cases.iter().enumerate() {
        let error =
            cluster.rpc(index % 4).refusal("fhs_sendTransaction", json!([base64(bad.bytes())]));
        assert_eq!(error["data"], json!({"name": name, "retryable": false}), "{error}");
        assert!(error["message"].as_str().unwrap().contains(words), "{error}");
        assert!(codes.insert(error["code"].as_i64().unwrap()), "{error}");
    }

    cluster.commit(0);
    cluster.assert_one_chain();
    for index in 0..4 {
        let rpc = cluster.rpc(index);
        let again = rpc.send(&good).unwrap();
        assert_eq!((&again["status"], &again["height"]), (&json!("committed"), &json!(height)));
        assert_eq!(rpc.account(sender.address()), (DEV_BALANCE - 5, 1));
        assert_eq!(rpc.account(to), (DEV_BALANCE + 5, 0));
        cases
            .iter()
            .for_each(|(bad, ..)| assert_eq!(rpc.transaction(bad.hash())["status"], "unknown"));
    }
}

fn the_log_orders_each_entry_at_most_once(protocol: &str) {
    let cluster = chain(protocol).app("log").start();
    let entries: Vec<_> =
        (0..20).map(|number| Transaction::new(format!("entry {number}"))).collect();
    let hashes: Vec<_> = entries.iter().map(Transaction::hash).collect();
    let send_to_all = || {
        for entry in &entries {
            (0..4).for_each(|index| drop(cluster.rpc(index).send(entry).unwrap()));
        }
    };
    send_to_all();
    cluster.rpc(0).wait_committed(&hashes);
    let statuses = || Vec::from_iter(hashes.iter().map(|&hash| cluster.rpc(0).transaction(hash)));
    let before = statuses();

    cluster.nodes().iter().for_each(Node::kill);
    cluster.start_all();
    send_to_all();
    let height = cluster.commit(0);
    assert_eq!(statuses(), before);
    let blocks: Vec<_> = (1..=height).map(|height| cluster.rpc(0).block(height)).collect();
    let ordered = || blocks.iter().flat_map(|block| block["transactions"].as_array().unwrap());
    for hash in hashes {
        assert_eq!(ordered().filter(|&found| *found == json!(hash)).count(), 1, "{hash}");
    }
}

#[test]
fn a_signal_stops_a_busy_node_cleanly() {
    let cluster = chain("pipelined").start();
    let load = cluster.load(&[0, 1], 100);
    let node = cluster.node(3);
    for signal in [Signal::INT, Signal::TERM] {
        let height = cluster.commit(3);
        node.signal(signal);
        assert!(node.wait_exit().success());
        cluster.run(&["db", "verify", "--home", "node3"]).ok();
        node.start();
        assert!(cluster.rpc(3).height() >= height);
    }
    cluster.rpc(3).wait_committed(&load.stop());
    assert!(!node.log().contains("ERROR") && !node.log().contains("panicked"));
}

#[test]
fn a_port_in_use_is_an_error() {
    let cluster = chain("pipelined").validators(1).init();
    let node = cluster.node(0);
    for address in [node.peer_address(), node.rpc().address(), node.monitoring_address()] {
        let _taken = TcpListener::bind(address).unwrap();
        cluster.run(&["run", "--home", "node0"]).fails_with(&address.to_string());
    }
}
