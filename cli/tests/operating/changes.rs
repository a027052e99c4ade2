//! Validator changes on running chains.

use std::fs;

use fhs_testkit::{Cluster, Output, Value, json, on_both_protocols, wait_until};

use crate::{FHS, words};

fn propose(cluster: &Cluster, via: usize, file: &str, flags: &str) -> Output {
    cluster.run_at(via, &words(&format!("validators propose {flags} --out {file}")))
}

fn approve(cluster: &Cluster, file: &str, node: usize) -> Output {
    cluster.run(&words(&format!("validators approve {file} --home node{node} --json")))
}

fn submit(cluster: &Cluster, via: usize, files: &str) -> Output {
    cluster.run_at(via, &words(&format!("validators submit {files} --json")))
}

/// Carries a change through, and waits until every running node is in its epoch.
fn change(cluster: &Cluster, flags: &str, approvers: impl IntoIterator<Item = usize>) {
    let epoch = cluster.rpc(0).status()["epoch"].as_u64().unwrap() + 1;
    let file = format!("epoch{epoch}.json");
    propose(cluster, 0, &file, flags).ok();
    approvers.into_iter().for_each(|node| drop(approve(cluster, &file, node).json()));
    assert_eq!(submit(cluster, 0, &file).json()["epoch"], epoch);
    for node in cluster.nodes().iter().filter(|node| node.is_running()) {
        wait_until("the new epoch", || node.rpc().status()["epoch"] == epoch);
    }
}

fn validators(cluster: &Cluster, field: &str) -> Value {
    let epoch = cluster.rpc(0).call("fhs_getValidators", json!([]));
    epoch["validators"].as_array().unwrap().iter().map(|it| it[field].clone()).collect()
}

on_both_protocols!(all_genesis_validators_are_replaced_under_load_and_nothing_is_lost);

fn all_genesis_validators_are_replaced_under_load_and_nothing_is_lost(protocol: &str) {
    let cluster = Cluster::builder(FHS).protocol(protocol).followers(4).start();
    let load = cluster.load(&[0, 1, 2, 3, 4, 5, 6, 7], 40);
    for old in 0..4 {
        cluster.commit(old);
        let flags = format!("--remove node{old} --add node{}/validator.json", old + 4);
        change(&cluster, &flags, old + 1..old + 4);
        assert_eq!(cluster.rpc(old).status()["validator"], Value::Null);
    }
    let accepted = load.stop();
    assert!(accepted.len() >= 4, "the load was not running");
    cluster.rpc(7).wait_committed(&accepted);
    assert_eq!(validators(&cluster, "name"), json!(["node4", "node5", "node6", "node7"]));

    // The founders now follow: they forward and verify, and the chain does not need them.
    cluster.commit(0);
    cluster.assert_one_chain();
    (0..4).for_each(|old| cluster.node(old).stop());
    cluster.commit(4);
}

#[test]
fn keys_weights_addresses_and_parameters_change_with_no_restart() {
    // With two validators, nothing commits unless both sign.
    let cluster = Cluster::builder(FHS).validators(2).protocol("basic").start();
    let rotated = cluster.run(&words("key rotate --home node1 --json")).json();
    cluster.commit(1);
    let address = format!("localhost:{}", cluster.node(0).peer_address().port());
    let flags = "--rotate node1/validator.json --weight node0=2 --param flat_fee=3";
    change(&cluster, &format!("{flags} --address node0={address}"), 0..2);
    assert_eq!(validators(&cluster, "vote_key")[1], rotated["validator"]["vote_key"]);
    assert_eq!(validators(&cluster, "weight"), json!([2, 1]));
    assert_eq!(validators(&cluster, "address")[0], address);

    let transaction = cluster.transaction();
    cluster.rpc(1).commit(&transaction);
    assert_eq!(cluster.rpc(1).transaction(transaction.hash())["fee"], "3");

    fs::remove_file(cluster.node(1).home().join("keys/validator.key")).unwrap();
    change(&cluster, "--param flat_fee=0", 0..2);
    cluster.node(1).restart();
    cluster.commit(1);
}

