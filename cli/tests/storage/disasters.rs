//! The procedures of `docs/disasters.md`.

use std::fs;

use fhs_testkit::{Cluster, Node, Output, Value, json, on_both_protocols, wait_until};

use crate::{SILENCE, cluster, db};

fn recover(cluster: &Cluster, arguments: &str) -> Output {
    cluster.run(&Vec::from_iter(format!("recover {arguments} --json").split_whitespace()))
}

/// Proposes in the home of whichever of these stopped nodes has committed the most.
fn propose(cluster: &Cluster, survivors: &[usize], flags: &str) -> Value {
    fs::remove_file(cluster.dir().join("recovery.json")).ok();
    let height = |node: &&usize| {
        fs::remove_file(cluster.dir().join(format!("{node}.json"))).ok();
        recover(cluster, &format!("report --home node{node} --out {node}.json")).json()["height"]
            .as_u64()
    };
    let furthest = survivors.iter().max_by_key(height).unwrap();
    let reports = String::from_iter(survivors.iter().map(|node| format!("{node}.json ")));
    recover(
        cluster,
        &format!("propose {reports} --home node{furthest} {flags} --out recovery.json"),
    )
    .json()
}

fn apply(cluster: &Cluster, node: usize, proposed: &Value) -> Output {
    let hash = proposed["recovery"].as_str().unwrap();
    recover(cluster, &format!("apply recovery.json --home node{node} --trust {hash}"))
}

fn wipe(node: &Node) {
    node.kill();
    fs::remove_dir_all(node.home().join("data")).unwrap();
}

on_both_protocols!(
    the_survivors_of_a_lost_quorum_carry_on_with_all_the_state,
    a_chain_whose_homes_are_rebuilt_from_one_export_resumes,
);

fn the_survivors_of_a_lost_quorum_carry_on_with_all_the_state(protocol: &str) {
    let cluster = cluster(4).followers(3).protocol(protocol).param("timeout_ms", 500).init();
    let [recruit, by_blocks, by_snapshot] = [4, 5, 6];
    cluster.nodes()[..4].iter().for_each(Node::start);
    let (payee, load) = (cluster.wallet(1).address(), cluster.load(&[0], 30));
    let payment = cluster.wallet(0).transfer(payee, 250);
    let paid_at = cluster.rpc(3).commit(&payment);
    let last_seen = cluster.rpc(3).block(cluster.rpc(3).height());
    _ = [2, 3].map(|lost| wipe(cluster.node(lost)));
    load.stop();
    recover(&cluster, "report --home node0 --out 0.json").fails_with("stop the node first");
    _ = [0, 1].map(|survivor| cluster.node(survivor).stop());

    let proposed =
        propose(&cluster, &[0, 1], "--remove node2 --remove node3 --add node4/validator.json");
    assert_eq!(proposed["given_up"]["may_include_final_blocks"], false, "{proposed}");
    let hash = proposed["recovery"].as_str().unwrap();
    assert_eq!(recover(&cluster, "apply recovery.json --home node0").json()["trusted"], false);
    apply(&cluster, 0, &json!({ "recovery": "0".repeat(64) })).fails_with("holds the recovery");
    for node in [0, 1, recruit] {
        apply(&cluster, node, &proposed).json();
        cluster.node(node).start();
    }
    // Each of the three is needed for a quorum.
    cluster.commit(recruit);
    let rpc = cluster.rpc(recruit);
    assert_eq!(rpc.block(last_seen["height"].as_u64().unwrap())["hash"], last_seen["hash"]);
    assert_eq!(rpc.transaction(payment.hash())["height"], paid_at);
    assert_eq!(rpc.block(proposed["height"].as_u64().unwrap())["hash"], hash);

    let query = |flags: &str| {
        let line = format!("query account {payee} --verify --genesis genesis.json --json {flags}");
        cluster.run_at(0, &Vec::from_iter(line.split_whitespace()))
    };
    assert_eq!(query("").fails_with(hash), 6);
    assert_eq!(query(&format!("--trust-recovery {hash}")).json()["balance"], "1000000000000000250");
    let with_another = format!("--trust-recovery {hash} --trust-recovery {}", "0".repeat(64));
    query(&with_another).fails_with("does not pass through");

    cluster.node(by_blocks).start();
    cluster.node(by_blocks).wait_log(&format!("the recovery {hash}"));
    assert_eq!(cluster.rpc(by_blocks).status()["epoch"], 0);
    cluster.node(by_blocks).stop();
    cluster.node(by_snapshot).configure("sync.snapshot", "always");
    for node in [by_blocks, by_snapshot] {
        recover(&cluster, &format!("trust {hash} --home node{node}")).json();
        cluster.node(node).start();
        cluster.commit(node);
    }
    cluster.assert_one_chain();

    db(&cluster, "backup --home node0 --out backup").json();
    db(&cluster, "export --home node0 --out blocks").json();
    for (command, node) in [("restore backup", 2), ("import blocks", 3)] {
        db(&cluster, &format!("{command} --home node{node}")).fails_with("no quorum signed");
        recover(&cluster, &format!("trust {hash} --home node{node}")).json();
        db(&cluster, &format!("{command} --home node{node}")).json();
    }
    db(&cluster, "rebuild --home node2").json();
}

