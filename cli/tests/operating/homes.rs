//! `fhs init`, `key`, `genesis`, `run` and `doctor`.

use std::fs::{self, Permissions};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;

use fhs_testkit::{Cluster, Node, Output, PATIENCE, Ports, Rpc, Signal, Value, wait_until};

use crate::{FHS, scratch, words};

#[test]
fn nothing_is_ever_overwritten() {
    let (directory, fhs) = scratch();
    for (line, file) in [
        ("key new --out a.key", "a.key"),
        ("init --home north", "north/keys/network.key"),
        ("genesis new --chain-id c --validator north/validator.json", "genesis.json"),
    ] {
        fhs.run(&words(line)).ok();
        let before = fs::read(directory.path().join(file)).unwrap();
        assert_eq!(fhs.run(&words(line)).fails_with(&format!("{file} already exists")), 1);
        assert_eq!(fs::read(directory.path().join(file)).unwrap(), before);
    }
    fhs.run(&["init", "--home", "south", "--name", "a b"]).fails_with("a name is 1 to 64");
    assert!(!directory.path().join("south").exists());
}

#[test]
fn genesis_check_counts_the_heaviest_validators_as_the_failures() {
    let (_directory, fhs) = scratch();
    for (name, weight) in [("a", 1), ("b", 1), ("c", 1), ("d", 1), ("e", 2)] {
        fhs.run(&words(&format!("init --home {name} --weight {weight}"))).ok();
    }
    let new = |names: &str| {
        let files: String = names.chars().map(|name| format!(" {name}/validator.json")).collect();
        fhs.run(&words(&format!("genesis new --chain-id c --out {names}.json --validator {files}")))
    };
    for (names, failures) in [("abc", 0), ("abcd", 1), ("abcde", 0)] {
        new(names).ok();
        let check = fhs.run(&words(&format!("genesis check {names}.json --json"))).json();
        assert_eq!(check["tolerated_failures"], failures, "{names}");
    }
    assert!(fhs.run(&words("genesis check abcde.json")).ok().contains("stops without e\n"));
    new("aba").fails_with("a/validator.json: validator \"a\": duplicate name");
}

#[test]
fn exit_codes_and_json_errors_tell_failures_apart() {
    let (ports, (_directory, fhs)) = (Ports::reserve(1), scratch());
    let silent = format!("validators propose --remove a --out b --rpc {}", ports.address(0));
    for (line, code, kind) in [
        ("genesis check nothing.json", 1, "error"),
        ("init --home a --address nowhere", 2, "usage"),
        ("key new --output a", 2, "usage"),
        (&silent, 5, "unreachable"),
    ] {
        let output = fhs.run(&words(&format!("{line} --json")));
        let value: Value = serde_json::from_str(&output.stdout).unwrap();
        assert_eq!(
            (output.fails_with("error: "), value["error"]["kind"].as_str()),
            (code, Some(kind))
        );
    }
}

#[test]
fn a_node_runs_on_encrypted_keys_and_logs_no_secret() {
    let (ports, (directory, fhs)) = (Ports::reserve(3), scratch());
    fs::write(directory.path().join("phrase"), "open sesame\r\n").unwrap();
    let (phrase, address) = ("--passphrase-file phrase", ports.address(0));
    fhs.run(&words(&format!("init --home solo --address {address} {phrase}"))).ok();
    let made = fhs.run(&words(&format!("key new --out a.key --encrypt {phrase} --json"))).json();
    assert_eq!(fhs.run(&words("key show a.key --json")).json()["address"], made["address"]);
    fhs.run(&words(&format!("run --home solo {phrase}"))).fails_with("copy the chain's genesis");
    let account = format!("--account {}=5", made["address"].as_str().unwrap());
    let new = "genesis new --chain-id c --validator solo/validator.json --out solo/genesis.json";
    fhs.run(&words(&format!("{new} {account}"))).ok();

    fhs.run(&words("run --home solo")).fails_with("give --passphrase-file or set FHS_PASSPHRASE");
    fhs.run(&words("run --home solo --passphrase-file a.key")).fails_with("wrong passphrase");
    let node = Node::new(fhs.clone(), directory.path().join("solo"), address);
    node.set_env("FHS_PASSPHRASE", "open sesame");
    node.set_env("FHS_LOG_LEVEL", "debug");
    node.start();
    fhs.run(&words(&format!("tx put --key a.key k v {phrase} --rpc {}", node.rpc().url()))).ok();
    node.wait_ready();
    assert!(fhs.run(&words("doctor --home solo")).ok().contains("running and ready"));
    fhs.run(&words("doctor --home solo --passphrase-file a.key")).fails_with("wrong passphrase");
    node.signal(Signal::INT);
    assert!(node.wait_exit().success());
    assert!(!node.log().contains("sesame"));
}

