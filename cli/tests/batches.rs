//! Transactions travel ahead of blocks: over thin links, under overload, and beside a liar.
#![allow(clippy::unwrap_used)]

use std::net::Ipv4Addr;

use fhs_consensus::Transaction;
use fhs_testkit::hostile::Liar;
use fhs_testkit::{Builder, Cluster, Condition, Proxy, wait_for, wait_until};

fn builder() -> Builder {
    Cluster::builder(env!("CARGO_BIN_EXE_fhs"))
}

fn start_on_thin_links(cluster: &Cluster, bytes_per_second: u32) -> Proxy {
    let proxy = cluster.proxy_at(Ipv4Addr::LOCALHOST.into()).unwrap();
    let thin = Condition { bytes_per_second: Some(bytes_per_second), ..Condition::default() };
    proxy.links().for_each(|(from, to)| proxy.set(from, to, thin));
    cluster.start_all();
    proxy
}

fn large_entry() -> Transaction {
    Transaction::new(rand::random::<[u8; 20]>().repeat(5_000))
}

fn received(cluster: &Cluster, index: usize, channel: &str) -> f64 {
    let metrics = cluster.node(index).metrics();
    metrics.labelled("fhs_network_received_bytes_total", &[("channel", channel)])
}

#[test]
fn a_burst_crosses_thin_links_in_batches_and_not_in_proposals() {
    let cluster = builder().app("log").init();
    let _proxy = start_on_thin_links(&cluster, 400_000);
    let burst = Vec::from_iter((0..20).map(|_| large_entry()));
    burst.iter().for_each(|entry| drop(cluster.rpc(0).send(entry).unwrap()));
    cluster.rpc(0).wait_committed(&Vec::from_iter(burst.iter().map(Transaction::hash)));
    cluster.assert_one_chain();
    let others = |channel| (1..4).map(|index| received(&cluster, index, channel)).sum::<f64>();
    assert!(others("transactions") > 4e6 && others("proposals") < 1e6);
}

#[test]
fn an_overloaded_follower_refuses_retryably_and_commits_what_it_took() {
    let cluster = builder().app("log").followers(1).init();
    let proxy = start_on_thin_links(&cluster, 50_000);
    let mut accepted = Vec::new();
    let refusal = wait_for("the follower to refuse an entry", || {
        let entry = large_entry();
        cluster.rpc(4).send(&entry).map(|_| accepted.push(entry.hash())).err()
    });
    assert!(refusal.is_retryable() && refusal.to_string().contains("full"), "{refusal}");
    assert!(cluster.node(4).metrics().get("fhs_backlog_bytes") > 0.0);
    proxy.links().for_each(|(from, to)| proxy.set(from, to, Condition::default()));
    cluster.rpc(4).wait_committed(&accepted);
    wait_until("the backlog to go", || cluster.node(4).metrics().get("fhs_backlog_bytes") == 0.0);
    cluster.commit(4);
}

#[test]
fn a_validator_that_lies_about_batches_keeps_nothing_from_committing() {
    let cluster = builder().followers(1).start();
    cluster.node(3).kill();
    let _liar = Liar::start(&cluster, 3);
    let swallowed = [("peer", "node3"), ("channel", "transactions")];
    let load = cluster.load(&[4], 200);
    wait_until("the follower to hand the liar a batch", || {
        cluster.node(4).metrics().labelled("fhs_peer_sent_bytes_total", &swallowed) > 1_000.0
    });
    cluster.rpc(4).wait_committed(&load.stop());
    // The liar gave each of its own transfers to one node only.
    let payer = cluster.wallet(Liar::ACCOUNT).address();
    wait_until("the liar's transfers", || cluster.rpc(0).account(payer).1 > 0);
    cluster.assert_one_chain();
}
