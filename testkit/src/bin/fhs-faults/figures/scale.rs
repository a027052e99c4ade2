//! More validators, larger blocks and longer links.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::Result;
use fhs_testkit::{Condition, Value, json};

use super::{Arguments, SATURATION};
use crate::process::{bench_with, number, total};

const DELAY: Duration = Duration::from_millis(50);

/// Long enough for a chain with that delay to come to rest.
const REST: Duration = Duration::from_secs(2);

pub(super) fn validators(arguments: &Arguments) -> Result<Value> {
    let (rate, mut reports) = (arguments.rate("log", SATURATION)?, Vec::new());
    for count in [4, 7, 16, 31] {
        let cluster = arguments.chain("log")?.validators(count).start();
        cluster.commit(0);
        let (height, timeouts) = (cluster.rpc(0).height(), total(&cluster, "fhs_timeouts_total"));
        let light = bench_with(&cluster, 1_000, arguments.seconds, &[])?;
        let view_ms =
            1000.0 * number(&light, "seconds")? / (cluster.rpc(0).height() - height) as f64;
        // Every validator handles every transaction, and all share this machine.
        let heavy = bench_with(&cluster, 4 * rate / count as u64, arguments.seconds / 2, &[])?;
        let timeouts = total(&cluster, "fhs_timeouts_total") - timeouts;
        reports.push(json!({
            "validators": count,
            "view_ms": view_ms,
            "p50_ms_at_1000": light["p50_ms"],
            "peak_tps": heavy["tps"],
            "timeouts": timeouts,
        }));
    }
    Ok(reports.into())
}

/// Entries of 8 KiB, so that the blocks fill.
pub(super) fn blocks(arguments: &Arguments) -> Result<Value> {
    let (rate, mut reports) = (arguments.rate("log", 0.15)?, Vec::new());
    for bytes in [1_000_000, 2_000_000] {
        let cluster = arguments.chain("log")?.param("max_block_bytes", bytes).start();
        let traffic = bench_with(&cluster, rate, arguments.seconds / 2, &["--size", "8192"])?;
        let (megabytes, blocks) =
            (number(&traffic, "committed")? * 8192e-6, cluster.rpc(0).height() as f64);
        reports.push(json!({
            "max_block_bytes": bytes,
            "mean_block_mb": megabytes / blocks,
            "mb_a_second": megabytes / number(&traffic, "seconds")?,
            "view_ms": 1000.0 * number(&traffic, "seconds")? / blocks,
        }));
    }
    Ok(reports.into())
}

pub(super) fn delay(arguments: &Arguments) -> Result<Value> {
    let mut report = json!({});
    for protocol in ["pipelined", "basic"] {
        let cluster = arguments.chain("log")?.protocol(protocol).init();
        let proxy = cluster.proxy_at(Ipv4Addr::LOCALHOST.into())?;
        proxy.links().for_each(|(from, to)| proxy.set(from, to, Condition::delayed(DELAY)));
        cluster.start_all();
        cluster.commit(0);
        let lone = |turn: usize| {
            std::thread::sleep(REST);
            let started = Instant::now();
            cluster.commit(turn % 4);
            started.elapsed().as_secs_f64() * 1e3
        };
        let mut lone = Vec::from_iter((0..9).map(lone));
        lone.sort_by(f64::total_cmp);
        let busy = number(&bench_with(&cluster, 1_000, arguments.seconds, &[])?, "p50_ms")?;
        for (name, p50_ms) in [("lone", lone[lone.len() / 2]), ("at_1000", busy)] {
            let delays = p50_ms / DELAY.as_millis() as f64;
            report[protocol][name] = json!({ "p50_ms": p50_ms, "message_delays": delays });
        }
    }
    Ok(report)
}