#[test]
fn flags_override_the_environment_which_overrides_the_file() {
    let (ports, (directory, fhs)) = (Ports::reserve(10), scratch());
    fhs.run(&words(&format!("devnet --init-only --validators 1 --base-port {}", ports.base())))
        .ok();
    let line =
        format!("run --home devnet/node0 --log-format json --rpc-listen {}", ports.address(5));
    let (mut command, log) = (fhs.command(&words(&line)), directory.path().join("log"));
    command.env("FHS_RPC_LISTEN", ports.address(4).to_string());
    command.env("FHS_METRICS_LISTEN", ports.address(6).to_string());
    command.stderr(fs::File::create(&log).unwrap());
    let mut node = fhs.reaper().spawn(&mut command).unwrap();
    wait_until("the node", || {
        Rpc::new(ports.address(5)).try_call("fhs_status", Value::Null).is_ok()
    });
    let is_taken = |&offset: &usize| TcpListener::bind(ports.address(offset)).is_err();
    assert_eq!((0..10).filter(is_taken).collect::<Vec<_>>(), [0, 5, 6]);

    node.kill().and_then(|()| node.wait()).unwrap();
    let log = fs::read_to_string(log).unwrap();
    assert!(log.contains("starting fhs"), "{log}");
    for line in log.lines() {
        assert!(serde_json::from_str::<Value>(line).unwrap()["level"].is_string(), "{line}");
    }
}

/// Each finding that is not `ok`, as `verdict check: detail`.
fn complaints(output: &Output) -> Vec<String> {
    let report: Value = serde_json::from_str(&output.stdout).unwrap();
    assert_eq!(report["healthy"], output.status.success(), "{output}");
    let findings = report["findings"].as_array().unwrap().iter();
    // The machine that runs the tests may be short of space or files.
    let is_ours =
        |it: &&Value| it["verdict"] != "ok" && it["check"] != "disk" && it["check"] != "limits";
    let describe = |it: &Value| {
        assert!(it["fix"].is_string(), "{it}");
        format!("{} {}: {}", it["verdict"], it["check"], it["detail"]).replace('"', "")
    };
    findings.filter(is_ours).map(describe).collect()
}

#[track_caller]
fn assert_complains(output: &Output, expected: &[&str]) {
    let found = complaints(output);
    for start in expected {
        assert!(found.iter().any(|it| it.starts_with(start)), "{start}: {found:#?}");
    }
}

#[test]
fn the_doctor_names_each_fault_and_passes_a_healthy_node() {
    let cluster = Cluster::builder(FHS).validators(2).start();
    let line = words("doctor --home node0 --json");
    let (doctor, home) = (|| cluster.run(&line), cluster.node(0).home());
    let healthy = complaints(&doctor());
    // On a very busy machine, a slow greeting looks like a second of skew.
    assert!(healthy.iter().all(|it| it.starts_with("warning clock")), "{healthy:#?}");

    cluster.node(0).stop();
    let mut skewed = std::process::Command::new("faketime");
    skewed.args(["-f", "+5m", FHS]).args(&line).current_dir(cluster.dir());
    skewed.env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    assert_complains(&cluster.fhs().finish(skewed, b"", PATIENCE), &["problem clock"]);

    let _taken = TcpListener::bind(cluster.node(0).monitoring_address()).unwrap();
    fs::set_permissions(home.join("keys/network.key"), Permissions::from_mode(0o644)).unwrap();
    fs::remove_file(home.join("keys/validator.key")).unwrap();
    let genesis = fs::read_to_string(home.join("genesis.json")).unwrap();
    fs::write(home.join("genesis.json"), genesis.replace("\"devnet\"", "\"other\"")).unwrap();
    let other_chain =
        format!("problem peers: node1 at {} has genesis", cluster.node(1).peer_address());
    let lacks_key = "problem role: this home lacks the validator key of node0";
    let faults = ["problem keys: other users", "problem ports", lacks_key, &other_chain];
    assert_complains(&doctor(), &faults);

    cluster.node(1).stop();
    assert_complains(&doctor(), &["warning peers: node1 does not answer", "warning quorum"]);
    cluster.node(0).configure("rpc.lisen", "x");
    assert_complains(&doctor(), &["problem config: node0/config.toml: line"]);
}
