//! Measures node processes, and drives them with `fhs bench`.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};
use fhs_testkit::{Cluster, Node, PATIENCE, Value};

/// A memory figure of `/proc/PID/status`, such as `VmRSS`.
pub(crate) fn memory_mib(node: &Node, field: &str) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{}/status", node.pid()))?;
    let line = status.lines().find(|line| line.starts_with(field));
    let kib = line.and_then(|line| line.split_whitespace().nth(1)?.parse::<u64>().ok());
    Ok(kib.with_context(|| format!("{} has ended", node.name()))? / 1024)
}

pub(crate) fn file_descriptors(node: &Node) -> Result<u64> {
    Ok(fs::read_dir(format!("/proc/{}/fd", node.pid()))?.count() as u64)
}

/// The highest of a figure among the nodes.
pub(crate) fn highest(cluster: &Cluster, figure: impl Fn(&Node) -> Result<u64>) -> Result<u64> {
    cluster.nodes().iter().try_fold(0, |highest, node| Ok(highest.max(figure(node)?)))
}

/// The sum of a metric over the nodes.
pub(crate) fn total(cluster: &Cluster, metric: &str) -> f64 {
    cluster.nodes().iter().map(|node| node.metrics().get(metric)).sum()
}

/// The report of `fhs bench` against all nodes.
pub(crate) fn bench(cluster: &Cluster, rate: u64, seconds: u64) -> Value {
    let urls = cluster.nodes().iter().map(|node| node.rpc().url()).collect::<Vec<_>>().join(",");
    let mut command = cluster.fhs().command(&["bench", "--json", "--rpc", &urls]);
    command.args(["--rate", &rate.to_string(), "--seconds", &seconds.to_string()]);
    if cluster.genesis().application == "accounts" {
        command.args(["--key", "accounts/dev0.key"]);
    }
    cluster.fhs().finish(command, b"", Duration::from_secs(seconds) + 5 * PATIENCE).json()
}
