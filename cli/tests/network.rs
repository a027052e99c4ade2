//! Nodes find each other, keep each other, and get proposals to those who lack a direct link.
#![allow(clippy::unwrap_used)]

use std::collections::{BTreeMap, BTreeSet};

use fhs_consensus::Signers;
use fhs_genesis::Genesis;
use fhs_testkit::hostile::{Hostile, Status, Traitor};
use fhs_testkit::{Builder, Cluster, Node, json, wait_until};

fn builder() -> Builder {
    Cluster::builder(env!("CARGO_BIN_EXE_fhs")).app("log")
}

fn entry(node: &Node) -> String {
    format!("{}@{}", node.key(), node.peer_address())
}

fn wait_peers(node: &Node, count: usize) {
    wait_until(&format!("{} to have {count} peers", node.name()), || {
        node.rpc().status()["peers"] == json!(count)
    });
}

fn received(node: &Node, channel: &str) -> f64 {
    node.metrics().labelled("fhs_network_received_bytes_total", &[("channel", channel)])
}

#[test]
fn another_genesis_fails_the_handshake_and_both_logs_name_both_hashes() {
    let cluster = builder().init();
    let path = cluster.node(3).home().join("genesis.json");
    let mut other = Genesis::read(&path).unwrap();
    other.time_us += 1_000_000;
    std::fs::remove_file(&path).unwrap();
    other.write(&path).unwrap();
    cluster.nodes().iter().for_each(Node::start);
    for index in [0, 3] {
        let line = cluster.node(index).wait_log("handshake failed");
        for hash in [cluster.genesis().hash(), other.hash()] {
            assert!(line.contains(&hash.to_string()), "{line}");
        }
    }
    cluster.commit(0);
    let status = cluster.rpc(3).status();
    assert_eq!((&status["peers"], &status["height"]), (&json!(0), &json!(0)));
}

#[test]
fn a_peer_that_dies_or_freezes_is_dropped_and_redialled_by_name() {
    let cluster = builder().validators(2).init();
    let (dialer, target) = (cluster.node(0), cluster.node(1));
    let name = format!("localhost:{}", target.peer_address().port());
    dialer.configure("network.addresses", BTreeMap::from([("node1", name)]));
    target.configure("network.dial_validators", false);
    dialer.start();
    wait_until("failed dials", || dialer.metrics().get("fhs_network_dial_failures_total") > 2.0);
    target.start();
    cluster.commit(0);

    target.kill();
    wait_peers(dialer, 0);
    target.start();
    cluster.commit(0);

    target.freeze();
    assert!(dialer.wait_log("it has gone silent").contains("node1"));
    wait_peers(dialer, 0);
    target.thaw();
    cluster.commit(1);
    cluster.assert_one_chain();
}

#[test]
fn a_validator_is_not_counted_on_until_it_has_started() {
    let cluster = builder().validators(2).init();
    let (node, other) = (cluster.node(1), Traitor::new(&cluster, 0).peer);
    node.start();
    let voting = Status { links: Signers(vec![0b11]), ..Status::default() };
    other.claim(Status { is_starting: true, ..voting.clone() });
    other.connect(node);
    wait_peers(node, 1);
    assert_eq!(node.metrics().get("fhs_reachable_weight"), 1.0);
    assert_eq!(other.proposals(), []);

    other.claim(voting);
    wait_until("the first block, which needs a quorum", || !other.proposals().is_empty());
    assert_eq!(node.metrics().get("fhs_reachable_weight"), 2.0);
}

#[test]
fn a_port_that_another_node_has_is_an_error() {
    let cluster = builder().validators(2).init();
    let address = cluster.node(0).peer_address().to_string();
    cluster.node(0).start();
    cluster.node(1).configure("network.listen", &address);
    cluster.node(1).spawn();
    assert!(!cluster.node(1).wait_exit().success());
    assert!(cluster.node(1).wait_log(&address).contains("in use"));
}

#[test]
fn a_closed_node_lets_in_only_those_it_lists() {
    let cluster = builder().validators(1).followers(2).configure("network.open", false).init();
    let [validator, listed, unlisted] = cluster.nodes() else { panic!() };
    validator.configure("network.allow", [listed.key()]);
    cluster.nodes().iter().for_each(Node::start);
    listed.wait_height(cluster.commit(1));
    assert!(validator.wait_log("network.allow").contains(&unlisted.key().to_string()));
    assert_eq!(unlisted.rpc().height(), 0);
    wait_peers(validator, 1);
}

