//! Reading the chain: lists, the past, and what has been pruned.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use fhs_consensus::Transaction;
use fhs_genesis::{AccountKey, Genesis};
use fhs_ledger::accounts::Call;
use fhs_testkit::{Value, base64, json, wait_for, wait_until};

use crate::wire::WebSocket;
use crate::{assert_error, cluster, commit_all, pages, single};

#[test]
fn long_lists_come_in_pages_and_heavy_readers_do_not_stop_the_chain() {
    const RECORDS: usize = 2500;
    let cluster = single().start();
    let (rpc, owner) = (cluster.rpc(0), cluster.wallet(0));
    let key = |number: usize| format!("item/{number:05}");
    let mut puts: Vec<_> =
        (0..RECORDS).map(|number| owner.put(key(number).as_bytes(), &[7; 100])).collect();
    puts.extend([
        owner.put(b"item", b""),
        owner.put(b"other", b""),
        cluster.wallet(1).put(b"item/x", b""),
    ]);
    let statuses = commit_all(rpc, &puts);

    let records =
        json!({ "address": owner.address(), "prefix": base64(b"item/"), "limit": u32::MAX });
    let (found, count) = pages(rpc, "fhs_getRecords", records.clone());
    let expected = (0..RECORDS)
        .map(|number| json!({ "key": base64(key(number).as_bytes()), "value": base64(&[7; 100]) }));
    assert!(count >= 3 && found.into_iter().eq(expected), "no page is longer than 1,000");
    assert!(
        rpc.call("fhs_getRecords", json!([owner.address()]))["items"].as_array().unwrap().len()
            <= 100
    );

    let (history, _) =
        pages(rpc, "fhs_getAccountHistory", json!({ "address": owner.address(), "limit": 999 }));
    assert!(history.iter().rev().eq(&statuses[..RECORDS + 2]));
    let height = &statuses[1000]["height"];
    let (receipts, _) = pages(rpc, "fhs_getReceipts", json!({ "block": height, "limit": 333 }));
    assert!(receipts.iter().eq(statuses.iter().filter(|status| status["height"] == *height)));

    let (is_done, reads) = (AtomicBool::new(false), AtomicUsize::new(0));
    thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| {
                while !is_done.load(Relaxed) && rpc.post("").is_ok() {
                    let answer =
                        rpc.try_call("fhs_getBlocks", json!({ "detail": "full", "limit": 1000 }));
                    assert!(answer.map_or_else(|error| error.is_retryable(), |_| true));
                    reads.fetch_add(1, Relaxed);
                }
            });
        }
        // The readers are stopped even if this fails, or the test would never end.
        let commits = scope.spawn(|| {
            wait_until("the readers to start", || reads.load(Relaxed) >= 8);
            (0..10).for_each(|_| _ = cluster.commit(0));
        });
        let outcome = commits.join();
        is_done.store(true, Relaxed);
        outcome.unwrap();
    });
}

