//! Finds a chain's peak rate, then offers it ten times as much, with default settings.

use std::path::PathBuf;

use anyhow::{Context, Result};
use fhs_testkit::{Cluster, Value, json};

use crate::process::{bench, highest, keeping_failures, memory_mib, total};

const OVERLOAD: f64 = 10.0;
const LEAST_SHARE_OF_PEAK: f64 = 0.8;
const MOST_MEMORY_MIB: u64 = 1024;
const FIRST_RATE: u64 = 4_000;
const STEP_SECONDS: u64 = 5;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    #[arg(long, default_value = "log", value_parser = ["accounts", "log"])]
    app: String,
    /// The chain's peak rate [default: found by doubling the offered rate]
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
    let builder = Cluster::builder(crate::binary(arguments.fhs.as_deref())?).app(&arguments.app);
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
    let share = tps(&traffic)? / peak;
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

/// Doubles the offered rate until the chain falls well short of it.
fn find_peak(cluster: &Cluster) -> Result<f64> {
    let (mut rate, mut peak) = (FIRST_RATE, 0.0_f64);
    loop {
        let committed = tps(&bench(cluster, rate, STEP_SECONDS)?)?;
        eprintln!("offered {rate} tx/s, committed {committed:.0}");
        peak = peak.max(committed);
        if committed < 0.8 * rate as f64 {
            return Ok(peak);
        }
        rate *= 2;
    }
}

fn tps(report: &Value) -> Result<f64> {
    report["tps"].as_f64().context("fhs bench gave no rate")
}