#[test]
fn followers_verify_and_forward_even_through_another_follower() {
    let cluster = builder().followers(2).init();
    let (near, far) = (cluster.node(4), cluster.node(5));
    far.configure("network.dial_validators", false);
    far.configure("network.peers", [entry(near)]);
    cluster.nodes().iter().for_each(Node::start);
    wait_peers(near, 5);
    wait_peers(far, 1);

    let load = cluster.load(&[4, 5], 50);
    far.wait_height(30);
    let accepted = load.stop();
    cluster.rpc(0).wait_committed(&accepted);
    far.rpc().wait_committed(&accepted);
    assert!(received(far, "proposals") > 0.0, "proposals are relayed, not just synced");
    // On an idle chain, no later proposal tells it of the last commit.
    far.wait_height(cluster.commit(0));
    cluster.assert_one_chain();
}

#[test]
fn two_validators_with_no_link_get_each_others_proposals_from_the_rest() {
    let cluster = builder().param("suspend_after_misses", 1_000_000).init();
    // Each of the two dials itself in place of the other.
    for (from, to) in [(0, "node1"), (1, "node0")] {
        let own = cluster.node(from).peer_address().to_string();
        cluster.node(from).configure("network.addresses", BTreeMap::from([(to, own)]));
    }
    cluster.nodes().iter().for_each(Node::start);
    cluster.nodes().iter().zip([2, 2, 3, 3]).for_each(|(node, count)| wait_peers(node, count));
    let load = cluster.load(&[2, 3], 50);
    cluster.node(0).wait_height(100);
    cluster.rpc(1).wait_committed(&load.stop());

    let heights = 1..=cluster.assert_one_chain();
    let theirs = heights.filter(|height| cluster.rpc(0).block(*height)["proposer"] == "node1");
    // With no relay, node 0 would have had to ask for every one of node 1's blocks.
    let (theirs, asked_for) =
        (theirs.count(), cluster.node(0).metrics().get("fhs_sync_blocks_total"));
    assert!(
        asked_for < theirs as f64 / 2.0,
        "it asked for {asked_for} blocks, and node 1 made {theirs}"
    );
}

#[test]
fn a_proposal_is_relayed_only_to_a_peer_that_lacks_a_link_to_its_author() {
    let cluster = builder().start();
    let observer = Hostile::stranger(cluster.genesis().hash());
    observer.claim(Status { links: Signers(vec![0b1011]), ..Status::default() });
    observer.connect(cluster.node(0));
    let _load = cluster.load(&[1], 50);
    let authors = || observer.proposals().into_iter().map(|block| block.header().author);
    wait_until("relayed blocks", || authors().filter(|author| *author == 2).count() >= 5);
    assert_eq!(authors().collect::<BTreeSet<_>>(), [0, 2].into());
}

#[test]
#[ignore = "needs a mount namespace; `make test` runs it where there is one"]
fn a_peer_that_moves_is_found_under_the_same_name() {
    let cluster = builder().validators(2).init();
    let (dialer, mover, hosts) = (cluster.node(0), cluster.node(1), cluster.dir().join("hosts"));
    let port = mover.peer_address().port();
    let move_to = |ip: &str| {
        std::fs::write(&hosts, format!("{ip} mover.test\n")).unwrap();
        mover.configure("network.listen", format!("{ip}:{port}"));
        mover.start();
    };
    mover.configure("network.dial_validators", false);
    move_to("127.0.0.2");
    // The dialer sees this file as /etc/hosts, and asks no name server.
    std::fs::write(cluster.dir().join("nsswitch.conf"), "hosts: files\n").unwrap();
    let script = "mount --bind hosts /etc/hosts && mount --bind nsswitch.conf /etc/nsswitch.conf \
                  && exec \"$@\"";
    dialer.set_wrapper(&["unshare", "-rm", "sh", "-c", script, "sh"]);
    dialer
        .configure("network.addresses", BTreeMap::from([("node1", format!("mover.test:{port}"))]));
    dialer.start();
    cluster.commit(0);

    mover.kill();
    move_to("127.0.0.3");
    cluster.commit(0);
    assert!(dialer.rpc().call("fhs_getPeers", json!([])).to_string().contains("127.0.0.3"));
}
