//! A node that cannot do its job says so, in `/health`, `health`, `doctor` and `query status` alike.

use std::fs;
use std::process::Command;

use fhs_testkit::{Clock, Cluster, Node, Ports};

use crate::{FHS, words};

/// Waits for `node` to be unready for this reason, and requires every command to agree.
#[track_caller]
pub(crate) fn assert_unready(cluster: &Cluster, node: &Node, code: &str) -> String {
    let message = node.wait_reason(code);
    assert_eq!(node.health().unwrap().0, 503);
    for command in ["health", "doctor"] {
        let output = cluster.run(&[command, "--home", node.name()]);
        assert_eq!(output.fails_with(code), 1);
        assert!(output.stdout.contains("fix: "), "{output}");
    }
    cluster.run(&["health", "--live", "--home", node.name()]).ok();
    let status = cluster.run(&["query", "status", "--rpc", &node.rpc().url()]);
    let is_unready = status.ok().lines().any(|line| words(line) == ["ready", "no"]);
    assert!(is_unready && status.stdout.contains(code), "{status}");
    message
}

fn dial_only(node: &Node, peers: &[&Node]) {
    let peers: Vec<_> =
        peers.iter().map(|it| format!("{}@{}", it.key(), it.peer_address())).collect();
    node.configure("network.dial_validators", false);
    node.configure("network.peers", peers);
}

#[test]
fn a_validator_without_its_key_is_unready_and_nobody_counts_on_it() {
    let cluster = Cluster::builder(FHS).start();
    let (node, witness) = (cluster.node(0), cluster.node(2));
    let (key, aside) = (node.home().join("keys/validator.key"), cluster.dir().join("aside"));
    cluster.run(&words("key rotate --home node0")).ok();
    fs::rename(&key, &aside).unwrap();
    node.wait_reason("key_file_gone");

    node.restart();
    assert_unready(&cluster, node, "no_key");
    let says_why = || witness.wait_reason("validators_away").contains("connected, but cannot vote");
    fhs_testkit::wait_until("node2 to discount node0", says_why);
    assert_eq!(witness.metrics().get("fhs_reachable_weight"), 3.0);

    cluster.node(1).stop();
    assert_unready(&cluster, witness, "no_quorum");
    assert!(!cluster.run(&words("doctor --home node2")).stdout.contains("is within reach"));

    fs::rename(&aside, &key).unwrap();
    cluster.run(&words("health --home node0 --wait 120")).ok();
    cluster.commit(0);
    assert_eq!(cluster.run(&words("health --home node1")).fails_with("does not answer"), 5);
}

#[test]
fn validators_that_meet_only_through_a_follower_are_told_so() {
    let cluster = Cluster::builder(FHS).validators(2).followers(1).init();
    (0..2).for_each(|index| dial_only(cluster.node(index), &[cluster.node(2)]));
    cluster.nodes().iter().for_each(Node::start);
    fhs_testkit::wait_until("the follower to be named", || {
        cluster.node(0).wait_reason("no_quorum").contains("followers do not pass votes on")
    });
    assert_unready(&cluster, cluster.node(0), "no_quorum");
    assert_unready(&cluster, cluster.node(2), "no_quorum");
}

#[test]
fn followers_that_have_only_each_other_are_cut_off() {
    let cluster = Cluster::builder(FHS).validators(1).followers(2).init();
    let [validator, near, far] = [0, 1, 2].map(|index| cluster.node(index));
    dial_only(far, &[near]);
    cluster.nodes().iter().for_each(Node::start);
    far.wait_ready();
    cluster.commit(2);

    validator.stop();
    assert_unready(&cluster, near, "cut_off");
    assert_unready(&cluster, far, "cut_off");
    validator.start();
    far.wait_ready();
}

#[test]
fn the_copy_of_a_running_home_is_told_that_it_is_one() {
    let (ports, cluster) = (Ports::reserve(3), Cluster::builder(FHS).validators(2).start());
    let original = cluster.node(1);
    original.stop();
    let mut copy = Command::new("cp");
    assert!(
        copy.args(["-a", "node1", "copy"]).current_dir(cluster.dir()).status().unwrap().success()
    );
    cluster.start_all();
    cluster.run(&words("doctor --home copy")).fails_with("from another home");

    let copy = Node::new(cluster.fhs().clone(), cluster.dir().join("copy"), ports.address(0));
    for (offset, table) in ["network", "rpc", "metrics"].into_iter().enumerate() {
        copy.configure(&format!("{table}.listen"), ports.address(offset));
    }
    copy.start();
    assert!(assert_unready(&cluster, &copy, "refused").contains("the same key"));
    original.wait_ready();
    cluster.commit(1);
}

#[test]
fn a_home_from_before_the_chain_was_started_afresh_names_the_conflict() {
    let cluster = Cluster::builder(FHS).validators(1).followers(1).app("log").start();
    let (validator, forgotten) = (cluster.node(0), cluster.node(1));
    cluster.commit(0);
    cluster.assert_one_chain();
    forgotten.stop();
    validator.stop();
    fs::remove_dir_all(validator.home().join("data")).unwrap();
    fs::remove_file(validator.home().join("keys/signed.mark")).unwrap();
    validator.start();
    cluster.commit(0);

    forgotten.start();
    assert!(assert_unready(&cluster, forgotten, "history_conflict").contains("node0"));
    validator.wait_ready();
}

#[test]
fn files_that_go_from_under_a_node_make_it_unready_until_they_are_back() {
    let cluster = Cluster::builder(FHS).validators(1).start();
    let node = cluster.node(0);
    let (mark, aside) = (node.home().join("keys/signed.mark"), cluster.dir().join("aside"));
    fs::rename(&mark, &aside).unwrap();
    assert!(assert_unready(&cluster, node, "files_replaced").contains("signed.mark"));
    fs::rename(&aside, &mark).unwrap();
    node.wait_ready();

    cluster.commit(0);
    node.stop();
    fs::remove_file(&mark).unwrap();
    assert!(cluster.run(&words("doctor --home node0")).ok().contains("signed.mark is missing"));
}

#[test]
fn the_doctor_sees_clocks_that_were_all_set_back() {
    let cluster = Cluster::builder(FHS).validators(1).app("log").init();
    let node = cluster.node(0);
    let clock = Clock::attach(node, 8 * 3600);
    node.start();
    cluster.commit(0);
    clock.set(0);
    node.wait_reason("clock_behind_chain");
    cluster.run(&words("doctor --home node0")).fails_with("the last block is dated 28");
    node.stop();
    cluster.run(&words("doctor --home node0")).fails_with("the last block is dated 28");
}

#[test]
fn a_closed_validator_serves_the_public_through_its_own_follower() {
    let cluster = Cluster::builder(FHS).validators(2).followers(2).init();
    let [hidden, other, own, outsider] = [0, 1, 2, 3].map(|index| cluster.node(index));
    [hidden, other].iter().for_each(|validator| validator.configure("network.open", false));
    hidden.configure("network.allow", [own.key()]);
    other.configure("network.allow", [""; 0]);
    // Nobody can dial it but its follower, as behind a firewall.
    other.configure("network.dial_validators", false);
    dial_only(own, &[hidden]);
    cluster.nodes().iter().for_each(Node::start);
    assert!(assert_unready(&cluster, outsider, "refused").contains("closed"));

    dial_only(outsider, &[own]);
    outsider.restart();
    for node in cluster.nodes() {
        node.wait_ready();
        cluster.run(&["doctor", "--home", node.name()]).ok();
    }
    cluster.commit(3);
    assert_eq!(hidden.rpc().status()["peers"], 2);
}
