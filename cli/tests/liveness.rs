//! A chain of real nodes stays live through dead primaries, outages, wrong clocks and idleness.

#![allow(clippy::unwrap_used)]

use std::fs;
use std::time::{Duration, Instant};

use fhs_testkit::{
    Builder, Clock, Cluster, Node, Rpc, Value, json, on_both_protocols, steady_for, wait_for,
    wait_until,
};
use jiff::Timestamp;

const DAY_SECONDS: i32 = 86_400;

on_both_protocols!(
    a_dead_validator_alone_is_suspended_and_gets_its_turns_back,
    a_long_outage_is_quiet_and_ends_within_a_few_views,
    a_clock_that_is_minutes_off_does_no_harm_and_shows,
    an_idle_chain_rests_and_wakes_at_once,
    a_new_chain_waits_for_no_timer_whoever_starts_last,
);

fn chain(protocol: &str) -> Builder {
    Cluster::builder(env!("CARGO_BIN_EXE_fhs")).protocol(protocol)
}

/// A chain on which no timer fires within a test's patience, so a lost message stops it.
fn chain_without_timers(protocol: &str) -> Builder {
    let timers = ["heartbeat_ms", "timeout_ms", "max_timeout_ms"].into_iter();
    timers.fold(chain(protocol), |builder, timer| builder.param(timer, DAY_SECONDS * 1000))
}

fn blacklist(rpc: Rpc) -> Vec<Value> {
    rpc.call("fhs_getBlacklist", json!([])).as_array().unwrap().clone()
}

fn view(rpc: Rpc) -> u64 {
    rpc.status()["view"].as_u64().unwrap()
}

/// The height, once the blocks that follow a transaction have all come.
fn settled_height(cluster: &Cluster) -> u64 {
    wait_for("the chain to come to rest", || {
        let position = || (cluster.assert_one_chain(), view(cluster.rpc(0)));
        steady_for(Duration::from_millis(500), position).map(|(height, _)| height)
    })
}

fn a_dead_validator_alone_is_suspended_and_gets_its_turns_back(protocol: &str) {
    // With so long a timeout, a busy machine cannot make a healthy primary miss its turn.
    let builder = chain(protocol).param("timeout_ms", 6_000).param("suspension_views", 40);
    let cluster = builder.start();
    let (rpc, load) = (cluster.rpc(0), cluster.load(&[0, 1, 2], 20));
    cluster.node(3).kill();

    let listed = wait_for("a suspension", || Some(blacklist(rpc)).filter(|list| !list.is_empty()));
    let [entry] = &listed[..] else { panic!("{listed:?}") };
    assert_eq!((&entry["validator"], &entry["kind"]), (&json!("node3"), &json!("suspended")));
    let since = entry["since_height"].as_u64().unwrap();
    cluster.node(0).wait_height(since + 12);
    // Once the suspension is in force, no view is spent on the dead validator.
    let views = [since + 4, since + 12].map(|height| rpc.block(height)["view"].as_u64().unwrap());
    assert_eq!(views[1] - views[0], 8);

    cluster.node(3).start();
    let mut height = since;
    wait_until("node3 to lead again", || {
        let latest = rpc.height();
        let mut unseen = std::mem::replace(&mut height, latest)..=latest;
        assert!(blacklist(rpc).iter().all(|entry| entry["validator"] == "node3"));
        unseen.any(|height| rpc.block(height)["proposer"] == "node3")
    });
    assert_eq!(blacklist(rpc), [] as [Value; 0]);
    cluster.rpc(3).wait_committed(&load.stop());
    cluster.node(3).wait_log("suspended");
}

fn a_long_outage_is_quiet_and_ends_within_a_few_views(protocol: &str) {
    const TIMEOUT: Duration = Duration::from_millis(40);
    /// A NEWVIEW, the waiting transaction and an answer, with room to spare.
    const BYTES_PER_TIMEOUT: f64 = 4096.0;
    let cluster = chain(protocol).param("timeout_ms", TIMEOUT.as_millis()).start();
    let (rpc, node) = (cluster.rpc(0), cluster.node(0));
    cluster.commit(0);
    settled_height(&cluster);
    cluster.node(2).kill();
    cluster.node(3).kill();
    let waiting = cluster.transaction();
    rpc.send(&waiting).unwrap();

    let sent_bytes = || node.metrics().get("fhs_network_sent_bytes_total");
    let (started, bytes_before, view_before) = (Instant::now(), sent_bytes(), view(rpc));
    let mut counts = vec![bytes_before];
    wait_until("the node to repeat itself forty times", || {
        counts.push(sent_bytes());
        counts.dedup();
        counts.len() > 40
    });
    let bytes = sent_bytes() - bytes_before;
    let timeouts = started.elapsed().div_duration_f64(TIMEOUT);
    assert!(bytes < BYTES_PER_TIMEOUT * timeouts, "{bytes} in {timeouts} timeouts");
    // Views, and so the back-off, stand still: an outage of hours is no different from this one.
    assert!(view(rpc) <= view_before + 2);
    assert_eq!(node.health().unwrap().0, 503);

    cluster.node(2).spawn();
    cluster.node(3).spawn();
    let height = rpc.wait_committed(&[waiting.hash()]);
    assert!(rpc.block(height)["view"].as_u64().unwrap() <= view_before + 16);
    cluster.start_all();
    cluster.assert_one_chain();
}

