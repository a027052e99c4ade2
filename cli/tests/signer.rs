//! Validators whose keys are in `fhs signer`.

#![allow(clippy::unwrap_used)]

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use fhs_genesis::Home;
use fhs_testkit::faults::failover::{self, Failovers};
use fhs_testkit::faults::{Rule, check};
use fhs_testkit::{
    Builder, Cluster, Condition, Node, PATIENCE, Proxy, on_both_protocols, seed, wait_until,
};

on_both_protocols!(a_short_run_of_failovers_keeps_every_rule);

fn builder() -> Builder {
    Cluster::builder(env!("CARGO_BIN_EXE_fhs"))
}

fn signatures(signer: &Node) -> f64 {
    signer.metrics().get("fhs_signer_signatures_total")
}

/// Commits through node 0 until `signer` has signed something more.
fn wait_signing(cluster: &Cluster, signer: &Node) {
    let before = signatures(signer);
    wait_until("a signature", || cluster.commit(0) > 0 && signatures(signer) > before);
}

fn a_short_run_of_failovers_keeps_every_rule(protocol: &str) {
    let cluster = failover::cluster(builder().protocol(protocol));
    let mut seen = Failovers::start(&cluster).unwrap().run(seed(), 8, 4).unwrap();
    let violations = check(&seen, PATIENCE);
    assert!(violations.is_empty(), "{violations:#?}");

    // The checker must hold what a standby signed against its validator.
    assert!(seen.signatures.iter().all(|it| it.signer.as_str() < "node4"));
    let mut rival = seen.signatures.iter().rfind(|it| it.source == "log").unwrap().clone();
    rival.subject = "another block".into();
    seen.signatures.push(rival);
    assert!(check(&seen, PATIENCE).iter().any(|it| it.rule == Rule::SignedOnce));
}

#[test]
fn a_signer_that_is_away_restored_or_wiped_shows_and_is_silent_until_the_chain_moves() {
    let cluster = builder().signers().start();
    let (node, signer) = (cluster.node(3), &cluster.signers()[3]);
    assert!(Home::new(node.home()).validator_key_files().unwrap().is_empty());
    cluster.run(&["doctor", "--home", "node3"]).ok();
    signer.wait_ready();
    cluster.run(&["doctor", "--home", "signer3"]).ok();
    let record = signer.home().join("data/signer.record");
    let backup = fs::read(&record).unwrap();

    signer.freeze();
    assert!(node.wait_reason("signer_away").contains("no link to the signer"));
    assert_eq!(node.metrics().get("fhs_signer_away"), 1.0);
    cluster.run(&["doctor", "--home", "node3"]).fails_with("no link to the signer");
    assert!(cluster.node(0).wait_reason("validators_away").contains("node3"));
    node.wait_height(cluster.commit(0));
    signer.thaw();

    for is_wiped in [false, true] {
        wait_signing(&cluster, signer);
        // With a second validator away the chain cannot move, so the silence lasts.
        cluster.signers()[2].kill();
        signer.kill();
        if is_wiped { fs::remove_file(&record) } else { fs::write(&record, &backup) }.unwrap();
        signer.start();
        signer.wait_reason("lost_votes");
        cluster.run(&["doctor", "--home", "signer3"]).fails_with("lost_votes");
        node.wait_reason("lost_votes");
        assert_eq!(signatures(signer), 0.0);
        cluster.signers()[2].start();
        wait_signing(&cluster, signer);
        node.wait_ready();
        signer.wait_ready();
    }
    cluster.assert_one_chain();
}

#[test]
fn a_slow_signer_shows_and_is_not_asked_for_views_that_are_over() {
    // A suspension keeps the slow validator from setting the chain's pace as its primary.
    let builder = builder().param("timeout_ms", 300).param("suspend_after_misses", 1);
    let cluster = builder.param("suspension_views", 1000).signers().init();
    let (node, signer) = (cluster.node(3), &cluster.signers()[3]);
    let proxy = Proxy::start(&[signer.peer_address(); 2]).unwrap();
    node.configure("network.signer", format!("{}@{}", signer.key(), proxy.address(0, 1)));
    cluster.start_all();
    proxy.set(1, 0, Condition { delay: Duration::from_millis(700), ..Condition::default() });
    let _load = cluster.load(&[0], 50);
    node.wait_reason("signer_slow");
    wait_until("the signer to skip views", || {
        let metrics = signer.metrics();
        metrics.get("fhs_signer_view") > metrics.get("fhs_signer_signatures_total") + 30.0
    });
}

#[test]
fn a_node_without_the_validators_network_key_says_so_and_is_not_promoted() {
    let cluster = builder().validators(1).followers(1).signers().init();
    let (node, signer) = (cluster.node(1), &cluster.signers()[0]);
    fs::remove_file(node.home().join("keys/validator.key")).unwrap();
    let remote = format!("{}@{}", signer.key(), signer.peer_address());
    let attached = cluster.run(&["signer", "attach", &remote, "--home", "node1", "--json"]).json();
    cluster
        .run(&["signer", "allow", attached["link_key"].as_str().unwrap(), "--home", "signer0"])
        .ok();
    cluster
        .run(&["signer", "export", "--home", "signer0", "--out", "out"])
        .fails_with("missing or old");
    [signer, cluster.node(0), node].into_iter().for_each(Node::start);
    cluster.node(0).wait_ready();
    assert!(node.wait_reason("no_key").contains("signs for node0"));
    assert_eq!(
        cluster.run(&["signer", "promote", "--home", "node1"]).fails_with("--standby-for"),
        3
    );
    cluster.commit(0);
}

