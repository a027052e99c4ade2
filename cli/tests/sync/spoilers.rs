//! Peers that tell no provable lie, and try to keep a node from joining all the same.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use fhs_consensus::{Hash, Height, encode};
use fhs_testkit::hostile::{Hostile, Request, Response, Status, Traitor};
use fhs_testkit::{Cluster, Node, json, steady_for, wait_for, wait_until};

use crate::{builder, impostor, pruning, status_number};

/// A chunk's nodes, and its entries.
type Chunk = (Vec<Vec<u8>>, Vec<(Vec<u8>, Vec<u8>)>);

fn visitor(cluster: &Cluster, seed: u8) -> Hostile {
    let peer = Hostile::new(&[seed; 32], cluster.genesis().hash());
    peer.connect(cluster.node(0));
    peer
}

/// Commits something, and gives a new height at which a snapshot can be made.
fn provable_height(cluster: &Cluster) -> Height {
    let (height, rpc) = (cluster.commit(0), cluster.rpc(0));
    wait_for("a header to vouch for it", || {
        let executed = rpc.block(rpc.height())["executed"]["height"].as_u64();
        executed.filter(|executed| *executed >= height).map(Height)
    })
}

fn pins(peer: &Hostile, node: &Node, height: Height) -> bool {
    let answer = peer.request(node, Request::Chunk { height, from: Hash::default() });
    matches!(answer.unwrap(), Response::Chunk(_))
}

fn offered_to(peer: &Hostile, node: &Node) -> Height {
    let Some(Response::Manifest(manifest)) = peer.request(node, Request::Manifest) else {
        panic!("no snapshot is on offer");
    };
    manifest.height()
}

#[test]
fn neither_one_peer_nor_all_strangers_can_hold_both_snapshots() {
    let cluster = builder().app("log").validators(1).init();
    let (node, genesis_hash) = (cluster.node(0), cluster.genesis().hash());
    let key = |seed| Hostile::new(&[seed; 32], genesis_hash).key();
    node.configure("network.allow", [key(1), key(2)]);
    node.start();
    let [greedy, listed, stranger, accomplice] = [1, 2, 3, 4].map(|seed| visitor(&cluster, seed));
    let heights = [(); 4].map(|()| provable_height(&cluster));

    // Each new snapshot costs a peer its last.
    assert!(heights[..3].iter().all(|height| pins(&greedy, node, *height)));
    assert!(pins(&stranger, node, heights[0]));
    assert!(pins(&greedy, node, heights[0]), "a snapshot is shared");
    assert!(pins(&greedy, node, heights[1]));
    assert!(!pins(&listed, node, heights[2]), "there are only two");
    assert_eq!(offered_to(&listed, node), heights[0]);

    node.restart();
    [&listed, &stranger, &accomplice].iter().for_each(|peer| peer.connect(node));
    assert!(pins(&stranger, node, heights[0]));
    assert!(!pins(&accomplice, node, heights[1]));
    assert_eq!(offered_to(&accomplice, node), heights[0]);
    assert!(pins(&listed, node, heights[3]));
}

/// Node 0 serves only an old snapshot to node 2. A peer offers a newer one, which it gets from node
/// 1, and passes on what `spoil` leaves of each chunk.
fn join_despite(spoil: fn(Vec<u8>) -> Option<Response>) -> (String, Vec<Request>) {
    let cluster = builder().validators(1).followers(2).init();
    let [honest, upstream, joiner] = [0, 1, 2].map(|index| cluster.node(index));
    honest.configure("network.allow", [""; 0]);
    [honest, upstream].into_iter().for_each(Node::start);
    let put = |number: u8| cluster.wallet(0).put(&[number], &[number; 60_000]);
    let records: Vec<_> = (0..30).map(put).collect();
    records.iter().for_each(|record| drop(cluster.rpc(0).send(record).unwrap()));
    cluster.rpc(0).wait_committed(&[records[29].hash()]);
    let (hog, old) = (visitor(&cluster, 9), provable_height(&cluster));
    assert!(provable_height(&cluster) > old);
    upstream.wait_height(cluster.rpc(0).height());

    let (spoiler, _port) = impostor(&cluster, upstream, joiner);
    spoiler.mirror(upstream, move |_, response| match response {
        Response::Chunk(chunk) => spoil(chunk),
        other => Some(other),
    });
    joiner.configure("network.dial_validators", true);
    joiner.configure("sync.snapshot", "always");
    // The honest node is away until the joiner has started on the newer snapshot.
    honest.stop();
    joiner.spawn();
    joiner.wait_log("restoring a snapshot");
    joiner.freeze();
    honest.start();
    hog.connect(honest);
    assert!(pins(&hog, honest, old));
    joiner.thaw();

    let restored = joiner.wait_log("restored a snapshot");
    assert!(restored.contains(&format!("height={old}")), "{restored}");
    joiner.wait_listening();
    joiner.wait_height(cluster.commit(2));
    (joiner.log(), spoiler.requests())
}

