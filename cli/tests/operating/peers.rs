//! What a node says of its peers, and what it lets them do.

use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, TcpListener, TcpStream};

use fhs_testkit::hostile::Hostile;
use fhs_testkit::{Cluster, Node, Ports, json, wait_until};

use crate::verdicts::assert_unready;
use crate::{FHS, scratch, words};

#[test]
fn status_and_metrics_show_each_peer_s_release() {
    let cluster = Cluster::builder(FHS).validators(2).start();
    // It passes for the first release, which does not tell.
    let (node, old) = (cluster.node(0), Hostile::stranger(cluster.genesis().hash()));
    old.connect(node);
    let version = env!("CARGO_PKG_VERSION");
    let expected = json!({ version: ["node1"], "unknown": [old.key()] });
    wait_until("both releases", || node.rpc().status()["peer_versions"] == expected);
    for (peer, version) in [("node1", version), ("(followers)", "unknown")] {
        let labels = [("peer", peer), ("version", version)];
        assert_eq!(node.metrics().labelled("fhs_peer_version", &labels), 1.0);
    }
    let status = cluster.run_at(0, &words("query status"));
    assert!(status.ok().lines().any(|line| words(line) == ["peers", "on", version, "node1"]));
}

#[test]
fn a_follower_that_may_only_read_says_so_and_the_doctor_points_out_a_way_round_the_token() {
    let cluster = Cluster::builder(FHS).validators(1).followers(1).app("log").init();
    let (validator, follower) = (cluster.node(0), cluster.node(1));
    fs::write(validator.home().join("token"), "a-token-for-the-doctor").unwrap();
    validator.configure("rpc.token_file", "token");
    let warns = || cluster.run(&words("doctor --home node0")).ok().contains("strangers_may_write");
    assert!(warns());
    validator.configure("network.strangers_may_write", false);
    validator.configure("network.allow", [""; 0]);
    assert!(!warns());

    validator.spawn();
    follower.start();
    follower.wait_height(1);
    assert!(assert_unready(&cluster, follower, "read_only").contains("node0"));
    let entry = cluster.transaction();
    follower.rpc().send(&entry).unwrap();

    validator.stop();
    validator.configure("network.allow", [follower.key()]);
    validator.spawn();
    follower.wait_ready();
    follower.rpc().wait_committed(&[entry.hash()]);
}

#[test]
fn a_node_that_is_known_by_a_name_takes_peers_of_both_families() {
    let (ports, (directory, fhs)) = (Ports::reserve(3), scratch());
    let port = ports.base();
    for (home, host, listen) in [
        ("four", "192.0.2.1", "0.0.0.0"),
        ("six", "[2001:db8::1]", "[::]"),
        ("named", "a.test", "[::]"),
    ] {
        fhs.run(&words(&format!("init --home {home} --address {host}:{port}"))).ok();
        let config = fs::read_to_string(directory.path().join(home).join("config.toml")).unwrap();
        assert!(config.contains(&format!("\nlisten = \"{listen}:{port}\"")), "{config}");
    }
    let new = "genesis new --chain-id c --validator named/validator.json --out named/genesis.json";
    fhs.run(&words(new)).ok();
    let node = Node::new(fhs.clone(), directory.path().join("named"), ports.address(0));
    node.start();
    // A machine without IPv6 must still take IPv4.
    let families = [IpAddr::from(Ipv4Addr::LOCALHOST), Ipv6Addr::LOCALHOST.into()];
    for ip in families.into_iter().filter(|ip| TcpListener::bind((*ip, 0)).is_ok()) {
        TcpStream::connect((ip, port)).unwrap();
    }
    fhs.run(&words("doctor --home named")).ok();
}
