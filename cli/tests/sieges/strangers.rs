//! What anyone who reaches the peer port can try.

use fhs_consensus::{Hash, Header, Qc, Transaction, View, encode};
use fhs_driver::{Batch, Piece, Purpose};
use fhs_testkit::hostile::{Hostile, Lane, Traitor};
use fhs_testkit::{Builder, Cluster, Node, json, wait_for, wait_until};

const FOREIGN: &str = "fhs_network_foreign_gossip_total";

fn builder() -> Builder {
    Cluster::builder(env!("CARGO_BIN_EXE_fhs")).app("log")
}

fn stranger(cluster: &Cluster, node: &Node) -> Hostile {
    let peer = Hostile::stranger(cluster.genesis().hash());
    peer.connect(node);
    peer
}

fn memory_mib(node: &Node) -> f64 {
    node.metrics().get("process_resident_memory_bytes") / f64::from(1 << 20)
}

#[test]
fn gossip_on_another_topic_is_counted_and_not_kept() {
    const EACH: u8 = 64;
    let cluster = builder().validators(1).configure("network.stranger_bytes_per_second", 1 << 30);
    let cluster = cluster.start();
    let node = cluster.node(0);
    let strangers = [(); 4].map(|()| stranger(&cluster, node));
    let (before, mut most) = (memory_mib(node), 0.0);
    // The peer's own gossipsub may take the place of the stream, so it goes on until enough is in.
    let mut streams = Vec::new();
    wait_until("256 MiB to be refused", || {
        let megabyte = |_| rand::random::<[u8; 16]>().repeat(1 << 16);
        for peer in &strangers {
            streams.push(peer.gossip_on(node, "other", (0..EACH).map(megabyte)));
            most = memory_mib(node).max(most);
        }
        node.metrics().get(FOREIGN) >= 3.0 * f64::from(EACH)
    });
    assert!(most - before < 96.0, "memory rose from {before} to {most} MiB");
    cluster.commit(0);
}

#[test]
fn a_proposal_is_delivered_although_its_bytes_came_first_on_another_topic() {
    let cluster = builder().init();
    let genesis = cluster.genesis().chain_state().unwrap();
    let index = usize::from(genesis.primary(View(1)));
    let (primary, node) = (Traitor::new(&cluster, index), cluster.node((index + 1) % 4));
    node.start();
    let anchor = Qc::anchor(genesis.epoch());
    let parent = Header {
        version: fhs_consensus::limits::PROTOCOL_VERSION,
        epoch: 0,
        view: View(0),
        height: genesis.height(),
        time_us: genesis.summary().time_us,
        author: 0,
        parent: anchor.clone(),
        agg_qc: None,
        system_root: Hash::default(),
        transactions_root: Hash::default(),
        transition: fhs_consensus::Transition::None,
        executed: <_>::default(),
    };
    let block = primary.propose(View(1), &anchor, &parent, "an entry");

    let (spoiler, mut streams) = (stranger(&cluster, node), Vec::new());
    wait_until("the copy to arrive", || {
        streams.push(spoiler.gossip_on(node, "other", [block.encoded().to_vec()]));
        let has_arrived = || (node.metrics().get(FOREIGN) > 0.0).then_some(());
        fhs_testkit::wait_within(std::time::Duration::from_secs(1), has_arrived).is_some()
    });
    let holds_it = || {
        let tree = node.rpc().call("fhs_getBlockTree", json!([]));
        tree["blocks"][0]["hash"] == json!(block.hash())
    };
    assert!(!holds_it());
    primary.peer.connect(node);
    primary.peer.gossip(block.encoded());
    wait_until("the proposal", holds_it);
}

/// Sends one entry in each way that there is, and waits until the node has read them.
fn write(peer: &Hostile, node: &Node, name: &str) -> [Transaction; 2] {
    let [plain, handed] = ["plain", "handed"].map(|way| Transaction::new(format!("{name} {way}")));
    let received = || {
        node.metrics().labelled("fhs_network_received_bytes_total", &[("channel", "transactions")])
    };
    let bytes = Batch::encode(std::slice::from_ref(&handed));
    let (purpose, [is_first, is_last, wants_receipt]) = (Purpose::Handover, [true, true, false]);
    let piece = Piece { offset: 0, purpose, is_first, is_last, wants_receipt, bytes }.encode();
    let (frame, before) = (encode(&&plain.bytes()[..]), received());
    assert!(peer.send(node, Lane::Transactions, &frame) && peer.send(node, Lane::Batches, &piece));
    wait_until("both to arrive", || received() >= before + (frame.len() + piece.len()) as f64);
    [plain, handed]
}

#[test]
fn strangers_that_may_not_write_still_read_and_listed_peers_still_write() {
    let cluster = builder().validators(1).init();
    let (node, genesis_hash) = (cluster.node(0), cluster.genesis().hash());
    let [listed, stranger] = [(); 2].map(|()| Hostile::modern(&rand::random(), genesis_hash));
    node.configure("network.strangers_may_write", false);
    node.configure("network.allow", [listed.key()]);
    node.start();
    [&listed, &stranger].into_iter().for_each(|peer| peer.connect(node));

    let refused = write(&stranger, node, "stranger");
    let taken = write(&listed, node, "listed");
    cluster.rpc(0).wait_committed(&taken.each_ref().map(Transaction::hash));
    for entry in refused {
        assert_eq!(cluster.rpc(0).transaction(entry.hash())["status"], "unknown");
    }
    wait_for("the stranger to be sent a block", || stranger.certified());
}