#[test]
fn blocks_transactions_and_past_state_read_back() {
    let cluster = single().param("flat_fee", 3).start();
    let (rpc, from, to) =
        (cluster.rpc(0), cluster.wallet(0), AccountKey::from_seed(&[1; 32]).address());
    let transfer = from.transfer(to, 1 << 55);
    let bytes = base64(transfer.bytes());
    let dry_run = rpc.call("fhs_dryRun", json!([bytes]));
    assert_eq!((&dry_run["success"], &dry_run["fee"]), (&json!(true), &json!("3")));
    assert_eq!(rpc.transaction(transfer.hash())["status"], "unknown", "a dry run keeps nothing");

    let height = rpc.commit(&transfer);
    assert_eq!(rpc.call("fhs_dryRun", json!([bytes]))["reason_name"], "used_nonce");
    assert_eq!(rpc.call("fhs_getRawTransaction", json!([transfer.hash()])), bytes);
    let block = rpc.call("fhs_getBlock", json!([height, "full"]));
    let parts =
        ["proposer", "transactions", "bodies", "failed", "parent"].map(|name| block[name].clone());
    assert_eq!(
        json!(parts),
        json!(["node0", [transfer.hash()], [bytes], [], rpc.block(height - 1)["hash"]])
    );
    assert!(block["time"].as_str().unwrap().parse::<jiff::Timestamp>().is_ok());
    assert!(rpc.call("fhs_getBlock", json!([height, "header"])).get("transactions").is_none());
    assert_eq!(rpc.block(0)["hash"], json!(cluster.genesis().hash()));
    assert_eq!(rpc.call("fhs_getBlock", json!([transfer.hash()])), Value::Null);

    let account = |height| rpc.call("fhs_getAccount", json!([to, height]));
    assert_eq!(
        (account(height - 1)["exists"].take(), account(height - 1)["balance"].take()),
        (json!(false), json!("0"))
    );
    assert_eq!(account(height)["balance"], "36028797018963968");
    assert_error(&rpc.refusal("fhs_getAccount", json!([to, u64::MAX])), 1201, "not_yet", true);

    let changes =
        [from.put(b"k", b"1"), from.put(b"k", b""), from.sign(3, Call::Delete { key: b"k" })];
    let heights = changes.each_ref().map(|change| rpc.commit(change));
    let values = heights.map(|height| {
        rpc.call("fhs_getRecord", json!([from.address(), base64(b"k"), height]))["value"].take()
    });
    assert_eq!(json!(values), json!([base64(b"1"), "", null]));

    let mut page = rpc.call("fhs_getGenesis", json!({ "limit": 7 }));
    let mut rest = rpc.call("fhs_getGenesis", json!([page["next"]]));
    assert!(rest["next"].is_null());
    page["genesis"]["accounts"]
        .as_array_mut()
        .unwrap()
        .append(rest["genesis"]["accounts"].as_array_mut().unwrap());
    assert_eq!(
        serde_json::from_value::<Genesis>(page["genesis"].take()).unwrap().hash(),
        cluster.genesis().hash()
    );
}

#[test]
fn a_node_describes_its_peers_and_the_tree_above_the_chain() {
    let cluster = cluster().validators(2).followers(1).start();
    let rpc = cluster.rpc(0);
    cluster.commit(0);
    let peers = wait_for("both peers", || {
        Some(pages(rpc, "fhs_getPeers", json!({ "limit": 1 }))).filter(|it| it.1 == 2)
    });
    let follower = peers.0.iter().find(|peer| peer["validator"].is_null()).unwrap();
    assert_eq!(follower["network_key"], cluster.rpc(2).status()["network_key"]);
    assert_eq!(
        [0, 2].map(|index| cluster.rpc(index).status()["validator"].take()),
        [json!("node0"), Value::Null]
    );

    let tree = wait_for("an uncommitted block", || {
        Some(rpc.call("fhs_getBlockTree", json!([])))
            .filter(|tree| tree["blocks"][0]["parent"] == tree["root"])
    });
    assert_eq!(tree["blocks"][0]["qc"]["signers"], json!(["node0", "node1"]));
    assert_eq!(rpc.call("fhs_getValidators", json!([]))["quorum"], 2);
    assert_error(&rpc.refusal("fhs_getValidators", json!([1])), 1201, "not_yet", true);
}

#[test]
fn a_pruned_height_names_the_oldest_kept() {
    let cluster = single().app("log").configure("storage.keep_blocks", 10).start();
    let (rpc, first) = (cluster.rpc(0), Transaction::new(&b"first"[..]));
    let height = rpc.commit(&first);
    let load = cluster.load(&[0], 2000);
    wait_until("pruning", || rpc.status()["oldest_height"].as_u64().unwrap() > height + 1);
    load.stop();

    let mut socket = WebSocket::open(rpc);
    let errors = [
        rpc.refusal("fhs_getBlock", json!([height])),
        rpc.refusal("fhs_getBlocks", json!([height])),
        rpc.refusal("fhs_getReceipts", json!([height])),
        rpc.refusal("fhs_getBlockProof", json!([height])),
        rpc.refusal("fhs_getState", json!(["", height])),
        socket.call("fhs_subscribeBlocks", json!([height]))["error"].take(),
    ];
    for error in errors {
        assert_error(&error, 1200, "pruned", false);
        assert!(error["data"]["oldest_height"].as_u64().unwrap() > height);
    }
    assert_eq!(rpc.commit(&first), height, "a log entry is still known, and is not taken again");
    let address = cluster.wallet(0).address();
    assert_error(&rpc.refusal("fhs_getRecords", json!([address])), 1202, "unsupported", false);
}
