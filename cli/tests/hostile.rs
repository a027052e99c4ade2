//! Peers that send garbage, too much or too little are throttled or dropped, and the chain goes on.
#![allow(clippy::unwrap_used)]

use std::io::Write;
use std::net::TcpStream;
use std::time::Instant;

use fhs_consensus::limits::MAX_ENCODED_BLOCK_BYTES;
use fhs_consensus::{Ballot, Hash, Height, Message, Qc, View, encode};
use fhs_testkit::hostile::{Control, Hostile, Lane, Request, Response, Status, Traitor};
use fhs_testkit::{Builder, Cluster, Node, json, seed, wait_for, wait_until};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

fn builder() -> Builder {
    Cluster::builder(env!("CARGO_BIN_EXE_fhs")).app("log").memory_capped()
}

fn stranger(cluster: &Cluster, node: &Node) -> Hostile {
    let peer = Hostile::stranger(cluster.genesis().hash());
    peer.connect(node);
    peer
}

fn dropped(node: &Node, reason: &str) -> f64 {
    node.metrics().labelled("fhs_peers_dropped_total", &[("reason", reason)])
}

fn throttled(node: &Node, channel: &str) -> f64 {
    node.metrics().labelled("fhs_network_throttled_total", &[("channel", channel)])
}

/// Has a new stranger misbehave, and requires that it is dropped for `reason`.
fn assert_dropped(cluster: &Cluster, what: &str, reason: &str, misbehave: impl Fn(&Hostile)) {
    let node = cluster.node(0);
    let (peer, before) = (stranger(cluster, node), dropped(node, reason));
    misbehave(&peer);
    wait_until(&format!("a drop for {what}"), || {
        dropped(node, reason) > before && !peer.is_connected(node)
    });
}

#[test]
fn garbage_oversized_frames_and_floods_get_a_peer_dropped() {
    let cluster = builder().start();
    let (node, load) = (cluster.node(0), cluster.load(&[0, 1], 20));
    let mut random = StdRng::seed_from_u64(seed());
    // No frame of any lane starts this way.
    let garbage: Vec<u8> = [0xff; 4].into_iter().chain((0..40).map(|_| random.random())).collect();
    for lane in Lane::ALL {
        assert_dropped(&cluster, &format!("garbage on {lane:?}"), "invalid", |peer| {
            peer.send(node, lane, &garbage);
        });
        assert_dropped(&cluster, &format!("a long frame on {lane:?}"), "invalid", |peer| {
            peer.write(node, lane, &(lane.max_frame_bytes() as u32 + 1).to_le_bytes());
        });
    }
    assert_dropped(&cluster, "gossiped garbage", "invalid", |peer| {
        peer.gossip(&garbage.repeat(2).into());
    });
    assert_dropped(&cluster, "an oversized proposal", "invalid", |peer| {
        peer.gossip(&vec![0; MAX_ENCODED_BLOCK_BYTES + 1].into());
    });
    assert_dropped(&cluster, "a flood of statuses", "flood", |peer| {
        let statuses = encode(&encode(&Control::Status(Status::default()))).repeat(1000);
        while peer.write(node, Lane::Control, &statuses) {}
    });

    // It stays out for a while.
    let peer = stranger(&cluster, node);
    peer.send(node, Lane::Control, &garbage);
    wait_until("the drop", || peer.hang_ups(node) > 0);
    let refused = dropped(node, "refused");
    wait_until("a refusal", || {
        peer.dial(node);
        dropped(node, "refused") > refused
    });
    assert!(!peer.is_connected(node));

    for _ in 0..20 {
        let mut socket = TcpStream::connect(node.peer_address()).unwrap();
        drop(socket.write_all(&(0..5000).map(|_| random.random()).collect::<Vec<u8>>()));
    }
    cluster.rpc(2).wait_committed(&load.stop());
    cluster.assert_one_chain();
}

