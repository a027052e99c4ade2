//! A validator misbehaves over the real network, and the others ban it with no help from the test.
#![allow(clippy::unwrap_used)]

mod sieges;

use std::sync::Arc;

use fhs_consensus::{
    Block, Evidence, Hash, Message, Qc, SystemCall, SystemTransaction, Transaction, View,
};
use fhs_testkit::hostile::Traitor;
use fhs_testkit::{Cluster, Node, Value, base64, json, on_both_protocols, wait_for, wait_until};

const TRAITOR: usize = 3;

/// Three honest validators, and the test in place of the fourth.
fn betrayed(protocol: &str) -> (Cluster, Traitor) {
    let builder = Cluster::builder(env!("CARGO_BIN_EXE_fhs")).app("log").protocol(protocol);
    let cluster = builder.param("timeout_ms", 500).init();
    honest(&cluster).iter().for_each(Node::start);
    let traitor = Traitor::new(&cluster, TRAITOR);
    honest(&cluster).iter().for_each(|node| traitor.peer.connect(node));
    (cluster, traitor)
}

fn honest(cluster: &Cluster) -> &[Node] {
    &cluster.nodes()[..TRAITOR]
}

fn ban(node: &Node) -> Option<Value> {
    let list = node.rpc().call("fhs_getBlacklist", json!([]));
    let mut bans = list.as_array().unwrap().iter().filter(|entry| entry["kind"] == "banned");
    let ban = bans.next().cloned();
    assert_eq!(bans.next(), None, "an honest validator is banned");
    ban
}

/// Commits an offence on top of each certified block that `is_occasion`, until there is a ban. One
/// is mostly enough, but on a busy machine the chain may have moved on before it arrives.
fn offend(
    (cluster, traitor): &(Cluster, Traitor),
    is_occasion: impl Fn(View) -> bool,
    offence: impl Fn(&Qc, &Arc<Block>),
) {
    let _load = cluster.load(&[0], 10);
    let mut last = View(0);
    wait_until("a ban", || {
        let fresh = traitor.peer.certified().filter(|(qc, _)| qc.view() > last);
        if let Some((qc, block)) = fresh.filter(|(qc, _)| is_occasion(qc.view() + 1)) {
            last = qc.view();
            offence(&qc, &block);
        }
        ban(cluster.node(0)).is_some()
    });
}

/// All agree on the ban and its proof, before and after a restart, and go on without the traitor.
fn assert_banned_for(cluster: &Cluster, reason: &str) {
    let entry = wait_for("the ban", || ban(cluster.node(0)));
    assert_eq!((&entry["validator"], &entry["reason"]), (&json!("node3"), &json!(reason)));
    let labels = [("kind", "banned"), ("validator", "node3")];
    assert_eq!(cluster.node(0).metrics().labelled("fhs_validator_blacklisted", &labels), 1.0);
    assert!(honest(cluster).iter().any(|node| node.metrics().get("fhs_offences_total") > 0.0));
    let proof: Hash = entry["transaction"].as_str().unwrap().parse().unwrap();
    for is_restarted in [false, true] {
        if is_restarted {
            honest(cluster).iter().for_each(Node::kill);
            honest(cluster).iter().for_each(Node::start);
        }
        for (index, node) in honest(cluster).iter().enumerate() {
            node.rpc().wait_committed(&[proof]);
            assert_eq!(ban(node).as_ref(), Some(&entry), "at {}", node.name());
            cluster.commit(index);
        }
        cluster.assert_one_chain();
        let turns = cluster.rpc(1).call("fhs_getPrimaries", json!([])).to_string();
        assert!(turns.contains("node0") && !turns.contains("node3"), "{turns}");
    }
}

on_both_protocols!(
    two_proposals_in_one_view_earn_a_ban,
    the_forking_attack_earns_a_ban,
    a_stale_agg_qc_earns_a_ban,
    two_votes_in_one_view_earn_a_ban,
);

fn two_proposals_in_one_view_earn_a_ban(protocol: &str) {
    let scene @ (cluster, traitor) = &betrayed(protocol);
    let schedule = cluster.genesis().chain_state().unwrap();
    // Each block must be justified by itself, or it would be another offence.
    let is_its_turn = |view: View| {
        schedule.primary(view) == traitor.index
            && (protocol == "pipelined" || traitor.agg_qc(View(view.0 - 1)).is_some())
    };
    offend(scene, is_its_turn, |qc, parent| {
        let agg_qc = traitor.agg_qc(qc.view());
        if agg_qc.is_none() && protocol == "basic" {
            return;
        }
        for content in ["one", "another"] {
            let block =
                traitor.propose_with(agg_qc.clone(), qc.view() + 1, qc, parent.header(), content);
            traitor.peer.gossip(block.encoded());
        }
    });
    assert_banned_for(cluster, "equivocation");
}

