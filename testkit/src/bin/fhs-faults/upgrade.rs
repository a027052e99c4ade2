//! A rolling upgrade under load, and the way back.

use std::path::PathBuf;

use anyhow::Result;
use fhs_testkit::{Cluster, json};

use crate::process::{bench, binary, keeping_failures, total};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The earlier release's binary
    #[arg(long)]
    from: PathBuf,
    #[arg(long, default_value = "log", value_parser = ["accounts", "log"])]
    app: String,
    #[arg(long, default_value = "pipelined", value_parser = ["pipelined", "basic"])]
    protocol: String,
    /// Transactions a second
    #[arg(long, default_value_t = 2_000)]
    rate: u32,
    /// How long each mix of the two releases is measured
    #[arg(long, default_value_t = 5)]
    seconds: u64,
    /// The binary under test [default: the one beside this program]
    #[arg(long)]
    fhs: Option<PathBuf>,
}

/// Prints one line of JSON for each mix. It fails if anything that was accepted did not commit.
pub(crate) fn run(arguments: &Arguments) -> Result<bool> {
    let new = binary(arguments.fhs.as_deref())?.canonicalize()?;
    let builder = Cluster::builder(binary(Some(&arguments.from))?).followers(1);
    let cluster = builder.app(&arguments.app).protocol(&arguments.protocol).start();
    // The shell drops the earlier binary from the command, and runs the one that is its own name.
    let use_new = ["sh", "-c", "shift; exec \"$0\" \"$@\"", &new.to_string_lossy()];
    keeping_failures(cluster, |cluster| {
        let (count, mut has_passed) = (cluster.nodes().len(), true);
        for step in 0..2 * count {
            let (index, is_forward) = (step % count, step < count);
            let others: Vec<_> = (0..count).filter(|other| *other != index).collect();
            let load = cluster.load(&others, arguments.rate / 4);
            cluster.node(index).stop();
            cluster.node(index).set_wrapper(if is_forward { &use_new } else { &[] });
            cluster.start_all();
            cluster.rpc(index).wait_committed(&load.stop());

            let timeouts_before = total(cluster, "fhs_timeouts_total");
            let report = bench(cluster, arguments.rate.into(), arguments.seconds)?;
            has_passed &= report["accepted"] == report["committed"];
            let line = json!({
                "new_nodes": if is_forward { index + 1 } else { count - index - 1 },
                "bench": report,
                "timeouts": total(cluster, "fhs_timeouts_total") - timeouts_before,
                "height": cluster.assert_one_chain(),
            });
            println!("{line}");
        }
        Ok(has_passed)
    })
}
