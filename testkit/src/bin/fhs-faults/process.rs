//! Measures node processes, and drives them with `fhs bench`.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use fhs_testkit::{Cluster, Node, PATIENCE, Value};

const FIRST_RATE: f64 = 4_000.0;
const STEP_SECONDS: u64 = 3;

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

/// The report of `fhs bench` against all nodes. It keeps sending to a node that says it is full.
pub(crate) fn bench(cluster: &Cluster, rate: u64, seconds: u64) -> Result<Value> {
    bench_with(cluster, rate, seconds, &["--backoff-ms", "0"])
}

/// The report of `fhs bench` against all nodes, with `more` arguments.
pub(crate) fn bench_with(
    cluster: &Cluster,
    rate: u64,
    seconds: u64,
    more: &[&str],
) -> Result<Value> {
    let urls = cluster.nodes().iter().map(|node| node.rpc().url()).collect::<Vec<_>>().join(",");
    let mut command = cluster.fhs().command(&["bench", "--json", "--rpc", &urls]);
    command.args(more).args(["--rate", &rate.to_string(), "--seconds", &seconds.to_string()]);
    if cluster.genesis().application == "accounts" {
        command.args(["--key", "accounts/dev0.key"]);
    }
    let output = cluster.fhs().finish(command, b"", Duration::from_secs(seconds) + 5 * PATIENCE);
    // It also reports when some of what was accepted did not commit, which the caller judges.
    let report = serde_json::from_str::<Value>(&output.stdout).ok();
    report.filter(|report| report["tps"].is_number()).with_context(|| output.to_string())
}

pub(crate) fn number(report: &Value, key: &str) -> Result<f64> {
    report[key].as_f64().with_context(|| format!("no {key} in {report}"))
}

/// Raises the offered rate by half at a time, until the chain falls well short of it.
pub(crate) fn find_peak(cluster: &Cluster) -> Result<f64> {
    let (mut rate, mut peak) = (FIRST_RATE, 0.0_f64);
    loop {
        let committed = number(&bench(cluster, rate as u64, STEP_SECONDS)?, "tps")?;
        eprintln!("offered {rate:.0} tx/s, committed {committed:.0}");
        peak = peak.max(committed);
        if committed < 0.75 * rate {
            return Ok(peak);
        }
        rate *= 1.5;
    }
}

/// Runs `work` on `cluster`, whose homes and logs stay unless it passes.
pub(crate) fn keeping_failures(
    mut cluster: Cluster,
    work: impl FnOnce(&Cluster) -> Result<bool>,
) -> Result<bool> {
    cluster.keep();
    let directory = cluster.dir().to_owned();
    eprintln!("homes and logs are in {}, and stay if the run fails", directory.display());
    let has_passed = work(&cluster)?;
    drop(cluster);
    if has_passed {
        fs::remove_dir_all(directory)?;
    }
    Ok(has_passed)
}

/// The `fhs` binary: `given`, or else the one beside this program.
pub(crate) fn binary(given: Option<&Path>) -> Result<PathBuf> {
    let path = match given {
        Some(path) => path.to_owned(),
        None => std::env::current_exe()?.with_file_name("fhs"),
    };
    anyhow::ensure!(path.is_file(), "{} is missing: build it, or give --fhs", path.display());
    Ok(path)
}

/// Of `runs` reports, the one whose `key` is the median.
pub(crate) fn median(
    runs: usize,
    key: &str,
    mut run: impl FnMut() -> Result<Value>,
) -> Result<Value> {
    let mut reports = Vec::new();
    for _ in 0..runs.max(1) {
        let report = run()?;
        reports.push((number(&report, key)?, report));
    }
    reports.sort_by(|a, b| a.0.total_cmp(&b.0));
    Ok(reports.swap_remove(reports.len() / 2).1)
}