#[test]
fn only_a_quorum_for_one_change_in_one_epoch_is_accepted() {
    let cluster = Cluster::builder(FHS).followers(1).start();
    for (flags, cause) in [
        ("--remove node9", "no validator \"node9\"; there are node0, node1"),
        ("--add node1/validator.json", "use --rotate"),
        ("--weight node1=0", "weight is 0"),
        ("--param flat_fee=0", "like that already"),
    ] {
        assert_eq!(propose(&cluster, 0, "bad.json", flags).fails_with(cause), 3);
    }
    propose(&cluster, 0, "a.json", "--param flat_fee=1").ok();
    propose(&cluster, 0, "b.json", "--remove node3").ok();
    (0..3).for_each(|node| drop(approve(&cluster, "b.json", node).json()));
    approve(&cluster, "a.json", 4).fails_with("holds no key of a validator");
    let shown = [0, 2, 2].map(|node| approve(&cluster, "a.json", node).json());
    assert_eq!(shown[2]["changes"], json!(["change flat_fee from 0 to 1"]));
    let short = "weigh 2, short of the quorum of 3; missing: node1, node3";
    assert_eq!(submit(&cluster, 0, "a.json").fails_with(short), 3);
    submit(&cluster, 0, "a.json b.json").fails_with("b.json: it proposes another change");

    let edit = |from: &str, edit: &dyn Fn(&mut Value)| {
        let mut value =
            serde_json::from_slice(&fs::read(cluster.dir().join(from)).unwrap()).unwrap();
        edit(&mut value);
        fs::write(cluster.dir().join("edited.json"), value.to_string()).unwrap();
    };
    edit("b.json", &|it| it["params"]["flat_fee"] = "9".into());
    submit(&cluster, 0, "edited.json").fails_with("node0 approved something else");
    edit("b.json", &|it| it["genesis_hash"] = "0".repeat(64).into());
    approve(&cluster, "edited.json", 0).fails_with("is for the chain with genesis hash 000");

    edit("a.json", &|it| it["approvals"] = json!([]));
    approve(&cluster, "edited.json", 3).json();
    let first = submit(&cluster, 4, "a.json edited.json").json();
    assert_eq!(submit(&cluster, 4, "a.json").json()["height"], first["height"]);
    submit(&cluster, 4, "b.json").fails_with("another change has begun epoch 1");
    edit("b.json", &|it| it["epoch"] = 2.into());
    submit(&cluster, 4, "edited.json").fails_with("node0 approved something else");
    approve(&cluster, "edited.json", 0).fails_with("its proofs end at epoch 0");

    propose(&cluster, 4, "c.json", "--remove node3").ok();
    cluster.nodes().iter().for_each(|node| node.kill());
    assert_eq!(approve(&cluster, "c.json", 0).json()["changes"], json!(["remove node3"]));
}

#[test]
fn a_change_that_would_leave_no_running_quorum_needs_force() {
    let cluster = Cluster::builder(FHS).validators(1).followers(1).init();
    cluster.node(0).start();
    let (ours, theirs) = (cluster.node(0).peer_address(), cluster.node(1).peer_address());
    let clash = format!("--add node1/validator.json --address node1={ours}");
    assert_eq!(propose(&cluster, 0, "bad.json", &clash).fails_with("would both be at"), 3);
    cluster.run(&words("key rotate --home node0 --address elsewhere:7600")).ok();
    let moved = propose(&cluster, 0, "moved.json", "--rotate node0/validator.json");
    assert!(moved.stderr.contains("add --address node0=elsewhere:7600"), "{moved}");

    let flags = format!("--add node1/validator.json --address node1={theirs}");
    propose(&cluster, 0, "add.json", &flags).ok();
    approve(&cluster, "add.json", 0).json();
    assert_eq!(submit(&cluster, 0, "add.json").fails_with("no sign of node1"), 3);
    cluster.commit(0);
    assert_eq!(cluster.rpc(0).status()["epoch"], 0);
    assert_eq!(submit(&cluster, 0, "add.json --force").json()["epoch"], 1);
    cluster.start_all();
    cluster.commit(0);
}