#[test]
fn half_open_sockets_and_streams_hold_nothing_up() {
    let cluster = builder().start();
    let node = cluster.node(0);
    assert_dropped(&cluster, "a second stream for a lane", "invalid", |peer| {
        let _half_frames =
            [(); 2].map(|()| peer.open(node, Lane::Transactions, &[100, 0, 0, 0, 1]));
        wait_until("the drop", || peer.hang_ups(node) > 0);
    });
    // The rest of this frame never comes, and so no status does.
    let stalled = stranger(&cluster, node);
    stalled.go_mute();
    stalled.write(node, Lane::Control, &[0, 0, 1, 0]);

    // With every place for a handshake taken, a validator still gets back in: we dial it.
    let _idle: Vec<_> =
        (0..100).map(|_| TcpStream::connect(node.peer_address()).unwrap()).collect();
    wait_until("a handshake to be refused", || dropped(node, "refused") > 0.0);
    cluster.node(1).restart();
    cluster.node(2).kill();
    cluster.commit(1);
    wait_until("the silent peer to be dropped", || stalled.hang_ups(node) > 0);
    assert!(dropped(node, "slow") > 0.0);
}

#[test]
fn endless_requests_are_served_no_faster_than_the_limit() {
    // A small answer counts as 256 KiB, so this allows 16 a second, and a burst of 4.
    let cluster = builder().configure("network.serve_bytes_per_second", 4 << 20).start();
    let (node, height) = (cluster.node(0), cluster.commit(0));
    let everything = Request::Range { from: Height(1), count: u16::MAX };
    let peers = [(); 3].map(|()| stranger(&cluster, node));
    let Some(Response::Range { blocks, .. }) = peers[0].request(node, everything) else { panic!() };
    assert!(blocks.len() as u64 >= height);
    let hash = node.rpc().block(1)["hash"].as_str().unwrap().parse().unwrap();
    let by_hash = peers[0].request(node, Request::Block(hash));
    assert!(matches!(by_hash, Some(Response::Block(block)) if block == blocks[0]));
    for odd in [
        Request::Range { from: Height(u64::MAX), count: 0 },
        Request::Block(Hash::of(b"no such block")),
        Request::Chunk { height: Height(u64::MAX), from: Hash::default() },
    ] {
        assert!(matches!(peers[1].request(node, odd), Some(Response::Unavailable)), "{odd:?}");
    }

    let answered = || peers.iter().map(Hostile::responses).sum::<usize>();
    let (started, before) = (Instant::now(), answered());
    for peer in &peers {
        assert!(peer.write(node, Lane::Requests, &encode(&encode(&everything)).repeat(10_000)));
    }
    (0..4).for_each(|index| _ = cluster.commit(index));
    wait_until("some answers", || answered() > before + 10);
    assert!(((answered() - before) as f64) < 16.0 * started.elapsed().as_secs_f64() + 5.0);
    assert!(throttled(node, "sync") > 0.0);
}

