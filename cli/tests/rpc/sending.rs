//! What a sender is told, when the chain is slow, full or out of reach.

use std::thread;

use fhs_consensus::Transaction;
use fhs_testkit::{Builder, Cluster, Rpc, Value, base64, json, wait_for, wait_until};

use crate::wire::WebSocket;
use crate::{assert_error, cluster, commit_all, encoded, pages, single};

/// Two validators, of which one is away, so that nothing commits.
fn halted(builder: Builder) -> Cluster {
    let cluster =
        builder.validators(2).param("timeout_ms", 200).param("max_timeout_ms", 400).start();
    cluster.commit(0);
    cluster.node(1).kill();
    cluster
}

fn bare_status(transaction: &Transaction, status: &str) -> Value {
    json!({ "hash": transaction.hash(), "status": status, "reason": null })
}

#[track_caller]
fn refusal(rpc: Rpc, transaction: &Transaction) -> Value {
    rpc.refusal("fhs_sendTransaction", json!([base64(transaction.bytes())]))
}

#[test]
fn a_wait_that_times_out_says_pending_and_sending_again_is_harmless() {
    let cluster = halted(cluster().configure("rpc.max_wait_ms", 300));
    let (rpc, from, to) = (cluster.rpc(0), cluster.wallet(0), cluster.wallet(1).address());
    let (transfer, before) = (from.transfer(to, 5), rpc.account(to).0);
    let bytes = base64(transfer.bytes());
    for params in [
        json!([bytes, true]),
        json!([bytes, true, u64::MAX]),
        json!([bytes, true, 1]),
        json!([bytes]),
    ] {
        let status = rpc.call("fhs_sendTransaction", params);
        assert_eq!(status, bare_status(&transfer, "pending"));
    }
    let account = rpc.call("fhs_getAccount", json!([from.address()]));
    assert_eq!((&account["nonce"], &account["pending_nonce"]), (&json!(0), &json!(1)));
    assert_error(&refusal(rpc, &from.transfer_at(0, to, 6)), 1102, "nonce_taken", false);

    cluster.node(1).start();
    rpc.wait_committed(&[transfer.hash()]);
    let receipt = rpc.transaction(transfer.hash());
    cluster.node(1).wait_height(cluster.commit(0));
    for node in cluster.nodes() {
        assert_eq!(node.rpc().call("fhs_sendTransaction", json!([bytes, true])), receipt);
        assert_eq!(
            node.rpc().call("fhs_sendTransactions", json!([[bytes, bytes]])),
            json!([receipt, receipt])
        );
    }
    cluster.commit(0);
    assert_eq!((rpc.transaction(transfer.hash()), rpc.account(to).0), (receipt, before + 5));
}

#[test]
fn a_stopping_node_answers_those_who_wait() {
    let cluster = halted(cluster().configure("rpc.max_wait_ms", 600_000));
    let (rpc, transaction) = (cluster.rpc(0), cluster.transaction());
    let params = json!([base64(transaction.bytes()), true]);
    let waiting = thread::spawn(move || rpc.call("fhs_sendTransaction", params));
    wait_until("it to be pending", || rpc.transaction(transaction.hash())["status"] == "pending");
    cluster.node(0).stop();
    assert_eq!(waiting.join().unwrap()["status"], "pending");
}

#[test]
fn a_full_mempool_says_retry_and_loses_nothing_that_it_accepted() {
    let cluster = halted(cluster().app("log").configure("mempool.max_transactions", 50));
    let rpc = cluster.rpc(0);
    let entries: Vec<_> = (0..80).map(|_| cluster.transaction()).collect();
    let outcomes = rpc.call("fhs_sendTransactions", json!([encoded(&entries)]));
    let (accepted, refused) = outcomes.as_array().unwrap().split_at(50);
    assert!(accepted.iter().zip(&entries).all(|(it, entry)| *it == bare_status(entry, "pending")));

    let again = rpc.call("fhs_sendTransactions", json!([encoded(&entries[50..])]));
    assert_eq!((refused.len(), again.as_array().unwrap().len()), (30, 30));
    for outcome in refused.iter().chain(again.as_array().unwrap()) {
        assert_error(&outcome["error"], 1100, "mempool_full", true);
    }
    assert_error(&refusal(rpc, &entries[79]), 1100, "mempool_full", true);
    assert_eq!(rpc.send(&entries[0]).unwrap()["status"], "pending", "a repeat needs no room");

    let hashes: Vec<_> = entries[..50].iter().map(Transaction::hash).collect();
    let (listed, count) = pages(rpc, "fhs_getMempool", json!({ "limit": 20 }));
    assert_eq!(
        (listed.iter().map(|it| it["hash"].clone()).collect::<Value>(), count),
        (json!(hashes), 3)
    );
    assert_eq!(rpc.call("fhs_getMempool", json!([]))["transactions"], 50);

    cluster.node(1).start();
    rpc.wait_committed(&hashes);
    assert_eq!(rpc.transaction(entries[79].hash())["status"], "unknown");
    rpc.commit(&entries[79]);
    assert_eq!(rpc.send(&entries[0]).unwrap(), rpc.transaction(hashes[0]));
}

