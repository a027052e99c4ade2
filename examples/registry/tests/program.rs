//! A program built on `fhs-cli` has every command, and all that its plugin brings.

#![allow(clippy::unwrap_used)]

use std::fs;

use fhs_consensus::Transaction;
use fhs_rpc::Client;
use fhs_testkit::{Builder, Cluster, Output, PATIENCE, base64, json};

fn builder() -> Builder {
    Cluster::builder(env!("CARGO_BIN_EXE_registry")).validators(1)
}

#[track_caller]
fn run(cluster: &Cluster, line: &str) -> Output {
    cluster.run(&line.split(' ').collect::<Vec<_>>())
}

#[test]
fn the_first_claim_wins_and_can_be_proved_exported_and_rebuilt() {
    let cluster = builder().followers(1).arguments(&["--registry-reserved", "admin"]).init();
    let (node, url) = (cluster.node(0), cluster.rpc(0).url());
    node.start();
    node.wait_ready();
    let rivals = json!([[base64(b"sky=blue"), base64(b"sky=grey")], true]);
    let outcomes = node.rpc().call("fhs_sendTransactions", rivals);
    assert!(outcomes[0]["status"] == "committed" && outcomes[1]["status"] != "committed");
    for (claim, cause) in [("sky=red", "is taken"), ("admin=me", "is taken"), ("sky", "malformed")]
    {
        let send = cluster.fhs().command(&["tx", "send", "--raw", "--rpc", &url]);
        assert_eq!(cluster.fhs().finish(send, claim.as_bytes(), PATIENCE).fails_with(cause), 3);
    }
    let query = format!("query state sky --raw --verify --genesis genesis.json --rpc {url}");
    assert_eq!(run(&cluster, &query).ok(), "blue");
    let bench = run(&cluster, &format!("bench --rate 50 --seconds 1 --json --rpc {url}")).json();
    assert_eq!(bench["committed"], 50);
    assert!(!run(&cluster, "doctor --home node0").stdout.contains("no application"));

    node.stop();
    let root = |line| run(&cluster, line).json()["state_root"].take();
    let before = root("db verify --home node0 --json");
    assert!(before.is_string());
    assert_eq!(root("db rebuild --home node0 --json"), before);
    run(&cluster, "db export --home node0 --out blocks").ok();
    run(&cluster, "db import blocks --home node1").ok();
    assert_eq!(root("db verify --home node1 --json"), before);
}

#[tokio::test]
async fn its_own_methods_and_subscriptions_are_served_like_the_others() {
    let cluster = builder().start();
    let rpc = cluster.rpc(0);
    rpc.commit(&Transaction::new("sky=blue"));
    assert_eq!(rpc.call("registry_lookUp", json!(["sky"])), "blue");
    assert_eq!(rpc.call("registry_lookUp", json!(["sea"])), json!(null));
    assert_eq!(rpc.refusal("registry_lookUp", json!([7]))["code"], -32602);
    let calls = "fhs_rpc_request_duration_seconds_count";
    assert_eq!(cluster.node(0).metrics().labelled(calls, &[("method", "registry_lookUp")]), 3.0);
    assert!(rpc.call("rpc.discover", json!([])).to_string().contains("registry_lookUp"));

    let client = Client::new(&rpc.url()).unwrap();
    let mut claims = client.subscribe::<String>("registry_subscribe", &[0]).await.unwrap();
    assert_eq!(claims.next().await.unwrap().unwrap(), "sky=blue");
    rpc.commit(&Transaction::new("sea=green"));
    assert_eq!(claims.next().await.unwrap().unwrap(), "sea=green");
    assert_eq!(rpc.refusal("registry_subscribe", json!([]))["data"]["name"], "unsupported");
}

#[test]
fn settings_and_flags_that_do_not_fit_are_refused() {
    let cluster = builder().arguments(&["--registry-reserved", "admin"]).init();
    fs::write(cluster.dir().join("bad.json"), r#"{"reserved": 1}"#).unwrap();
    run(&cluster, "devnet --init-only --dir .").ok();
    run(&cluster, "devnet --init-only --dir . --registry-reserved admin").ok();
    let new = "genesis new --chain-id names --validator node0/validator.json --out new.json";
    for (line, cause) in [
        ("devnet --init-only --dir . --registry-reserved root", "was made with another setting"),
        ("devnet --init-only --dir new --settings bad.json", "`reserved` must be a name"),
        (&format!("{new} --settings bad.json"), "`reserved` must be a name"),
        (&format!("{new} --app log --registry-reserved a"), "needs --app registry"),
        ("devnet --dir new --app log", "registry has no application \"log\", only registry"),
    ] {
        run(&cluster, line).fails_with(cause);
    }
    assert!(!cluster.dir().join("new").exists() && !cluster.dir().join("new.json").exists());
    assert_eq!(run(&cluster, &format!("{new} --json")).json()["application"], "registry");
}

#[test]
fn the_tutorial_shows_this_application() {
    let tutorial = include_str!("../../../docs/tutorial.md");
    assert!(tutorial.contains(include_str!("../src/application.rs")));
}
