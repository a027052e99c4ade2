//! `fhs bench` counts what the chain really did.

use std::thread;

use fhs_testkit::{Cluster, Value, json, wait_until};

use crate::{cluster, pages, single};

fn bench(cluster: &Cluster, arguments: &[&str]) -> fhs_testkit::Output {
    let urls: Vec<_> = cluster.nodes().iter().map(|node| node.rpc().url()).collect();
    cluster.run(&[&["bench", "--json", "--rpc", &urls.join(",")], arguments].concat())
}

/// The transactions in the chain, which must all have succeeded.
fn transactions(cluster: &Cluster) -> u64 {
    cluster.assert_one_chain();
    let (blocks, _) = pages(cluster.rpc(0), "fhs_getBlocks", json!({ "limit": 1000 }));
    assert!(blocks.iter().all(|block| block["failed"] == json!([])));
    blocks.iter().map(|block| block["transaction_count"].as_u64().unwrap()).sum()
}

fn number(report: &Value, name: &str) -> f64 {
    report[name].as_f64().unwrap()
}

#[test]
fn log_entries_of_the_given_size_go_to_every_node() {
    let cluster = cluster().app("log").start();
    let report = bench(&cluster, &["--rate", "201", "--seconds", "1", "--size", "300"]).json();
    let count = transactions(&cluster);
    assert_eq!(
        [&report["accepted"], &report["committed"], &report["offered"]],
        [count, count, 201],
        "{report}"
    );
    assert!(
        number(&report, "p50_ms") > 0.0 && number(&report, "p50_ms") <= number(&report, "p99_ms")
    );
    assert!(
        (number(&report, "tps") * number(&report, "seconds") / count as f64 - 1.0).abs() < 0.01
    );
    for node in cluster.nodes() {
        let calls = "fhs_rpc_request_duration_seconds_count";
        assert!(node.metrics().labelled(calls, &[("method", "fhs_sendTransactions")]) > 0.0);
    }
    let (blocks, _) = pages(cluster.rpc(0), "fhs_getBlocks", json!({ "detail": "full" }));
    let mut bodies = blocks.iter().flat_map(|block| block["bodies"].as_array().unwrap());
    assert!(bodies.all(|body| body.as_str().unwrap().len() == 400));
}

#[test]
fn a_stall_counts_from_when_each_transaction_was_due() {
    let cluster = single().followers(1).app("log").start();
    let committed = || cluster.node(0).metrics().get("fhs_committed_transactions_total");
    let report = thread::scope(|scope| {
        let running = scope.spawn(|| bench(&cluster, &["--rate", "200", "--seconds", "5"]).json());
        wait_until("the load to start", || committed() > 0.0);
        cluster.node(1).freeze();
        // The other node's half of the load is the clock.
        let before = committed();
        wait_until("a second's load", || committed() >= before + 100.0);
        cluster.node(1).thaw();
        running.join().unwrap()
    });
    // Only four requests were open during the stall, and they are fewer than one in a hundred.
    assert!(number(&report, "p99_ms") > 500.0, "{report}");
    assert_eq!(report["committed"], transactions(&cluster));
}

#[test]
fn accounts_are_funded_once_and_refusals_break_no_nonce_sequence() {
    let cluster = cluster().validators(2).param("flat_fee", 2).start();
    let arguments = ["--accounts", "1200", "--rate", "300", "--seconds", "1"];
    let first = bench(&cluster, &arguments);
    assert!(first.stderr.contains("Funding 1200 accounts"), "{}", first.stderr);
    let so_far = transactions(&cluster);
    assert_eq!(first.json()["committed"], so_far - 1200);

    for node in cluster.nodes() {
        node.stop();
        node.configure("mempool.max_transactions", 20);
    }
    cluster.start_all();
    let arguments =
        ["--accounts", "4", "--rate", "5000", "--seconds", "1", "--key", "accounts/dev0.key"];
    let second = bench(&cluster, &arguments);
    let report = second.json();
    assert!(!second.stderr.contains("Funding") && number(&report, "refused") > 0.0, "{report}");
    assert_eq!([&report["accepted"], &report["committed"]], [transactions(&cluster) - so_far; 2]);
}

#[test]
fn what_cannot_work_is_said_at_once() {
    let cluster = single().app("log").start();
    assert_eq!(
        bench(&cluster, &["--size", "200000", "--seconds", "600"]).fails_with("too large"),
        3
    );
    assert_eq!(bench(&cluster, &["--rate", "0"]).fails_with("--rate"), 2);
    cluster.node(0).kill();
    assert_eq!(bench(&cluster, &[]).fails_with("cannot reach"), 5);

    let cluster = single().start();
    cluster.run(&["key", "new", "--out", "empty.key"]).ok();
    assert_eq!(
        bench(&cluster, &["--key", "empty.key", "--accounts", "2"]).fails_with("too little"),
        3
    );
}
