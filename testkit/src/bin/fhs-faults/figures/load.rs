//! Four healthy validators, from idle to saturated.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ed25519_zebra::batch::Verifier;
use ed25519_zebra::{SigningKey, VerificationKeyBytes};
use fhs_simulator::plot::{self, Panel, Series};
use fhs_testkit::{Cluster, Node, Value, json};

use super::{Arguments, SATURATION};
use crate::process::{bench_with, highest, memory_mib, number};

/// The shares of the peak rate at which the curve is measured.
const CURVE: [f64; 6] = [0.03, 0.15, 0.3, 0.45, 0.6, 0.75];

/// About a quarter of a minute at the peak.
const KEPT_BLOCKS: u64 = 300;

/// Two heartbeats.
const IDLE: Duration = Duration::from_secs(120);

pub(super) fn with_memory(cluster: &Cluster, mut report: Value) -> Result<Value> {
    report["peak_memory_mib"] = highest(cluster, |node| memory_mib(node, "VmHWM"))?.into();
    Ok(report)
}

/// One run on a new `log` chain.
fn log_at(arguments: &Arguments, rate: u64) -> Result<Value> {
    let cluster = arguments.chain("log")?.start();
    with_memory(&cluster, bench_with(&cluster, rate, arguments.seconds, &[])?)
}

pub(super) fn log(arguments: &Arguments) -> Result<Value> {
    let (saturating, twice) = (arguments.rate("log", SATURATION)?, arguments.rate("log", 2.0)?);
    Ok(json!({
        "at_1000": arguments.median("p50_ms", || log_at(arguments, 1_000))?,
        "at_20000": arguments.median("p50_ms", || log_at(arguments, 20_000))?,
        "peak": arguments.median("tps", || log_at(arguments, saturating))?,
        "at_twice_the_peak": arguments.median("tps", || log_at(arguments, twice))?,
    }))
}

pub(super) fn pruning(arguments: &Arguments) -> Result<Value> {
    let rate = arguments.rate("log", SATURATION)?;
    arguments.median("tps", || {
        let cluster = arguments.chain("log")?.configure("storage.keep_blocks", KEPT_BLOCKS).start();
        let mut report = bench_with(&cluster, rate, 6 * arguments.seconds, &[])?;
        report["stored_mb"] = (cluster.node(0).stored_bytes() / 1_000_000).into();
        with_memory(&cluster, report)
    })
}

pub(super) fn accounts(arguments: &Arguments) -> Result<Value> {
    let (check_us, cores) = (signature_check_us(), std::thread::available_parallelism()?.get());
    let limit_tps = cores as f64 * 1e6 / (4.0 * check_us);
    let mut report = json!({ "signature_check_us": check_us, "signature_limit_tps": limit_tps });
    let rate = arguments.rate("accounts", SATURATION)?;
    for accounts in ["100000", "1000000"] {
        let (cluster, more) = (arguments.chain("accounts")?.start(), ["--accounts", accounts]);
        let run = || bench_with(&cluster, rate, arguments.seconds, &more);
        report[accounts] = with_memory(&cluster, arguments.median("tps", run)?)?;
    }
    Ok(report)
}

/// One signature's share of ed25519-zebra's time for a batch of 1,024 from as many senders, at best.
fn signature_check_us() -> f64 {
    let keys = std::iter::repeat_with(|| SigningKey::from(rand::random::<[u8; 32]>()));
    let signed = keys.map(|key| (VerificationKeyBytes::from(&key), key.sign(b"a message")));
    let signed = Vec::from_iter(signed.take(1024));
    let time = |_| {
        let (started, mut batch) = (Instant::now(), Verifier::new());
        signed.iter().for_each(|(key, signature)| batch.queue((*key, *signature, b"a message")));
        batch.verify(rand::rng()).expect("each was signed by its key");
        started.elapsed().as_secs_f64() * 1e6 / signed.len() as f64
    };
    (0..20).map(time).fold(f64::MAX, f64::min)
}

pub(super) fn curve(arguments: &Arguments) -> Result<Value> {
    let (mut panels, mut report) = (Vec::new(), json!({}));
    for app in ["log", "accounts"] {
        let rates = CURVE.map(|share| arguments.rate(app, share));
        let cluster = arguments.chain(app)?.start();
        let run = |rate: Result<u64>| bench_with(&cluster, rate?, arguments.seconds / 2, &[]);
        let runs = rates.into_iter().map(run).collect::<Result<Vec<_>>>()?;
        let series = |name: &str, key, colour| {
            let point = |run| Ok(((number(run, "tps")? / 100.0).round() / 10.0, number(run, key)?));
            let points = runs.iter().map(point).collect::<Result<_>>()?;
            anyhow::Ok(Series { name: name.to_owned(), colour, dashes: 0, points })
        };
        panels.push(Panel {
            title: app.to_owned(),
            x_label: "thousand transactions committed a second",
            y_label: "submit to commit, ms",
            series: vec![
                series("median", "p50_ms", plot::BLUE)?,
                series("99th percentile", "p99_ms", plot::RED)?,
            ],
        });
        report[app] = runs.into();
    }
    let svg = plot::figure("Four validators and their load on one machine", &panels);
    fs::write(&arguments.plot, svg).with_context(|| arguments.plot.display().to_string())?;
    Ok(report)
}

pub(super) fn idle(arguments: &Arguments) -> Result<Value> {
    let cluster = arguments.chain("accounts")?.start();
    cluster.commit(0);
    std::thread::sleep(Duration::from_secs(5));
    let node = cluster.node(0);
    let (cpu_before, bytes_before) = (cpu_seconds(node)?, node.stored_bytes());
    std::thread::sleep(IDLE);
    let grown = node.stored_bytes().saturating_sub(bytes_before);
    Ok(json!({
        "percent_of_a_core": 100.0 * (cpu_seconds(node)? - cpu_before) / IDLE.as_secs_f64(),
        "disk_mb_a_day": grown as f64 / 1e6 * 86_400.0 / IDLE.as_secs_f64(),
        "memory_mib": memory_mib(node, "VmRSS")?,
    }))
}

pub(super) fn proof(arguments: &Arguments) -> Result<Value> {
    let cluster = arguments.chain("accounts")?.start();
    let wait_ms = |_| {
        // Long enough for the chain to come to rest.
        std::thread::sleep(Duration::from_millis(200));
        let (rpc, transaction) = (cluster.rpc(0), cluster.transaction());
        rpc.commit(&transaction);
        let committed = Instant::now();
        rpc.call("fhs_getTransactionProof", json!([transaction.hash()]));
        committed.elapsed().as_secs_f64() * 1e3
    };
    Ok(json!({ "slowest_of_20_ms": (0..20).map(wait_ms).fold(0.0, f64::max) }))
}

fn cpu_seconds(node: &Node) -> Result<f64> {
    let mut nanoseconds = 0.0;
    for task in fs::read_dir(format!("/proc/{}/task", node.pid()))? {
        let statistics = fs::read_to_string(task?.path().join("schedstat"))?;
        nanoseconds += statistics.split(' ').next().unwrap_or_default().parse::<f64>()?;
    }
    Ok(nanoseconds / 1e9)
}
