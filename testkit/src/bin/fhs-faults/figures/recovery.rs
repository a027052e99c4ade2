//! What it costs when a validator dies, returns or restarts.

use std::time::Instant;

use anyhow::{Result, ensure};
use fhs_testkit::{Cluster, Node, Value, json, wait_until};

use super::{Arguments, SATURATION};
use crate::process::{bench_with, number};

pub(super) fn dead(arguments: &Arguments) -> Result<Value> {
    arguments.median("p50_ms", || {
        let cluster = arguments.chain("log")?.start();
        let healthy = bench_with(&cluster, 1_000, arguments.seconds, &[])?;
        let traffic = cluster.load(&[0, 1, 2], 100);
        cluster.node(3).kill();
        let killed = Instant::now();
        let blacklist = || cluster.rpc(0).call("fhs_getBlacklist", json!([]));
        wait_until("a suspension", || blacklist()[0]["validator"] == "node3");
        let suspended_after = killed.elapsed();
        traffic.stop();
        let mut report = bench_with(&cluster, 1_000, arguments.seconds, &[])?;
        let listed = blacklist();
        ensure!(listed.as_array().is_some_and(|all| all.len() == 1), "not node3 alone: {listed}");
        report["suspended_after_s"] = suspended_after.as_secs_f64().into();
        report["healthy_mean_ms"] = healthy["mean_ms"].clone();
        Ok(report)
    })
}

/// Starts `node`, and gives the seconds until it has `height`, its first connections included.
fn seconds_to_reach(node: &Node, height: u64) -> f64 {
    let started = Instant::now();
    node.spawn();
    node.wait_height(height);
    started.elapsed().as_secs_f64()
}

pub(super) fn catch_up(arguments: &Arguments) -> Result<Value> {
    let mut report = json!({});
    for app in ["log", "accounts"] {
        let (rate, cluster) = (arguments.rate(app, 1.0)?, arguments.chain(app)?.start());
        bench_with(&cluster, 1_000, 1, &[])?;
        cluster.node(3).stop();
        let missed = number(&bench_with(&cluster, rate, 2 * arguments.seconds, &[])?, "committed")?;
        let seconds = seconds_to_reach(cluster.node(3), cluster.rpc(0).height());
        report[app] = json!({ "missed": missed, "seconds": seconds, "tps": missed / seconds, "peak_tps": rate });
    }
    Ok(report)
}

/// Two chains take turns, so that both meet the same machine.
pub(super) fn history(arguments: &Arguments) -> Result<Value> {
    let (rate, seconds) = (arguments.rate("log", SATURATION)?, arguments.seconds / 2);
    let fill = |cluster: &Cluster| number(&bench_with(cluster, rate, seconds, &[])?, "committed");
    let measure = |cluster: &Cluster, transactions: f64| {
        let traffic = bench_with(cluster, rate, seconds, &[])?;
        let height = cluster.rpc(0).height();
        cluster.node(0).kill();
        let restart_s = seconds_to_reach(cluster.node(0), height);
        cluster.node(0).wait_ready();
        anyhow::Ok(
            json!({ "history": transactions, "tps": traffic["tps"], "restart_s": restart_s }),
        )
    };
    let old = arguments.chain("log")?.start();
    let history = (0..10).map(|_| fill(&old)).sum::<Result<f64>>()?;
    arguments.median("ratio", || {
        let young = arguments.chain("log")?.start();
        let short = measure(&young, fill(&young)?)?;
        drop(young);
        let long = measure(&old, history)?;
        let ratio = number(&long, "tps")? / number(&short, "tps")?;
        Ok(json!({ "short": short, "long": long, "ratio": ratio }))
    })
}