#[test]
fn filling_a_nonce_gap_commits_all_that_waited_in_order() {
    let cluster = cluster().start();
    let (rpc, from, to) = (cluster.rpc(1), cluster.wallet(0), cluster.wallet(1).address());
    let transfers: Vec<_> = (0..600).map(|_| from.transfer(to, 1)).collect();
    let backwards: Vec<_> = transfers[1..].iter().rev().cloned().collect();
    let outcomes = rpc.call("fhs_sendTransactions", json!([encoded(&backwards)]));
    assert!(outcomes.as_array().unwrap().iter().all(|it| it["status"] == "pending"), "{outcomes}");
    cluster.commit(1);
    let waiting = rpc.transaction(transfers[1].hash());
    assert_eq!(
        (&waiting["status"], &waiting["reason_name"]),
        (&json!("pending"), &json!("nonce_gap"))
    );

    // The gap is filled at another node.
    cluster.rpc(2).send(&transfers[0]).unwrap();
    rpc.wait_committed(&[transfers[599].hash()]);
    let place = |transfer: &Transaction| {
        let status = rpc.transaction(transfer.hash());
        assert_eq!(status["status"], "committed");
        (status["height"].as_u64(), status["position"].as_u64())
    };
    assert!(transfers.iter().map(place).is_sorted_by(|a, b| a < b));
    assert_eq!(rpc.account(from.address()).1, 600);
}

#[test]
fn a_transaction_that_every_primary_missed_is_forwarded_again() {
    let cluster = cluster().followers(1).start();
    let (validators, follower) = (&cluster.nodes()[..4], cluster.rpc(4));
    cluster.commit(4);

    // What the follower forwards dies in the validators' sockets.
    validators.iter().for_each(|node| node.freeze());
    let transaction = cluster.transaction();
    let status =
        follower.call("fhs_sendTransaction", json!([base64(transaction.bytes()), true, 300]));
    assert_eq!(status["status"], "pending");
    validators.iter().for_each(|node| node.kill());
    cluster.start_all();
    follower.wait_committed(&[transaction.hash()]);
}

#[test]
fn status_tells_unknown_pending_and_dropped_apart_with_the_reason() {
    let cluster = single().param("heartbeat_ms", 200).configure("mempool.ttl_seconds", 2).start();
    let (rpc, from, to) = (cluster.rpc(0), cluster.wallet(0), cluster.wallet(1).address());
    let (first, second) = (from.transfer(to, 1), from.transfer(to, 1));
    let mut updates =
        WebSocket::subscribed(rpc, "fhs_subscribeTransaction", json!([second.hash()]));
    assert_eq!(updates.item(), bare_status(&second, "unknown"));

    assert_eq!(rpc.send(&second).unwrap()["status"], "pending");
    let dropped = wait_for("it to be dropped", || {
        Some(rpc.call("fhs_getTransaction", json!([second.hash(), true])))
            .filter(|it| it["status"] != "pending")
    });
    assert_eq!(
        (&dropped["status"], &dropped["reason_name"]),
        (&json!("dropped"), &json!("nonce_gap"))
    );
    assert!(dropped["reason"].as_str().unwrap().contains("earlier nonce"));
    assert_eq!(updates.item(), dropped);

    let statuses = commit_all(rpc, &[first, second]);
    assert_eq!((updates.item(), updates.item()), (statuses[1].clone(), json!({ "end": true })));
}

#[test]
fn a_batch_gets_a_status_or_an_error_for_each_in_order() {
    let cluster = single().start();
    let (rpc, from, to) = (cluster.rpc(0), cluster.wallet(0), cluster.wallet(1).address());
    let [first, second] = [1, 2].map(|amount| from.transfer(to, amount));
    let [good, overdraft, far, last] =
        [&first, &from.transfer_at(2, to, u128::MAX), &from.transfer_at(1 << 40, to, 1), &second]
            .map(|transaction| base64(transaction.bytes()));
    let batch = json!([
        ["%%", good, base64(b"junk"), overdraft, good, "A", far, base64(b"\xfffhs-sys\x01"), last],
        true
    ]);
    let brief = |it: &Value| it.get("status").unwrap_or(&it["error"]["code"]).clone();
    let expected =
        json!([-32602, "committed", 1001, 1011, "committed", -32602, 1101, 1103, "committed"]);
    let outcomes = wait_for("the batch to settle", || {
        let outcomes: Vec<_> =
            rpc.call("fhs_sendTransactions", batch.clone()).as_array()?.iter().map(brief).collect();
        (!outcomes.contains(&json!("pending"))).then_some(outcomes)
    });
    assert_eq!(json!(outcomes), expected);
    assert_eq!(rpc.call("fhs_sendTransactions", json!([[], true])), json!([]));
}
