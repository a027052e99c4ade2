//! Subscriptions: no gap and no repeat, whatever the subscriber does.

use fhs_consensus::Transaction;
use fhs_rpc::types::Stage;
use fhs_rpc::{Client, ClientError};
use fhs_testkit::{Value, json, wait_for};

use crate::wire::{Response, WebSocket, send_head};
use crate::{assert_error, cluster, commit_all, pages, single};

#[test]
fn blocks_pass_from_stored_to_live_and_across_reconnections_without_a_seam() {
    let cluster = single().start();
    let rpc = cluster.rpc(0);
    let load = cluster.load(&[0], 300);
    cluster.node(0).wait_height(40);
    let mut seen: Vec<Value> = Vec::new();
    for _ in 0..3 {
        let mut blocks =
            WebSocket::subscribed(rpc, "fhs_subscribeBlocks", json!([seen.len(), "full"]));
        let live = rpc.height() as usize + 30;
        seen.extend((seen.len()..live).map(|_| blocks.item()));
    }
    load.stop();
    let (stored, _) =
        pages(rpc, "fhs_getBlocks", json!({ "to": seen.len() - 1, "detail": "full" }));
    assert_eq!(seen, stored);
    assert!(seen.windows(2).all(|pair| pair[1]["parent"] == pair[0]["hash"]));
}

#[test]
fn each_block_names_the_validators_of_its_own_epoch() {
    let cluster = single().followers(1).start();
    let rpc = cluster.rpc(0);
    let mut blocks = WebSocket::subscribed(rpc, "fhs_subscribeBlocks", json!([1]));
    let changes = ["--remove node0 --add node1/validator.json", "--weight node1=5"];
    for (node, change) in changes.into_iter().enumerate() {
        let run = |line: String| _ = cluster.run(&line.split(' ').collect::<Vec<_>>()).ok();
        run(format!("validators propose {change} --out {node}.json --rpc {}", rpc.url()));
        run(format!("validators approve {node}.json --home node{node}"));
        run(format!("validators submit {node}.json --rpc {}", rpc.url()));
    }
    let height = cluster.commit(0);
    let seen: Vec<_> = (0..height).map(|_| blocks.item()).collect();
    assert_eq!(seen, pages(rpc, "fhs_getBlocks", json!({ "from": 1, "to": height })).0);
    for (epoch, name) in ["node0", "node1", "node1"].into_iter().enumerate() {
        let of_epoch: Vec<_> = seen.iter().filter(|block| block["epoch"] == epoch).collect();
        assert!(of_epoch.iter().all(|block| block["proposer"] == name));
        assert_eq!(of_epoch.last().unwrap()["ends_epoch"], epoch < 2);
        let set = rpc.call("fhs_getValidators", json!([epoch]));
        assert_eq!(set["first_height"], of_epoch[0]["height"]);
        assert_eq!(set["validators"][0]["name"], name);
    }
    assert_eq!(pages(rpc, "fhs_getEpochProofs", json!({ "limit": 1 })).1, 2);
}

#[test]
fn a_slow_subscriber_gets_a_lag_error_and_resumes_where_it_says() {
    let cluster = single().app("log").configure("rpc.slow_client_ms", 400).start();
    let rpc = cluster.rpc(0);
    let mut blocks = WebSocket::subscribed(rpc, "fhs_subscribeBlocks", json!([1, "full"]));
    let (mut next, mut count) = (1, 0u64);
    let error = wait_for("the subscriber to be told that it lags", || {
        // More than the sockets hold, committed while the subscriber reads nothing.
        for _ in 0..10 {
            let entry = |_| {
                count += 1;
                Transaction::new(count.to_le_bytes().repeat(15_000))
            };
            commit_all(rpc, &[(); 10].map(entry));
        }
        // The same limit cuts this request off, so the answer shows that it has passed.
        assert_eq!(Response::read(&mut send_head(rpc, "POST", &["Content-Length: 1"])).status, 408);
        let newest = rpc.height();
        while next <= newest {
            let mut item = blocks.item();
            if let Some(error) = item.get_mut("error") {
                return Some(error.take());
            }
            assert_eq!(item["height"], next);
            next += 1;
        }
        None
    });
    assert_error(&error, 1306, "lagged", true);
    assert_eq!(error["data"]["next_height"], next);

    assert_eq!(blocks.call("fhs_subscribeBlocks", json!([next]))["result"], 2);
    (next..=cluster.commit(0)).for_each(|height| assert_eq!(blocks.item()["height"], height));
}