fn the_forking_attack_earns_a_ban(protocol: &str) {
    let scene @ (cluster, traitor) = &betrayed(protocol);
    // It passes over the certified block, and shows no AggQC that would allow that.
    let fork = |qc: &Qc, skipped: &Arc<Block>| {
        let skipped = skipped.header();
        let block = traitor.propose(qc.view() + 1, &skipped.parent, skipped, "fork");
        traitor.peer.gossip(block.encoded());
    };
    offend(scene, |_| true, fork);
    assert_banned_for(cluster, "unjustified_proposal");
}

fn a_stale_agg_qc_earns_a_ban(protocol: &str) {
    let scene @ (cluster, traitor) = &betrayed(protocol);
    // The traitor's missed turns leave true AggQCs in the chain. It shows one again.
    let replay = |qc: &Qc, parent: &Arc<Block>| {
        let stale = traitor.peer.proposals().iter().find_map(|it| it.header().agg_qc.clone());
        if let Some(stale) = stale.filter(|stale| stale.view < qc.view()) {
            let block =
                traitor.propose_with(Some(stale), qc.view() + 1, qc, parent.header(), "old");
            traitor.peer.gossip(block.encoded());
        }
    };
    offend(scene, |_| true, replay);
    assert_banned_for(cluster, "unjustified_proposal");
}

fn two_votes_in_one_view_earn_a_ban(protocol: &str) {
    let scene @ (cluster, traitor) = &betrayed(protocol);
    // Only one validator sees them, and must tell the others.
    let vote_twice = |qc: &Qc, _: &Arc<Block>| {
        for block in [qc.block(), Hash::of(b"another")] {
            traitor.peer.message(cluster.node(1), Message::Vote(traitor.vote(qc.view(), block)));
        }
    };
    offend(scene, |_| true, vote_twice);
    assert_banned_for(cluster, "double_vote");
}

#[test]
fn a_full_mempool_still_takes_a_proof() {
    let builder = Cluster::builder(env!("CARGO_BIN_EXE_fhs")).app("log");
    let builder = builder.configure("mempool.max_transactions", 10);
    let cluster = builder.param("timeout_ms", 500).param("max_timeout_ms", 1000).init();
    let (traitor, rpc) = (Traitor::new(&cluster, TRAITOR), cluster.rpc(0));
    cluster.node(0).start();
    let entries: Vec<_> = (0..10).map(|_| cluster.transaction()).collect();
    entries.iter().for_each(|entry| drop(rpc.send(entry).unwrap()));
    assert!(rpc.send(&cluster.transaction()).unwrap_err().to_string().contains("mempool_full"));

    let [a, b] = [b"a", b"b"].map(|block| traitor.vote(View(1), Hash::of(block)));
    let evidence = SystemTransaction::new(SystemCall::Ban(Evidence::double_vote(a, b)));
    assert_eq!(rpc.send(evidence.transaction()).unwrap()["status"], "pending");
    honest(&cluster)[1..].iter().for_each(Node::start);
    rpc.commit(evidence.transaction());
    assert_eq!(ban(cluster.node(0)).unwrap()["transaction"], json!(evidence.hash()));
}

#[test]
fn anyone_may_submit_true_evidence_even_to_a_follower_and_false_evidence_is_refused() {
    let cluster = Cluster::builder(env!("CARGO_BIN_EXE_fhs")).app("log").followers(1).init();
    [0, 1, 2, 4].into_iter().for_each(|index| cluster.node(index).start());
    let (traitor, follower) = (Traitor::new(&cluster, TRAITOR), cluster.rpc(4));
    let vote = |view, block: &[u8]| traitor.vote(View(view), Hash::of(block));
    let accuse = |a, b| -> Transaction {
        SystemTransaction::new(SystemCall::Ban(Evidence::double_vote(a, b))).transaction().clone()
    };
    let framed = |block| fhs_consensus::Vote { signer: 0, ..vote(1, block) };
    for (evidence, cause) in [
        (accuse(vote(1, b"a"), vote(1, b"a")), "no offence"),
        (accuse(vote(1, b"a"), vote(2, b"b")), "no offence"),
        (accuse(framed(b"a"), framed(b"b")), "does not verify"),
    ] {
        for rpc in [cluster.rpc(0), follower] {
            let error = rpc.refusal("fhs_sendTransaction", json!([base64(evidence.bytes())]));
            assert!(error.to_string().contains(cause), "{error}");
        }
    }
    cluster.commit(4);
    assert_eq!(ban(cluster.node(0)), None);

    let evidence = accuse(vote(1, b"a"), vote(1, b"b"));
    let height = follower.commit(&evidence);
    for node in honest(&cluster) {
        node.wait_height(height);
        assert_eq!(ban(node).unwrap()["transaction"], json!(evidence.hash()));
    }
    let again = accuse(vote(1, b"a"), vote(1, b"c"));
    let error = cluster.rpc(0).refusal("fhs_sendTransaction", json!([base64(again.bytes())]));
    assert!(error.to_string().contains("already been banned"), "{error}");
}
