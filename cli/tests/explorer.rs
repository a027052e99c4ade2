//! The explorer in headless Chromium. This sets up a chain; `explorer/page.test.js` uses the page.
#![allow(clippy::unwrap_used)]

use std::process::Command;

use fhs_testkit::{Cluster, PATIENCE, base64, http_get, json, wait_until};

const MARKUP: &str = r#"<img src="x" onerror="document.title='run'"><script>alert(1)</script>"#;
const TOKEN: &str = "a-token-for-the-explorer";

/// A chain that has lost its quorum, and an account whose only payment it has pruned.
fn halted_and_pruned() -> (Cluster, String) {
    let builder = Cluster::builder(env!("CARGO_BIN_EXE_fhs")).validators(2);
    let cluster = builder.param("heartbeat_ms", 20).configure("storage.keep_blocks", 10).start();
    let (rpc, payee) = (cluster.rpc(0), cluster.wallet(1).address());
    let height = rpc.commit(&cluster.wallet(0).transfer(payee, 5));
    wait_until("pruning", || rpc.status()["oldest_height"].as_u64() > Some(height));
    cluster.node(1).kill();
    (cluster, payee.to_string())
}

#[test]
fn the_explorer_shows_a_live_chain() {
    let cluster = Cluster::builder(env!("CARGO_BIN_EXE_fhs"))
        .param("timeout_ms", 300)
        .param("flat_fee", 7)
        .param("suspend_after_misses", 6)
        .param("suspension_views", 10_000)
        .init();
    let guarded = cluster.node(1);
    let token_file = cluster.dir().join("token");
    std::fs::write(&token_file, TOKEN).unwrap();
    guarded.configure("rpc.token_file", &token_file);
    cluster.nodes().iter().for_each(|node| node.spawn());
    cluster.nodes().iter().for_each(|node| node.wait_ready());

    let (sender, recipient, rpc) = (cluster.wallet(0), cluster.wallet(1).address(), cluster.rpc(0));
    // More than a JavaScript number holds exactly.
    let transfer = sender.transfer(recipient, (1 << 53) + 1);
    let height = rpc.commit(&transfer);
    let record = sender.put(b"<b>key</b>", MARKUP.as_bytes());
    rpc.commit(&record);
    let many: Vec<_> = (0..30).map(|index| sender.put(&[0xff, index], b"more")).collect();
    many.iter().for_each(|put| drop(rpc.send(put).unwrap()));
    rpc.wait_committed(&many.iter().map(|put| put.hash()).collect::<Vec<_>>());
    cluster.node(3).kill();

    assert_eq!(http_get(rpc.address(), "/explorer/../Cargo.toml").unwrap().0, 404);

    let (halted, pruned_account) = halted_and_pruned();
    let unsent = (0..40).map(|_| base64(cluster.transaction().bytes()));
    let chain = json!({
        "url": rpc.url(),
        "guardedUrl": guarded.rpc().url(),
        "haltedUrl": halted.rpc(0).url(),
        "prunedAccount": pruned_account,
        "token": TOKEN,
        "markup": MARKUP,
        "sender": sender.address(),
        "recipient": recipient,
        "transfer": transfer.hash(),
        "record": record.hash(),
        "height": height,
        "block": rpc.block(height)["hash"],
        "unsent": unsent.collect::<Vec<_>>(),
    });
    let mut browser = Command::new("node");
    browser.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/explorer/page.test.js"));
    browser.env("CHAIN", chain.to_string());
    println!("{}", cluster.fhs().finish(browser, b"", 3 * PATIENCE).ok());
}