#[test]
fn an_accounts_activity_is_its_history_oldest_first() {
    let cluster = single().start();
    let (rpc, [from, to, other]) = (cluster.rpc(0), [0, 1, 2].map(|index| cluster.wallet(index)));
    let round = || {
        let transfers = [
            from.transfer(to.address(), 1),
            from.transfer(other.address(), 1),
            to.put(b"key", b"value"),
        ];
        commit_all(rpc, &transfers);
    };
    (0..3).for_each(|_| round());
    let mut activity = WebSocket::subscribed(rpc, "fhs_subscribeAccount", json!([to.address(), 0]));
    let mut seen: Vec<_> = (0..6).map(|_| activity.item()).collect();
    (0..3).for_each(|_| round());
    seen.extend((0..6).map(|_| activity.item()));
    seen.reverse();
    assert_eq!(
        pages(rpc, "fhs_getAccountHistory", json!({ "address": to.address(), "limit": 5 })),
        (seen, 3)
    );
}

#[test]
fn a_suspension_shows_in_the_blacklist_its_subscription_and_the_primaries() {
    let builder = cluster().param("timeout_ms", 300).param("suspend_after_misses", 2);
    let cluster = builder.param("suspension_views", 10_000).start();
    let rpc = cluster.rpc(0);
    let mut changes = WebSocket::subscribed(rpc, "fhs_subscribeBlacklist", json!([]));
    cluster.node(3).kill();
    let load = cluster.load(&[0], 50);
    // On a busy machine another validator may be listed first, and then be displaced.
    let listing = std::iter::repeat_with(|| changes.item())
        .find(|it| it["listings"][0]["validator"] == "node3")
        .unwrap();
    load.stop();

    let entry = &listing["listings"][0];
    assert_eq!((&entry["kind"], &entry["reason"]), (&json!("suspended"), &json!("missed_views")));
    assert_eq!(entry["since_height"], listing["height"]);
    let block = rpc.block(listing["height"].as_u64().unwrap());
    assert_eq!(
        block["agg_qc"]["view"],
        block["view"].as_u64().unwrap() - 1,
        "it follows a failed view"
    );
    assert!(!block["agg_qc"]["signers"].as_array().unwrap().contains(&json!("node3")));

    let listed = rpc.call("fhs_getBlacklist", json!([]))[0]["validator"].take();
    let primaries = rpc.call("fhs_getPrimaries", json!({ "limit": 9 }))["items"].take();
    let mut names: Vec<_> =
        primaries.as_array().unwrap().iter().map(|it| it["validator"].to_string()).collect();
    names.sort();
    names.dedup();
    assert!(
        names.len() == 3 && !names.contains(&listed.to_string()),
        "{primaries} with {listed} listed"
    );
}

#[tokio::test]
async fn the_typed_client_tells_an_end_a_refusal_and_a_lost_node_apart() {
    let cluster = single().start();
    let client = Client::new(&cluster.rpc(0).address().to_string()).unwrap();
    let transaction = cluster.transaction();
    let mut updates = client.subscribe_transaction(transaction.hash()).await.unwrap();
    assert_eq!(updates.next().await.unwrap().unwrap().status, Stage::Unknown);
    client.send_transaction((&transaction).into(), None, None).await.unwrap();
    assert_eq!(updates.next().await.unwrap().unwrap().status, Stage::Committed);
    assert!(updates.next().await.unwrap().is_none());

    let refused = client.send_transaction(b"junk"[..].into(), None, None).await.unwrap_err();
    assert!(
        matches!(&refused, ClientError::Refused(error) if error.data.name == "malformed")
            && !refused.is_retryable()
    );

    let mut blocks = client.subscribe_blocks(Some(u64::MAX), None).await.unwrap();
    cluster.node(0).kill();
    assert!(matches!(blocks.next().await, Err(ClientError::Unreachable { .. })));
    assert!(matches!(client.status().await, Err(ClientError::Unreachable { .. })));
    assert!(matches!(Client::new("ftp://localhost"), Err(ClientError::Invalid { .. })));
}