fn a_chain_whose_homes_are_rebuilt_from_one_export_resumes(protocol: &str) {
    let cluster = cluster(2).protocol(protocol).param("timeout_ms", 500).start();
    let height = cluster.commit(0);
    cluster.nodes().iter().for_each(Node::kill);
    db(&cluster, "export --home node0 --out blocks").json();
    for node in cluster.nodes() {
        wipe(node);
        fs::remove_file(node.home().join("keys/signed.mark")).unwrap();
        db(&cluster, &format!("import blocks --home {}", node.name())).json();
    }
    cluster.start_all();
    assert!(cluster.commit(1) > height);
}

#[test]
fn a_chain_goes_on_from_an_old_copy_with_its_marks_and_says_what_may_be_lost() {
    let cluster = cluster(2).param("timeout_ms", 500).start();
    let (kept, lost) = (cluster.transaction(), cluster.transaction());
    cluster.rpc(0).commit(&kept);
    db(&cluster, "backup --home node0 --out backup").json();
    db(&cluster, "export --home node0 --out blocks").json();
    cluster.rpc(0).commit(&lost);
    cluster.nodes().iter().for_each(wipe);
    db(&cluster, "restore backup --home node0").json();
    db(&cluster, "import blocks --home node1").json();
    cluster.node(0).start();
    cluster.node(0).wait_log(SILENCE);
    cluster.node(0).stop();

    let proposed = propose(&cluster, &[0, 1], "");
    assert_eq!(proposed["given_up"]["may_include_final_blocks"], true);
    _ = [0, 1].map(|node| apply(&cluster, node, &proposed).json());
    cluster.start_all();
    assert_eq!(cluster.rpc(0).transaction(kept.hash())["status"], "committed");
    assert!(cluster.rpc(1).commit(&lost) > proposed["height"].as_u64().unwrap());

    // The same copy again: now the marks are in the epoch that a recovery would start.
    cluster.nodes().iter().for_each(wipe);
    _ = [0, 1].map(|node| db(&cluster, &format!("restore backup --home node{node}")).json());
    for is_silenced in [true, false] {
        let proposed = propose(&cluster, &[0, 1], "");
        for applied in [0, 1].map(|node| apply(&cluster, node, &proposed)) {
            assert_eq!(applied.stderr.contains("recover again"), is_silenced, "{applied}");
        }
    }
    cluster.start_all();
    cluster.rpc(1).commit(&lost);
}

#[test]
fn a_recovery_that_leaves_out_a_survivor_s_blocks_is_refused_by_that_survivor() {
    let cluster = cluster(1).followers(1).start();
    cluster.commit(1);
    cluster.node(1).stop();
    let height = cluster.commit(0);
    wait_until("a later block", || cluster.rpc(0).height() > height);
    cluster.node(0).stop();
    let stale = propose(&cluster, &[1], "");
    assert_eq!(apply(&cluster, 0, &stale).fails_with("with this node's report"), 3);
    assert!(!cluster.node(0).home().join("recoveries.txt").exists());

    let proposed = propose(&cluster, &[0, 1], "");
    recover(&cluster, "propose 0.json --home node1 --out other.json").fails_with("propose in that");
    for _twice in 0..2 {
        assert_eq!(apply(&cluster, 0, &proposed).json()["committed"], true);
    }
    assert_eq!(apply(&cluster, 1, &proposed).json()["committed"], false);
    cluster.start_all();
    cluster.commit(1);
}
