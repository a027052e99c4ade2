//! Finds a chain's peak rate, then offers it ten times as much, with default settings.

use std::path::PathBuf;

use anyhow::Result;
use fhs_testkit::{Cluster, Value, json};

use crate::process::{bench, find_peak, highest, keeping_failures, memory_mib, number, total};

const OVERLOAD: f64 = 10.0;
const LEAST_SHARE_OF_PEAK: f64 = 0.8;
const MOST_MEMORY_MIB: u64 = 1024;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    #[arg(long, default_value = "log", value_parser = ["accounts", "log"])]
    app: String,
    /// The chain's peak rate [default: found by raising the offered rate]
    #[arg(long)]
    peak: Option<f64>,
    /// How long the overload lasts
    #[arg(long, default_value_t = 30)]
    seconds: u64,
    /// The binary under test [default: the one beside this program]
    #[arg(long)]
    fhs: Option<PathBuf>,
}

pub(crate) fn run(arguments: &Arguments) -> Result<bool> {
    let builder =
        Cluster::builder(crate::process::binary(arguments.fhs.as_deref())?).app(&arguments.app);
    let peak = match arguments.peak {
        Some(peak) => peak,
        None => find_peak(&builder.clone().start())?,
    };
    keeping_failures(builder.start(), |cluster| overload(cluster, peak, arguments))
}

fn overload(cluster: &Cluster, peak: f64, arguments: &Arguments) -> Result<bool> {
    cluster.commit(0);
    let timeouts_before = total(cluster, "fhs_timeouts_total");
    let traffic = bench(cluster, (OVERLOAD * peak) as u64, arguments.seconds)?;
    let timeouts = total(cluster, "fhs_timeouts_total") - timeouts_before;
    let memory_mib = highest(cluster, |node| memory_mib(node, "VmHWM"))?;
    let share = number(&traffic, "tps")? / peak;
    cluster.commit(0);

    let checks = [
        ("clients_were_told_to_retry", traffic["refused"].as_u64() > Some(0)),
        ("all_accepted_committed", traffic["accepted"] == traffic["committed"]),
        ("throughput_held", share > LEAST_SHARE_OF_PEAK),
        ("no_view_timed_out", timeouts == 0.0),
        ("memory_held", memory_mib < MOST_MEMORY_MIB),
    ];
    let report = json!({
        "app": arguments.app,
        "peak_tps": peak,
        "bench": traffic,
        "share_of_peak": share,
        "view_timeouts": timeouts,
        "peak_memory_mib": memory_mib,
        "checks": Value::from_iter(checks),
    });
    println!("{report:#}");
    Ok(checks.iter().all(|&(_, has_held)| has_held))
}
