//! One fault run and its report.

use std::path::PathBuf;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::Result;
use fhs_testkit::faults::{self, Observations, Options, Rule, Violation};
use fhs_testkit::{Cluster, Value, json};

use crate::namespace;
use crate::process::keeping_failures;

const VIOLATIONS_SHOWN: usize = 20;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Fixes the faults and their order [default: random]
    #[arg(long)]
    seed: Option<u64>,
    /// The size of the validator set; one more node moves in and out of it
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u8).range(1..=16))]
    validators: u8,
    #[arg(long, default_value = "pipelined", value_parser = ["pipelined", "basic"])]
    protocol: String,
    #[arg(long, default_value = "accounts", value_parser = ["accounts", "evm"])]
    app: String,
    /// How long to go on starting faults
    #[arg(long, default_value_t = 300)]
    seconds: u64,
    /// Transfers a second
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..))]
    rate: u32,
    /// How soon commits must resume once a quorum is back
    #[arg(long, default_value_t = 10)]
    recovery_seconds: u64,
    /// Hold bytes back in the proxy, even where a network namespace could drop packets
    #[arg(long)]
    no_namespace: bool,
    /// The binary under test [default: the one beside this program]
    #[arg(long)]
    fhs: Option<PathBuf>,
    /// Set when we start ourselves again in a namespace of our own.
    #[arg(long, hide = true)]
    isolated: bool,
}

pub(crate) fn run(arguments: Arguments) -> Result<bool> {
    if arguments.isolated {
        namespace::require_own()?;
    } else if !arguments.no_namespace && can_isolate() {
        return Err(namespace::enter());
    }
    let options = Options {
        binary: crate::process::binary(arguments.fhs.as_deref())?,
        seed: arguments.seed.unwrap_or_else(|| rand::random::<u32>().into()),
        validators: arguments.validators.into(),
        protocol: arguments.protocol,
        application: arguments.app,
        duration: Duration::from_secs(arguments.seconds),
        rate: arguments.rate,
        filter_packets: arguments.isolated,
    };
    eprintln!("seed {}", options.seed);
    keeping_failures(faults::cluster(&options), |cluster| {
        let started = Instant::now();
        let seen = faults::run(cluster, &options)?;
        let took = started.elapsed();
        let mut violations = faults::check(&seen, Duration::from_secs(arguments.recovery_seconds));
        violations.extend(verify_databases(cluster));
        println!("{:#}", report(&options, took, &seen, &violations));
        Ok(violations.is_empty())
    })
}

fn can_isolate() -> bool {
    let mut trial = namespace::isolated();
    trial.args(["nft", "add", "table", "ip", "fhs"]).stderr(Stdio::null());
    let can = trial.status().is_ok_and(|status| status.success());
    if !can {
        eprintln!("no network namespace with nftables can be made here; the proxy cuts the links");
    }
    can
}

pub(crate) fn verify_databases(cluster: &Cluster) -> impl Iterator<Item = Violation> {
    cluster.nodes().iter().filter_map(|node| {
        let arguments = ["db", "verify", "--home", node.name()];
        let fhs = cluster.fhs();
        let output = fhs.finish(fhs.command(&arguments), b"", Duration::from_secs(3600));
        (!output.status.success())
            .then(|| Violation { rule: Rule::OneChain, detail: output.to_string() })
    })
}

fn report(options: &Options, took: Duration, seen: &Observations, found: &[Violation]) -> Value {
    let run = json!({
        "seed": options.seed,
        "validators": options.validators,
        "protocol": options.protocol,
        "application": options.application,
        "network": if options.filter_packets { "namespace" } else { "proxy" },
        "seconds": took.as_secs(),
    });
    findings(run, seen, found)
}

/// Adds what was seen, and what was wrong with it, to the description of a run.
pub(crate) fn findings(run: Value, seen: &Observations, found: &[Violation]) -> Value {
    let history = &seen.history;
    let mut recoveries_ms: Vec<_> =
        history.recoveries.iter().map(|recovery| recovery.took.as_millis()).collect();
    recoveries_ms.sort_unstable();
    let findings = json!({
        "faults": history.counts,
        "blocks": seen.databases.iter().map(|database| database.chain.len()).max(),
        "commits_seen": history.commits.len(),
        "reads": history.block_reads.len() + history.account_reads.len(),
        "signatures": seen.signatures.len(),
        "recoveries": recoveries_ms.len(),
        "median_recovery_ms": recoveries_ms.get(recoveries_ms.len() / 2),
        "longest_recovery_ms": recoveries_ms.last(),
        "violations": found.len(),
        "first_violations": Vec::from_iter(found.iter().take(VIOLATIONS_SHOWN).map(Violation::to_string)),
    });
    [run, findings]
        .iter()
        .filter_map(Value::as_object)
        .flatten()
        .map(|(key, it)| (key, it.clone()))
        .collect()
}