#[test]
fn a_peer_that_offers_the_newest_snapshot_and_sits_on_its_chunks_is_dropped_and_passed_over() {
    let (log, _) = join_despite(|_| None);
    assert!(log.contains("too slow with a snapshot"), "{log}");
}

#[test]
fn a_peer_that_offers_the_newest_snapshot_and_then_lacks_it_is_passed_over() {
    let (_, requests) = join_despite(|_| Some(Response::Unavailable));
    assert!(requests.iter().any(|request| matches!(request, Request::Chunk { .. })));
}

#[test]
fn a_peer_that_sends_true_chunks_of_one_entry_is_dropped_and_passed_over() {
    let (log, _) = join_despite(|chunk| {
        let (mut nodes, mut entries): Chunk = borsh::from_slice(&chunk).unwrap();
        // The root, and the first node below it that the walk comes to.
        nodes.truncate(2);
        entries.truncate(1);
        Some(Response::Chunk(encode(&(nodes, entries))))
    });
    assert!(log.contains("in slivers"), "{log}");
}

#[test]
fn a_peer_that_claims_the_blocks_that_all_others_have_pruned_does_not_hold_a_joiner_up() {
    let cluster = pruning().app("log").init();
    let [validator, relay, joiner] = [0, 1, 2].map(|index| cluster.node(index));
    [validator, relay].into_iter().for_each(Node::start);
    wait_until("pruning", || {
        (0..5).for_each(|_| relay.wait_height(cluster.commit(0)));
        status_number(relay, "oldest_height") > 5
    });
    // The joiner sees no validator, so nothing but a proof can show it where the chain is.
    let (liar, port) = impostor(&cluster, relay, joiner);
    let peers = [(liar.key(), port.address(0)), (relay.key(), relay.peer_address())];
    joiner.configure("network.peers", peers.map(|(key, address)| format!("{key}@{address}")));
    liar.claim(Status { height: Height(relay.rpc().height()), ..Status::default() });
    let was_asked = Arc::new(AtomicBool::new(false));
    let note = was_asked.clone();
    liar.mirror(relay, move |request, _| {
        note.fetch_or(matches!(request, Request::Range { from: Height(1), .. }), Ordering::SeqCst);
        Some(Response::Unavailable)
    });
    joiner.spawn();
    joiner.wait_log("restored a snapshot");
    assert!(was_asked.load(Ordering::SeqCst));
    joiner.wait_listening();
    joiner.wait_height(cluster.commit(2));
}

#[test]
fn a_lone_peer_that_claims_to_have_pruned_blocks_that_do_not_exist_is_not_believed() {
    let cluster = builder().app("log").configure("sync.snapshot", "auto").init();
    let (node, liar) = (cluster.node(0), Traitor::new(&cluster, 3).peer);
    liar.claim(Status { height: Height(2000), oldest: Height(1000), ..Status::default() });
    node.start();
    liar.connect(node);
    wait_until("a request for proof", || !liar.requests().is_empty());
    // A node that believed it would stop for a snapshot after three seconds.
    let is_syncing = || node.rpc().status()["syncing"].clone();
    assert_eq!(steady_for(Duration::from_secs(5), is_syncing), Some(json!(false)));
    assert!(!node.log().contains("pruned"));
}