#[test]
fn far_future_views_and_false_heights_move_nobody() {
    let cluster = builder().param("timeout_ms", 300).init();
    let honest = &cluster.nodes()[..3];
    honest.iter().for_each(Node::start);
    let traitor = Traitor::new(&cluster, 3);
    traitor.peer.claim(Status { height: Height(u64::MAX), ..Status::default() });
    honest.iter().for_each(|node| traitor.peer.connect(node));
    let (qc, block) = wait_for("a certified block", || {
        cluster.commit(0);
        traitor.peer.certified()
    });

    let node = cluster.node(0);
    let far = [View(1_000_000_000), View(u64::MAX)];
    let messages = far.map(|view| {
        let new_view = traitor.give_up(view, qc.clone());
        [Message::NewView(new_view.into()), Message::Vote(traitor.vote(view, block.hash()))]
    });
    wait_until("its messages to be throttled", || {
        traitor.peer.connect(node);
        for message in messages.iter().flatten().cycle().take(200) {
            traitor.peer.message(node, message.clone());
        }
        throttled(node, "consensus") > 0.0
    });
    for view in far {
        traitor.peer.gossip(traitor.propose(view, &qc, block.header(), "far").encoded());
    }
    let forged = Qc { ballot: Ballot { view: far[0], ..qc.ballot }, ..qc.clone() };
    let victim = cluster.node(1);
    wait_until("a drop for a forged QC", || {
        traitor.peer.dial(victim);
        traitor.peer.message(victim, Message::Qc(forged.clone()));
        dropped(victim, "invalid") > 0.0
    });

    wait_until("the claim to be put to the test", || !traitor.peer.requests().is_empty());
    for (index, node) in honest.iter().enumerate() {
        cluster.commit(index);
        let status = node.rpc().status();
        assert!(status["view"].as_u64().unwrap() < 100_000, "{status}");
        assert_eq!(status["syncing"], json!(false), "{status}");
        assert!(status["lag"].as_u64().unwrap() < 100, "{status}");
    }

    // Nor does it strand anyone by claiming to be far ahead with nothing left to serve.
    let (height, oldest) = (Height(1 << 40), Height(1 << 39));
    traitor.peer.claim(Status { height, oldest, ..Status::default() });
    let has_heard = |node: &Node| {
        traitor.peer.dial(node);
        node.rpc().call("fhs_getPeers", json!([])).to_string().contains(&height.to_string())
    };
    wait_until("the claim to be heard", || has_heard(node));
    (0..3).for_each(|_| _ = cluster.commit(0));
    assert_eq!(node.rpc().status()["syncing"], json!(false));
    cluster.assert_one_chain();
}

#[test]
fn a_stranger_gets_no_vote_and_none_of_the_validators_places() {
    let cluster = builder().configure("network.max_strangers", 2).init();
    let (node, traitor) = (cluster.node(0), Traitor::new(&cluster, 3));
    node.start();
    let inside = [(); 2].map(|()| stranger(&cluster, node));
    let outside = Hostile::stranger(cluster.genesis().hash());
    outside.dial(node);
    node.wait_log("network.max_strangers are connected already");
    [1, 2].into_iter().for_each(|index| cluster.node(index).start());
    cluster.commit(0);
    assert!(!outside.is_connected(node));

    // From a validator, the replica would refuse this QC and we would drop its sender.
    let (qc, _) = wait_for("a certified block", || inside[0].certified());
    let forged = Qc { ballot: Ballot { view: qc.view() + 5, ..qc.ballot }, ..qc.clone() };
    inside[0].message(node, Message::NewView(traitor.give_up(qc.view() + 9, forged).into()));
    for block in [b"a", b"b"] {
        inside[0].message(node, Message::Vote(traitor.vote(qc.view(), Hash::of(block))));
    }
    cluster.commit(0);
    assert_eq!(dropped(node, "invalid"), 0.0);
    assert!(!cluster.rpc(0).call("fhs_getBlacklist", json!([])).to_string().contains("banned"));
}

#[test]
fn a_stranger_is_read_no_faster_than_its_limit() {
    const RATE: usize = 256 << 10;
    let cluster = builder().validators(1).configure("network.stranger_bytes_per_second", RATE);
    let cluster = cluster.start();
    let (node, started) = (cluster.node(0), Instant::now());
    let peer = stranger(&cluster, node);
    let batch = encode(&vec![7u8; 32 << 10]);
    (0..16).for_each(|_| assert!(peer.send(node, Lane::Transactions, &batch)));
    let received = || {
        let labels = [("channel", "transactions")];
        node.metrics().labelled("fhs_network_received_bytes_total", &labels) as usize
    };
    wait_until("it all to arrive", || received() == 16 * batch.len());
    // One second's worth is allowed at once, and one read may overdraw.
    assert!(started.elapsed().as_secs_f64() > 0.7);
}
