//! `fhs devnet` and its child processes.

use std::fs::{self, File};
use std::net::TcpListener;
use std::path::Path;
use std::process::Child;

use fhs_testkit::{Fhs, Ports, Rpc, Signal, Value, wait_for, wait_until};
use rustix::process::{Pid, kill_process};

use crate::{scratch, words};

/// Starts a devnet, and gives its summary once it is up.
fn start(fhs: &Fhs, directory: &Path, flags: &str) -> (Child, Value) {
    let [summary, notes] = ["summary", "notes"].map(|name| directory.join(name));
    let mut command = fhs.command(&words(&format!("devnet --json {flags}")));
    command.stdout(File::create(&summary).unwrap()).stderr(File::create(&notes).unwrap());
    let child = fhs.reaper().spawn(&mut command).unwrap();
    let summary: Value =
        wait_for("the devnet's summary", || serde_json::from_slice(&fs::read(&summary).ok()?).ok());
    assert!(summary["error"].is_null(), "{summary}");
    (child, summary)
}

fn process_ids(summary: &Value) -> Vec<Pid> {
    let nodes = summary["nodes"].as_array().unwrap().iter();
    nodes.map(|node| Pid::from_raw(node["pid"].as_i64().unwrap() as i32).unwrap()).collect()
}

/// An orphan stays a zombie where nothing reaps it, as in some containers.
fn has_ended(pid: &Pid) -> bool {
    let status = fs::read_to_string(format!("/proc/{}/status", pid.as_raw_nonzero()));
    status.map_or(true, |status| status.contains("zombie") && status.contains("Threads:\t1\n"))
}

#[test]
fn a_devnet_outlives_a_node_resumes_and_leaves_no_child() {
    let (ports, (directory, fhs)) = (Ports::reserve(50), scratch());
    let flags = format!("--base-port {} --param timeout_ms=300 --demo", ports.base());
    let (mut devnet, first) = start(&fhs, directory.path(), &flags);
    assert_eq!(first["demo"]["status"], "committed");

    let nodes = process_ids(&first);
    kill_process(nodes[3], Signal::KILL).unwrap();
    let notes = || fs::read_to_string(directory.path().join("notes")).unwrap();
    wait_until("the devnet to notice", || notes().contains("fhs run --home devnet/node3"));
    let url = Rpc::new(ports.address(11)).url();
    fhs.run(&words(&format!("tx put --key devnet/accounts/dev9.key a b --rpc {url}"))).ok();
    let height = Rpc::new(ports.address(11)).height();

    kill_process(Pid::from_child(&devnet), Signal::INT).unwrap();
    assert!(devnet.wait().unwrap().success(), "{}", notes());
    assert!(nodes.iter().all(has_ended));

    let (mut devnet, second) = start(&fhs, directory.path(), "--followers 1");
    assert_eq!(second["genesis_hash"], first["genesis_hash"]);
    let follower = Rpc::new(ports.address(41));
    wait_until("the new follower to catch up", || follower.height() >= height);

    devnet.kill().and_then(|()| devnet.wait()).unwrap();
    wait_until("the orphans to stop", || process_ids(&second).iter().all(has_ended));
}

#[test]
fn init_only_writes_the_layout_that_scripts_rely_on() {
    let (directory, fhs) = scratch();
    let line = "devnet --init-only --validators 2 --followers 1 --base-port 9000 --dir d --json";
    let summary = fhs.run(&words(line)).json();
    assert_eq!(summary["nodes"][2]["peer"], "127.0.0.1:9020");
    assert_eq!(summary["nodes"][2]["rpc"], "http://127.0.0.1:9021");
    assert_eq!(summary["nodes"][2]["metrics"], "http://127.0.0.1:9022");
    let in_home = ["config.toml", "genesis.json", "validator.json", "keys", "data"];
    let paths = in_home.map(|name| format!("d/node2/{name}"));
    for path in paths.iter().map(String::as_str).chain(["d/accounts/dev9.key"]) {
        assert!(directory.path().join(path).exists(), "{path}");
    }
    let targets = fs::read_to_string(directory.path().join("d/monitoring/targets.json")).unwrap();
    assert!(targets.contains("127.0.0.1:9022"), "{targets}");
    let genesis = fhs.run(&words("genesis check d/genesis.json --json")).json();
    assert_eq!(genesis["genesis_hash"], summary["genesis_hash"]);
    assert_eq!(genesis["supply"], "10000000000000000000");

    assert_eq!(fhs.run(&words(line)).json(), summary);
    for flag in ["--validators 3", "--app log", "--protocol basic", "--param flat_fee=1"] {
        let output = fhs.run(&words(&format!("devnet --init-only --dir d {flag}")));
        assert_eq!(output.fails_with(&format!("made with another {}", words(flag)[0])), 2);
    }
}

#[test]
fn a_bad_flag_or_a_busy_port_leaves_nothing_behind() {
    let (ports, (directory, fhs)) = (Ports::reserve(40), scratch());
    let _taken = TcpListener::bind(ports.address(21)).unwrap();
    let busy = format!("node2 cannot listen on {} (rpc.listen)", ports.address(21));
    for (flags, cause) in [
        (&format!("--base-port {}", ports.base())[..], &busy[..]),
        ("--init-only --base-port 65520", "leaves no ports for node2"),
        ("--init-only --param timout_ms=5", "did you mean \"timeout_ms\""),
        ("--init-only --set rpc.lisen=5", "did you mean rpc.listen"),
        ("--app acounts", "no application \"acounts\""),
    ] {
        fhs.run(&words(&format!("devnet {flags}"))).fails_with(cause);
        assert!(!directory.path().join("devnet").exists(), "{flags}");
    }
}

#[test]
fn a_node_that_cannot_start_ends_the_devnet_with_its_reason() {
    let (ports, (directory, fhs)) = (Ports::reserve(20), scratch());
    fhs.run(&words(&format!("devnet --init-only --validators 2 --base-port {}", ports.base())))
        .ok();
    fs::write(directory.path().join("devnet/node1/keys/validator.key"), "").unwrap();
    fhs.run(&["devnet"])
        .fails_with("node1 did not start: devnet/node1/keys/validator.key: the file");
    TcpListener::bind(ports.address(1)).expect("node0 is still running");
}
