//! Steady traffic for a long time, during which memory, file descriptors and the disk of a node
//! that prunes must level off.

use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use fhs_testkit::{Cluster, json, wait_within};
use serde::Serialize;

use crate::process::{bench, file_descriptors, highest, keeping_failures, memory_mib, total};

const SAMPLES: u32 = 60;
/// How far the last third of the run may rise above the middle third, in which caches have filled.
const MEMORY_SLACK_PERCENT: u64 = 10;
const DESCRIPTOR_SLACK: u64 = 16;
/// Pruned index entries stay until a compaction meets them.
const DISK_SLACK_PERCENT: u64 = 25;

const PRUNING_NODE: usize = 3;
const KEPT_BLOCKS: u64 = 2000;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    #[arg(long, default_value = "accounts", value_parser = ["accounts", "log"])]
    app: String,
    /// Transactions a second
    #[arg(long, default_value_t = 1000)]
    rate: u64,
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u64).range(1..=10_000))]
    minutes: u64,
    /// The binary under test [default: the one beside this program]
    #[arg(long)]
    fhs: Option<PathBuf>,
}

/// The highest figures among the nodes at one moment, and the pruning node's disk.
#[derive(Clone, Copy, Debug, Serialize)]
struct Sample {
    seconds: u64,
    memory_mib: u64,
    file_descriptors: u64,
    disk_mib: u64,
}

pub(crate) fn run(arguments: &Arguments) -> Result<bool> {
    let builder =
        Cluster::builder(crate::process::binary(arguments.fhs.as_deref())?).app(&arguments.app);
    let cluster = builder.init();
    cluster.node(PRUNING_NODE).configure("storage.keep_blocks", KEPT_BLOCKS);
    cluster.start_all();
    keeping_failures(cluster, |cluster| soak(cluster, arguments))
}

fn soak(cluster: &Cluster, arguments: &Arguments) -> Result<bool> {
    let (started, seconds) = (Instant::now(), 60 * arguments.minutes);
    let mut samples = Vec::new();
    let traffic = thread::scope(|scope| {
        let traffic = scope.spawn(|| bench(cluster, arguments.rate, seconds));
        let has_ended = || traffic.is_finished().then_some(());
        while wait_within(Duration::from_secs(seconds) / SAMPLES, has_ended).is_none() {
            let sample = Sample {
                seconds: started.elapsed().as_secs(),
                memory_mib: highest(cluster, |node| memory_mib(node, "VmRSS"))?,
                file_descriptors: highest(cluster, file_descriptors)?,
                disk_mib: cluster.node(PRUNING_NODE).stored_bytes() >> 20,
            };
            eprintln!("{}", json!(sample));
            samples.push(sample);
        }
        traffic.join().map_err(|_| anyhow!("fhs bench hung"))?
    })?;
    ensure!(samples.len() >= 3, "fhs bench ended early: {traffic}");

    let peaks = |figure: fn(&Sample) -> u64| {
        let third = |n: usize| &samples[n * samples.len() / 3..(n + 1) * samples.len() / 3];
        [0, 1, 2].map(|n| third(n).iter().map(figure).max().unwrap_or_default())
    };
    let (memory, descriptors) = (peaks(|s| s.memory_mib), peaks(|s| s.file_descriptors));
    let disk = peaks(|sample| sample.disk_mib);
    let has_passed = 100 * memory[2] <= (100 + MEMORY_SLACK_PERCENT) * memory[1]
        && descriptors[2] <= descriptors[1] + DESCRIPTOR_SLACK
        && 100 * disk[2] <= (100 + DISK_SLACK_PERCENT) * disk[1]
        && traffic["accepted"] == traffic["committed"];
    let report = json!({
        "app": arguments.app,
        "minutes": arguments.minutes,
        "blocks": cluster.assert_one_chain(),
        "view_timeouts": total(cluster, "fhs_timeouts_total"),
        "bench": traffic,
        "peak_memory_mib_by_third": memory,
        "peak_file_descriptors_by_third": descriptors,
        "peak_pruned_disk_mib_by_third": disk,
        "unpruned_disk_mib": cluster.node(0).stored_bytes() >> 20,
        "passed": has_passed,
    });
    println!("{report:#}");
    Ok(has_passed)
}
