//! `fhs run --halt-height`.

use fhs_testkit::{Cluster, Node, on_both_protocols};

use crate::{FHS, words};

on_both_protocols!(every_node_halts_after_exactly_the_chosen_block_and_carries_on_later);

fn stored_height(cluster: &Cluster, node: &Node) -> u64 {
    let verified = cluster.run(&["db", "verify", "--json", "--home", node.name()]).json();
    verified["height"].as_u64().unwrap()
}

fn every_node_halts_after_exactly_the_chosen_block_and_carries_on_later(protocol: &str) {
    const HALT: u64 = 25;
    let builder = Cluster::builder(FHS).protocol(protocol).followers(1);
    let cluster = builder.param("heartbeat_ms", 10).init();
    let (validators, latecomer) = (&cluster.nodes()[..4], cluster.node(4));
    for node in validators {
        node.set_env("FHS_HALT_HEIGHT", &HALT.to_string());
    }
    // A validator that is not connected when the others halt would wait for their return.
    validators[..3].iter().for_each(Node::spawn);
    for node in &validators[..3] {
        assert!(node.wait_exit().success());
        assert_eq!(stored_height(&cluster, node), HALT);
    }
    cluster.run(&words("run --home node0 --halt-height 25")).ok();
    cluster.run(&words("run --home node0 --halt-height 24")).fails_with("block 25 already");

    validators[..3].iter().for_each(|node| node.set_env("FHS_HALT_HEIGHT", "1000000"));
    validators[..3].iter().for_each(Node::start);
    cluster.node(0).wait_height(2 * HALT);
    assert_eq!(cluster.rpc(0).status()["halt_height"], 1_000_000);

    // One that catches up gets many blocks at once, and must stop in the middle of them.
    latecomer.set_env("FHS_HALT_HEIGHT", &(HALT + 3).to_string());
    for (node, height) in [(latecomer, HALT + 3), (cluster.node(3), HALT)] {
        node.spawn();
        assert!(node.wait_exit().success());
        assert_eq!(stored_height(&cluster, node), height);
        node.set_env("FHS_HALT_HEIGHT", "1000000");
        node.start();
    }
    cluster.commit(3);
    cluster.assert_one_chain();
}
