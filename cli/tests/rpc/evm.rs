//! An `evm` chain: under Ethereum's own libraries, whose tests are in `../evm`, and under `fhs`.

use std::fs;
use std::process::Command;

use fhs_consensus::Transaction;
use fhs_testkit::{Builder, Cluster, PATIENCE, Rpc, Value, json, seed, wait_until};

use crate::{cluster, single};

/// Takes a payment, stores the hash of the block 12 before under 0, and logs the payer.
const CONTRACT: &str = "0x00000000000000000000000000000000000c0de0";
const CODE: &str = "0x600c4303405f5533345f5fa2";

fn priced(builder: Builder) -> Builder {
    builder.app("evm").arguments(&["--evm-gas-price", "7"])
}

/// Runs a file of JavaScript tests against the cluster.
fn node_test(cluster: &Cluster, file: &str) {
    let urls = Vec::from_iter(cluster.nodes().iter().map(|node| node.rpc().url()));
    let chain = json!({ "urls": urls, "dir": cluster.dir(), "seed": seed() % (1 << 32) });
    let mut node = Command::new("node");
    node.arg(format!("{}/tests/{file}.test.js", env!("CARGO_MANIFEST_DIR")));
    node.env("CHAIN", chain.to_string());
    println!("{}", cluster.fhs().finish(node, b"", 5 * PATIENCE).ok());
}

#[test]
fn ethers_and_viem_use_a_token_on_four_nodes() {
    let cluster = cluster().app("evm").init();
    // Nodes agree whatever their number of threads.
    (0..4).for_each(|index| {
        cluster.node(index).set_env("RAYON_NUM_THREADS", &(1 + 2 * index).to_string())
    });
    cluster.start_all();
    node_test(&cluster, "evm/libraries");
    cluster.assert_one_chain();
}

#[test]
fn the_methods_keep_their_errors_and_bounds() {
    node_test(&priced(single()).followers(1).start(), "evm/methods");
}

#[test]
fn random_transactions_do_what_they_do_on_anvil() {
    let hardfork = std::env::var("HARDFORK").unwrap_or("osaka".into());
    let cluster = priced(single()).arguments(&["--evm-hardfork", &hardfork]).start();
    node_test(&cluster, "evm/differential");
}

#[test]
fn the_explorer_shows_transactions_logs_and_accounts() {
    let cluster = with_contract(single());
    cluster.start_all();
    pay_contract(&cluster, 0);
    node_test(&cluster, "explorer/evm");
}

fn with_contract(builder: Builder) -> Cluster {
    let (file, alloc) =
        (tempfile::NamedTempFile::new().unwrap(), json!({ CONTRACT: { "code": CODE } }));
    let genesis = json!({ "config": { "chainId": 2018, "cancunTime": 0 }, "alloc": alloc });
    fs::write(&file, genesis.to_string()).unwrap();
    builder.app("evm").arguments(&["--evm-genesis", file.path().to_str().unwrap()]).init()
}

fn raw(transaction: &Transaction) -> Value {
    json!([const_hex::encode_prefixed(transaction.bytes())])
}

/// Gives the Ethereum receipt.
fn pay_contract(cluster: &Cluster, node: usize) -> Value {
    let payment = cluster.wallet(0).call(|call| call.to = CONTRACT.parse().ok());
    let (rpc, height) = (cluster.rpc(node), cluster.rpc(node).commit(&payment));
    rpc.call("eth_getBlockReceipts", json!([height]))[0].take()
}

fn number(quantity: &Value) -> u64 {
    u64::from_str_radix(&quantity.as_str().unwrap()[2..], 16).unwrap()
}

fn run(cluster: &Cluster, words: &str) -> fhs_testkit::Output {
    cluster.run(&Vec::from_iter(words.split(' ')))
}

#[test]
fn receipts_and_state_are_proved_and_survive_every_way_of_copying() {
    let cluster = with_contract(single().followers(2));
    let summary = run(&cluster, "genesis check genesis.json");
    assert!(
        summary.ok().contains(&format!("11, holding {} wei; 1 with", 10u128.pow(25))),
        "{summary}"
    );
    cluster.node(0).start();
    let (receipt, url) = (pay_contract(&cluster, 0), cluster.rpc(0).url());
    let hash = receipt["transactionHash"].as_str().unwrap();
    let verify = |question: &str| {
        run(
            &cluster,
            &format!("query {question} --verify --genesis genesis.json --json --rpc {url}"),
        )
        .json()
    };
    let proved = verify(&format!("tx {hash} --save-proof receipt.proof"));
    assert_eq!(proved["output"]["gas_used"], number(&receipt["gasUsed"]));
    assert_eq!(proved["output"]["logs"][0]["topics"], receipt["logs"][0]["topics"]);
    let shown = run(&cluster, "proof check receipt.proof --genesis genesis.json");
    assert!(shown.ok().contains(receipt["logs"][0]["topics"][1].as_str().unwrap()), "{shown}");
    let checked = run(&cluster, "proof check receipt.proof --genesis genesis.json --json").json();
    assert_eq!(checked["output"], proved["output"]);
    let sender = &receipt["from"].as_str().unwrap()[2..];
    assert_eq!(verify(&format!("state --encoding hex 61{sender}"))["meaning"]["nonce"], 1);

    for command in [
        "verify --home node0",
        "backup --home node0 --out backup",
        "export --home node0 --out blocks",
        "restore backup --home node1",
        "import blocks --home node2",
        "rebuild --home node2",
        "verify --home node2",
    ] {
        run(&cluster, &format!("db {command}")).ok();
    }
    cluster.node(0).kill();
    cluster.start_all();
    for node in cluster.nodes() {
        assert_eq!(node.rpc().call("eth_getTransactionReceipt", json!([hash])), receipt);
    }
}