fn a_clock_that_is_minutes_off_does_no_harm_and_shows(protocol: &str) {
    let began = Timestamp::now();
    let cluster = chain(protocol).param("timeout_ms", 300).init();
    let clock = Clock::attach(cluster.node(3), 0);
    cluster.start_all();
    for offset in [300, -300] {
        clock.set(offset);
        wait_until("the metrics to show the skew", || {
            let own = cluster.node(3).metrics().get("fhs_clock_skew_seconds");
            let labels = [("validator", "node3")];
            let seen =
                cluster.node(0).metrics().labelled("fhs_validator_clock_offset_seconds", &labels);
            [own, seen].iter().all(|seconds| (seconds - f64::from(offset)).abs() < 30.0)
        });
        assert!(cluster.node(0).metrics().get("fhs_clock_skew_seconds").abs() < 30.0);
        // Enough views for every validator's turn to come.
        cluster.commit(3);
        cluster.commit(0);
    }

    let (rpc, height) = (cluster.rpc(0), cluster.assert_one_chain());
    let time = |height| rpc.block(height)["time"].as_str().unwrap().parse::<Timestamp>().unwrap();
    let times: Vec<_> = (1..=height).map(time).collect();
    assert!(times.is_sorted_by(|a, b| a < b), "{times:?}");
    assert!(began <= times[0] && times[times.len() - 1] <= Timestamp::now(), "{times:?}");
    assert!(blacklist(rpc).iter().all(|entry| entry["kind"] != "banned"));
}

fn an_idle_chain_rests_and_wakes_at_once(protocol: &str) {
    const WATCHED: Duration = Duration::from_secs(2);
    let cluster = chain_without_timers(protocol).init();
    let clocks: Vec<_> = cluster.nodes().iter().map(|node| Clock::attach(node, 0)).collect();
    cluster.start_all();
    cluster.commit(0);
    let height = settled_height(&cluster);

    let node = cluster.node(1);
    let (started, before) = (Instant::now(), (processor_time(node), node.stored_bytes()));
    clocks.iter().for_each(|clock| clock.set(3 * DAY_SECONDS));
    assert_eq!(steady_for(WATCHED, || node.stored_bytes()), Some(before.1));
    assert!(processor_time(node) - before.0 < started.elapsed() / 20);
    assert_eq!(cluster.rpc(1).height(), height);
    assert_eq!(node.health().unwrap().0, 200);

    assert!(cluster.commit(1) <= height + 3);
    assert_eq!(blacklist(cluster.rpc(1)), [] as [Value; 0]);
}

fn a_new_chain_waits_for_no_timer_whoever_starts_last(protocol: &str) {
    for last in 0..4 {
        let cluster = chain_without_timers(protocol).init();
        let first = || (0..4).filter(|&index| index != last).map(|index| cluster.node(index));
        first().for_each(Node::spawn);
        first().for_each(Node::wait_listening);
        cluster.start_all();
        cluster.commit(last);
        cluster.assert_one_chain();
    }
}

fn processor_time(node: &Node) -> Duration {
    let stat = fs::read_to_string(format!("/proc/{}/stat", node.pid())).unwrap();
    // User and system time, in hundredths of a second, are the 12th and 13th fields after the name.
    let ticks = stat.rsplit_once(") ").unwrap().1.split(' ').skip(11).take(2);
    Duration::from_millis(10 * ticks.map(|field| field.parse::<u64>().unwrap()).sum::<u64>())
}

#[test]
fn heartbeats_keep_an_idle_chain_moving_and_blame_nobody() {
    let cluster = chain("pipelined").param("heartbeat_ms", 100).param("timeout_ms", 6_000).start();
    let (rpc, from) = (cluster.rpc(0), cluster.commit(0));
    cluster.node(0).wait_height(from + 12);
    let views = [from, from + 12].map(|height| rpc.block(height)["view"].as_u64().unwrap());
    assert_eq!(views[1] - views[0], 12);
}

#[test]
fn a_node_whose_peers_hang_is_live_but_not_ready() {
    let cluster = chain("pipelined").param("timeout_ms", 100).param("max_timeout_ms", 400).start();
    cluster.commit(0);
    cluster.node(2).freeze();
    cluster.node(3).freeze();
    let waiting = cluster.transaction();
    cluster.rpc(0).send(&waiting).unwrap();
    let (_, body) = wait_for("/health to fail", || cluster.node(0).health().filter(|h| h.0 == 503));
    assert_eq!((&body["live"], &body["ready"]), (&json!(true), &json!(false)));

    cluster.node(2).thaw();
    cluster.rpc(0).wait_committed(&[waiting.hash()]);
    cluster.node(0).wait_ready();
}
