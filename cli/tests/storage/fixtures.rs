//! Homes that a released version wrote, which every later version must open whole.
//!
//! Each has its config, genesis, keys, mark and database as a `kill -9` left them, with the answers
//! that the node gave. A change of format adds a directory beside `v1`, and never rewrites one.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use fhs_genesis::{AccountKey, Genesis};
use fhs_testkit::{Cluster, Fhs, Node, Ports, Value, Wallet, base64, json, wait_until};
use tempfile::TempDir;

use crate::{SILENCE, cluster, db};

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures")
}

/// Leaves out what RocksDB writes afresh, and makes files private again, which git does not.
fn copy(from: &Path, to: &Path) {
    let name = from.file_name().unwrap().to_string_lossy();
    if from.is_dir() {
        fs::create_dir_all(to).unwrap();
        for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
            copy(&entry.path(), &to.join(entry.file_name()));
        }
    } else if from.is_file() && !["LOG", "LOCK", "OPTIONS"].iter().any(|it| name.starts_with(it)) {
        fs::copy(from, to).unwrap();
        fs::set_permissions(to, Permissions::from_mode(0o600)).unwrap();
    }
}

/// Whether `found` holds all of `expected`. Later versions may add fields.
fn covers(found: &Value, expected: &Value) -> bool {
    match (found, expected) {
        (_, Value::Object(fields)) => fields.iter().all(|(name, it)| covers(&found[name], it)),
        (Value::Array(found), Value::Array(expected)) => {
            found.len() == expected.len() && found.iter().zip(expected).all(|(a, b)| covers(a, b))
        }
        _ => found == expected,
    }
}

fn open_whole(fixture: &Path) {
    let directory = TempDir::new().unwrap();
    let root = directory.path();
    copy(fixture, root);
    let fhs = Fhs::new(env!("CARGO_BIN_EXE_fhs"), root);
    let run = |line: &str| fhs.run(&Vec::from_iter(line.split(' '))).json();
    let expected: Value =
        serde_json::from_slice(&fs::read(root.join("expected.json")).unwrap()).unwrap();
    let verified = run("db verify --home home --json");
    assert!(covers(&verified, &expected["verified"]), "{verified}");

    // Where all blocks are there, executing them again must give the same state.
    if verified["oldest"] == 0 {
        copy(&fixture.join("home"), &root.join("fresh"));
        assert_eq!(run("db rebuild --home fresh --json")["state_root"], verified["state_root"]);
        fs::remove_dir_all(root.join("fresh/data")).unwrap();
        assert_eq!(run("db import blocks --home fresh --json")["height"], verified["height"]);
    }

    let ports = Ports::reserve(3);
    let node = Node::new(fhs.clone(), root.join("home"), ports.address(0));
    for (offset, table) in ["network", "rpc", "metrics"].into_iter().enumerate() {
        node.configure(&format!("{table}.listen"), ports.address(offset).to_string());
    }
    node.configure("storage.keep_blocks", 1_000_000);
    node.start();
    for call in expected["calls"].as_array().unwrap() {
        let found = node.rpc().call(call["method"].as_str().unwrap(), call["params"].clone());
        assert!(covers(&found, &call["result"]), "{call}\nbut now {found}");
    }

    // The account's key, the validator's key and its safety record all still work.
    let genesis = Genesis::read(root.join("home/genesis.json")).unwrap();
    let wallet =
        Wallet::new(AccountKey::read(root.join("account.key"), None).unwrap(), genesis.hash());
    let nonce =
        if genesis.application == "log" { 0 } else { node.rpc().account(wallet.address()).1 };
    node.rpc().commit(&wallet.transfer_at(nonce, wallet.address(), 77));
    assert!(!node.log().contains(SILENCE));
    node.stop();
}

#[test]
fn every_released_format_opens_whole() {
    let list = |path| fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path());
    let all = Vec::from_iter(list(fixtures()).filter(|path| path.is_dir()).flat_map(list));
    assert!(all.len() >= 2);
    for fixture in all {
        println!("{}", fixture.display());
        open_whole(&fixture);
    }
}

/// Commits a few transactions in each of two epochs, and gives calls whose answers will not change.
fn make_history(cluster: &Cluster, is_log: bool) -> Vec<(&'static str, Value)> {
    let (rpc, wallet) = (cluster.rpc(0), cluster.wallet(0));
    let (address, mut calls) = (wallet.address().to_string(), Vec::new());
    for number in 0..6u8 {
        if number == 3 {
            let words = |line: &'static str| Vec::from_iter(line.split(' '));
            cluster
                .run_at(0, &words("validators propose --param timeout_ms=900 --out change"))
                .ok();
            cluster.run(&words("validators approve change --home node0")).ok();
            cluster.run_at(0, &words("validators submit change")).ok();
        }
        let transaction = match number % 2 {
            0 => wallet.transfer(cluster.wallet(1).address(), 1000),
            _ => wallet.put(b"key", &vec![number; 900 * usize::from(number) - 890]),
        };
        let height = rpc.commit(&transaction);
        calls.push(("fhs_getTransaction", json!([transaction.hash()])));
        if !is_log {
            calls.push(("fhs_getBlock", json!([height])));
            calls.push(("fhs_getRecord", json!([address, base64(b"key"), height])));
        }
    }
    if is_log {
        wait_until("pruning", || {
            cluster.commit(0);
            rpc.try_call("fhs_getBlock", json!([1])).is_err()
        });
    } else {
        calls.push(("fhs_getAccountHistory", json!([address])));
    }
    calls.extend([0, 1].map(|epoch| ("fhs_getValidators", json!([epoch]))));
    calls
}

#[test]
#[ignore = "writes the fixtures of a new format version"]
fn write_the_fixtures() {
    let version = fixtures().join(format!("v{}", fhs_ledger::store::FORMAT_VERSION));
    assert!(!version.exists(), "{} must never change", version.display());
    for application in ["accounts", "log"] {
        let (builder, is_log) = (cluster(1).app(application), application == "log");
        let cluster = match is_log {
            true => builder.configure("storage.keep_blocks", 6).start(),
            false => builder.param("flat_fee", 3).start(),
        };
        let answer = |(method, params): (&str, Value)| {
            let result = cluster.rpc(0).call(method, params.clone());
            json!({ "method": method, "params": params, "result": result })
        };
        let calls = Vec::from_iter(make_history(&cluster, is_log).into_iter().map(answer));
        cluster.node(0).kill();

        let fixture = version.join(application);
        copy(cluster.node(0).home(), &fixture.join("home"));
        copy(&cluster.dir().join("accounts/dev0.key"), &fixture.join("account.key"));
        if !is_log {
            db(&cluster, "export --home node0 --out blocks").json();
            copy(&cluster.dir().join("blocks"), &fixture.join("blocks"));
        }
        let expected =
            json!({ "verified": db(&cluster, "verify --home node0").json(), "calls": calls });
        fs::write(fixture.join("expected.json"), format!("{expected:#}\n")).unwrap();
    }
}