#[test]
fn a_pruned_chain_says_so_and_a_snapshot_brings_the_block_hashes() {
    let cluster = with_contract(single().followers(1).configure("storage.keep_blocks", 16));
    cluster.node(0).start();
    let (source, joiner) = (cluster.rpc(0), cluster.rpc(1));
    let first = pay_contract(&cluster, 0);
    wait_until("pruning", || {
        cluster.commit(0);
        source.status()["oldest_height"].as_u64() > Some(number(&first["blockNumber"]) + 12)
    });
    assert_eq!(
        source.call("eth_getTransactionReceipt", json!([first["transactionHash"]])),
        json!(null)
    );
    let logs = json!([{ "address": CONTRACT, "fromBlock": "0x0" }]);
    assert_eq!(source.refusal("eth_getLogs", logs)["code"], 4444);
    assert_eq!(source.refusal("eth_getBalance", json!([CONTRACT, "0x1"]))["code"], 4444);

    cluster.node(1).spawn();
    cluster.node(1).wait_log("restored a snapshot");
    cluster.node(1).wait_ready();
    let height = number(&pay_contract(&cluster, 1)["blockNumber"]);
    let stored = joiner.call("eth_getStorageAt", json!([CONTRACT, "0x0", height]));
    assert_eq!(stored, source.call("eth_getBlockByNumber", json!([height - 12]))["hash"]);
    cluster.assert_one_chain();
}

/// A follower first learns the sender of nonce 0 when it executes the block.
#[test]
fn a_nonce_gap_that_is_filled_through_another_node_lets_the_rest_go_on() {
    let cluster = single().app("evm").followers(1).start();
    let [first, second] =
        [1, 2].map(|wei| cluster.wallet(0).transfer(cluster.wallet(1).address(), wei));
    let hash = cluster.rpc(1).call("eth_sendRawTransaction", raw(&second));
    cluster.rpc(0).commit(&first);
    let receipt = || cluster.rpc(1).call("eth_getTransactionReceipt", json!([hash]));
    wait_until("the second payment", || receipt()["status"] == "0x1");
}

#[test]
fn a_block_with_too_many_logs_is_read_one_receipt_at_a_time() {
    let cluster = single().app("evm").arguments(&["--evm-block-gas-limit", "60000000"]).start();
    // Creation code that logs 51,000 times.
    let code = const_hex::decode("61c7385b5f5fa0600190038060035700").unwrap();
    let flood = |_| {
        cluster.wallet(0).call(|call| (call.input, call.gas) = (code.clone().into(), 25_000_000))
    };
    let (rpc, [first, second]) = (cluster.rpc(0), [0, 1].map(flood));
    let hash = rpc.call("eth_sendRawTransaction", raw(&second));
    let height = rpc.commit(&first);
    let receipt = rpc.call("eth_getTransactionReceipt", json!([hash]));
    assert_eq!(receipt["logs"][0]["logIndex"], "0xc738");
    for (method, params) in [
        ("eth_getBlockReceipts", json!([height])),
        ("eth_getLogs", json!([{ "fromBlock": height, "toBlock": height }])),
    ] {
        let error = rpc.refusal(method, params);
        assert!(error["message"].as_str().unwrap().contains("over 100000 logs"), "{error}");
    }
}

fn refusal(rpc: Rpc, transaction: &Transaction) -> String {
    rpc.refusal("eth_sendRawTransaction", raw(transaction))["message"].as_str().unwrap().into()
}

#[test]
fn a_quorum_changes_who_may_send() {
    let cluster = cluster().app("evm").arguments(&["--evm-senders", CONTRACT]).start();
    let (rpc, url) = (cluster.rpc(0), cluster.rpc(0).url());
    let payment = cluster.wallet(0).transfer(cluster.wallet(1).address(), 1);
    assert!(refusal(rpc, &payment).contains("not authorized to send"));

    let sender = const_hex::encode_prefixed(&cluster.wallet(0).address().0[12..]);
    run(
        &cluster,
        &format!("evm propose --add-sender {sender} --restrict-deployers true --rpc {url}"),
    )
    .ok();
    let submit = || run(&cluster, &format!("evm submit evm-change.json --rpc {url}"));
    for (node, missing) in
        [(0, "node0, node1, node2, node3"), (1, "node1, node2, node3"), (3, "node2, node3")]
    {
        assert_eq!(submit().fails_with(&format!("missing: {missing}")), 3);
        run(&cluster, &format!("evm approve evm-change.json --home node{node}")).ok();
    }
    assert_eq!(submit().ok(), submit().ok(), "submitting again changes nothing");
    let rules = run(&cluster, &format!("evm rules --json --rpc {url}")).json();
    assert_eq!(
        (&rules["changes"], rules["senders"]["list"].as_array().unwrap().len()),
        (&json!(1), 2)
    );
    rpc.commit(&payment);
    assert!(refusal(rpc, &cluster.wallet(0).call(|_| {})).contains("not authorized to deploy"));
}

#[test]
fn bench_moves_a_token() {
    let cluster = priced(single()).start();
    let url = cluster.rpc(0).url();
    let report =
        run(&cluster, &format!("bench --rate 50 --seconds 1 --accounts 10 --json --rpc {url}"))
            .json();
    assert_eq!((&report["committed"], &report["failed"]), (&report["accepted"], &json!(0)));
    let logs = cluster.rpc(0).call("eth_getLogs", json!([{ "fromBlock": "0x0" }]));
    // One mints the token, and one funds each account.
    assert_eq!(logs.as_array().unwrap().len() as u64, 11 + report["committed"].as_u64().unwrap());
}
