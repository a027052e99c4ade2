//! A fault run with signers, standbys and promotions, or the time that a promotion takes.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Result;
use fhs_testkit::faults::failover::{self, Failovers, Mishap};
use fhs_testkit::{Cluster, Value, faults, json};

use crate::process::{binary, keeping_failures};
use crate::run::{findings, verify_databases};

/// Whole rounds of faults end at once, and some leave no node of a validator connected.
const RECOVERY_LIMIT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Fixes the faults and their order [default: random]
    #[arg(long)]
    seed: Option<u64>,
    #[arg(long, default_value = "pipelined", value_parser = ["pipelined", "basic"])]
    protocol: String,
    /// Go on until there have been this many
    #[arg(long, default_value_t = 500)]
    promotions: u64,
    /// Transfers a second
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rate: u32,
    /// Instead, time this many promotions after each thing that can befall the old node
    #[arg(long, value_name = "N")]
    time: Option<usize>,
    /// The binary under test [default: the one beside this program]
    #[arg(long)]
    fhs: Option<PathBuf>,
}

pub(crate) fn run(arguments: &Arguments) -> Result<bool> {
    let builder = Cluster::builder(binary(arguments.fhs.as_deref())?).protocol(&arguments.protocol);
    keeping_failures(failover::cluster(builder), |cluster| {
        let (started, failovers) = (Instant::now(), Failovers::start(cluster)?);
        if let Some(count) = arguments.time {
            println!("{:#}", time(cluster, &failovers, count)?);
            return Ok(true);
        }
        let seed = arguments.seed.unwrap_or_else(|| rand::random::<u32>().into());
        eprintln!("seed {seed}");
        let seen = failovers.run(seed, arguments.promotions, arguments.rate)?;
        let seconds = started.elapsed().as_secs();
        let mut violations = faults::check(&seen, RECOVERY_LIMIT);
        violations.extend(verify_databases(cluster));
        let report = json!({ "seed": seed, "protocol": arguments.protocol, "seconds": seconds });
        println!("{:#}", findings(report, &seen, &violations));
        Ok(violations.is_empty())
    })
}

fn time(cluster: &Cluster, failovers: &Failovers<'_>, count: usize) -> Result<Value> {
    let (_load, mut report) = (cluster.load(&[0], 10), json!({}));
    for mishap in Mishap::OF_THE_OLD_NODE {
        let times = (0..count).map(|_| Ok(failovers.time(1, mishap)?.as_millis()));
        let mut times_ms = times.collect::<Result<Vec<_>>>()?;
        times_ms.sort_unstable();
        report[mishap.name()] =
            json!({ "median_ms": times_ms.get(count / 2), "longest_ms": times_ms.last() });
    }
    Ok(report)
}