#[test]
fn a_stranger_another_chain_and_garbage_get_nothing_and_are_logged() {
    let cluster = builder().validators(1).signers().start();
    let signer = &cluster.signers()[0];
    let remote = format!("{}@{}", signer.key(), signer.peer_address());
    cluster.run(&["init", "--home", "other", "--follower", "--genesis", "genesis.json"]).ok();
    let attached = cluster.run(&["signer", "attach", &remote, "--home", "other", "--json"]).json();
    let link_key = attached["link_key"].as_str().unwrap();
    let promote = || cluster.run(&["signer", "promote", "--home", "other"]);
    assert_eq!(promote().fails_with("nodes.txt may lack"), 5);
    signer.wait_log(&format!("{link_key} is not in nodes.txt"));

    cluster.run(&["signer", "allow", link_key, "--home", "signer0"]).ok();
    wait_until("the signer to notice", || promote().stderr.contains("start it first"));
    let (path, mut genesis) = (cluster.dir().join("other/genesis.json"), cluster.genesis().clone());
    genesis.chain_id = "another".into();
    fs::remove_file(&path).unwrap();
    genesis.write(&path).unwrap();
    promote().fails_with("the node's genesis hash is");
    signer.wait_log("the node's genesis hash is");

    let impostor = format!("{}@{}", cluster.node(0).key(), signer.peer_address());
    cluster.run(&["signer", "attach", &impostor, "--home", "other"]).ok();
    promote().fails_with("what answers there has the key");

    for garbage in [&b"GET / HTTP/1.1\r\n\r\n"[..], &[0; 4096], &[0xff; 70_000], b""] {
        let before = signer.metrics().get("fhs_signer_rejections_total");
        let mut stream = TcpStream::connect(signer.peer_address()).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        let mut answer = Vec::new();
        drop(stream.write_all(garbage).and_then(|()| stream.read_to_end(&mut answer)));
        assert_eq!(answer, b"");
        wait_until("a rejection", || signer.metrics().get("fhs_signer_rejections_total") > before);
    }
    signer.wait_log("the handshake failed");
    wait_signing(&cluster, signer);
}

#[test]
fn a_promotion_while_the_old_node_runs_says_so_and_the_chain_needs_the_new_one() {
    let cluster = builder().validators(2).standbys().init();
    let first = cluster.node(1).key();
    let both = [1, 3].map(|index| format!("{first}@{}", cluster.node(index).peer_address()));
    cluster.node(0).configure("network.peers", both);
    cluster.start_all();
    cluster.commit(0);

    let promoted = cluster.run(&["signer", "promote", "--home", "node3", "--wait", "100"]);
    assert!(promoted.ok().contains("active, and ready"), "{promoted}");
    assert!(promoted.stderr.contains("was active and still connected"), "{promoted}");
    cluster.node(1).wait_log("standing by");
    cluster.node(1).wait_height(cluster.commit(0));
    assert_eq!(cluster.node(1).metrics().get("fhs_signer_standby"), 1.0);

    cluster.node(3).kill();
    cluster.node(1).wait_reason("active_away");
    cluster.signers()[1].wait_reason("no_active_node");
    cluster.run(&["signer", "promote", "--home", "node1", "--wait", "100"]).ok();
    cluster.commit(0);
}

#[test]
fn encrypted_keys_move_with_their_record_and_stay_encrypted() {
    let cluster = builder().validators(1).start();
    let (node, dir) = (cluster.node(0), cluster.dir());
    cluster.commit(0);
    let export = |home, out| cluster.run(&["signer", "export", "--home", home, "--out", out]);
    export("node0", "parcel").fails_with("stop the node first");
    node.stop();
    let remote = format!("{}@127.0.0.1:1", node.key());
    cluster.run(&["signer", "attach", &remote, "--home", "node0"]).fails_with("signer export");

    fs::write(dir.join("phrase"), "a long phrase\n").unwrap();
    let with_phrase =
        |words: &[&str]| cluster.run(&[words, &["--passphrase-file", "phrase"]].concat());
    with_phrase(&["signer", "init", "--home", "vault", "--genesis", "genesis.json"]).ok();
    cluster.run(&["run", "--home", "vault"]).fails_with("is a signer's home");
    export("node0", "parcel").ok();
    with_phrase(&["signer", "import", "parcel", "--home", "vault"]).ok();
    with_phrase(&["signer", "import", "parcel", "--home", "vault"]).fails_with("imported already");
    export("vault", "parcel").fails_with("already exists");
    export("vault", "back").ok();
    with_phrase(&["signer", "import", "back", "--home", "node0"]).ok();
    let shown = cluster.run(&["key", "show", "node0/keys/validator.key", "--json"]).json();
    assert_eq!(shown["encrypted"], true);

    // A lone validator that had lost any of its record would stay silent for good.
    node.set_env("FHS_PASSPHRASE", "a long phrase");
    node.start();
    cluster.commit(0);
}
