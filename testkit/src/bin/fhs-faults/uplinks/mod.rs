//! What a chain commits when each validator has an uplink of its own.

mod hosts;

use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::ValueEnum;
use fhs_consensus::Transaction;
use fhs_testkit::{Cluster, Condition, PATIENCE, Proxy, Value, json};

use crate::process::{binary, median, memory_mib, number};

const ENTRY_BYTES: u64 = 512;
const MOST_NODES: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Case {
    /// 4 validators at 20 Mbit/s, offered 1.5 times the limit
    Overload4,
    /// The same with 7
    Overload7,
    /// 4 validators at 20 Mbit/s, offered half the limit
    Half4,
    /// The same with 7
    Half7,
    /// 7 at 20 Mbit/s, offered the limit, all at one validator
    OneValidator,
    /// The same, all at one follower
    OneFollower,
    /// 7 at 20 Mbit/s, one of them dead, offered 1.5 times the limit
    Dead,
    /// 7 at 20 Mbit/s, with 25 ms added to every link, offered 1.5 times the limit
    Distant,
    /// 7 at 100 Mbit/s, offered 10,000 a second
    Fast,
    /// 4 at 10 Mbit/s, given 20 entries of 100 kB at once
    Burst,
    /// 3 at 100 Mbit/s offered 1,000 a second each, and one at 2 Mbit/s offered 50
    Thin,
    /// The same, with the thin one offered 1,000
    ThinOverload,
}

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Which cases to run [default: all]
    #[arg(value_enum)]
    cases: Vec<Case>,
    /// How long each load lasts
    #[arg(long, default_value_t = 20)]
    seconds: u64,
    /// Each figure is the median of this many runs
    #[arg(long, default_value_t = 3)]
    runs: usize,
    /// The binary under test [default: the one beside this program]
    #[arg(long)]
    fhs: Option<PathBuf>,
    /// Set when we start ourselves again in namespaces of our own.
    #[arg(long, hide = true)]
    isolated: bool,
}

impl Case {
    fn validators(self) -> usize {
        match self {
            Self::Overload4 | Self::Half4 | Self::Burst | Self::Thin | Self::ThinOverload => 4,
            _ => 7,
        }
    }

    fn megabits(self, node: usize) -> u64 {
        match self {
            Self::Thin | Self::ThinOverload if node == 3 => 2,
            Self::Thin | Self::ThinOverload | Self::Fast => 100,
            Self::Burst => 10,
            _ => 20,
        }
    }

    /// The entries a second that all uplinks carry if each crosses to each other validator once.
    fn limit(self) -> u64 {
        let validators = self.validators() as u64;
        self.megabits(0) * 125_000 / ENTRY_BYTES * validators / (validators - 1)
    }

    /// The nodes that clients send to, and how many entries a second.
    fn rates(self) -> Vec<(usize, u64)> {
        let spread =
            |nodes: usize, rate| (0..nodes).map(|node| (node, rate / nodes as u64)).collect();
        let (all, limit) = (self.validators(), self.limit());
        match self {
            Self::Overload4 | Self::Overload7 | Self::Distant => spread(all, 3 * limit / 2),
            Self::Dead => spread(all - 1, 3 * limit / 2),
            Self::Half4 | Self::Half7 => spread(all, limit / 2),
            Self::OneValidator => vec![(0, limit)],
            Self::OneFollower => vec![(all, limit)],
            Self::Fast => spread(all, 10_000),
            Self::Thin => vec![(0, 1_000), (1, 1_000), (2, 1_000), (3, 50)],
            Self::ThinOverload => spread(all, 4_000),
            Self::Burst => Vec::new(),
        }
    }
}

/// Prints one line of JSON for each case. It fails if anything that was accepted did not commit.
pub(crate) fn run(arguments: &Arguments) -> Result<bool> {
    if !arguments.isolated {
        return Err(crate::namespace::enter());
    }
    hosts::wire(MOST_NODES)?;
    let (chosen, mut has_passed) = (&arguments.cases, true);
    for &case in if chosen.is_empty() { Case::value_variants() } else { chosen } {
        let key = match case {
            Case::Burst => "seconds",
            Case::Half4 | Case::Half7 | Case::Fast | Case::Thin | Case::ThinOverload => "p50_ms",
            _ => "tps",
        };
        let report = median(arguments.runs, key, || {
            let report = measure(case, arguments)?;
            has_passed &= report["uncommitted"] == 0.0;
            Ok(report)
        })?;
        let name = case.to_possible_value().context("an unnamed case")?;
        println!("{}", json!({ name.get_name(): report }));
    }
    Ok(has_passed)
}

fn measure(case: Case, arguments: &Arguments) -> Result<Value> {
    let builder = Cluster::builder(binary(arguments.fhs.as_deref())?).app("log");
    let builder = builder.validators(case.validators()).hosts(hosts::address);
    let cluster = builder.followers(usize::from(case == Case::OneFollower)).init();
    for (index, node) in cluster.nodes().iter().enumerate() {
        hosts::cap(index, case.megabits(index))?;
        node.set_wrapper(&hosts::on_host(index).each_ref().map(String::as_str));
    }
    let _proxy = (case == Case::Distant).then(|| delay_links(&cluster)).transpose()?;
    cluster.start_all();
    cluster.commit(0);
    if case == Case::Dead {
        cluster.node(case.validators() - 1).kill();
    }
    let running = || cluster.nodes().iter().filter(|node| node.is_running());
    let timeouts = || running().map(|node| node.metrics().get("fhs_timeouts_total")).sum::<f64>();
    let timeouts_before = timeouts();
    let mut report = if case == Case::Burst {
        burst(&cluster)
    } else {
        load(&cluster, case, arguments.seconds)?
    };
    report["timeouts"] = (timeouts() - timeouts_before).into();
    let memory = running().map(|node| memory_mib(node, "VmHWM")).collect::<Result<Vec<_>>>()?;
    report["peak_memory_mib"] = memory.into_iter().max().into();
    Ok(report)
}

/// The kernel cannot add delay everywhere, so a proxy on the bridge does.
fn delay_links(cluster: &Cluster) -> Result<Proxy> {
    let proxy = cluster.proxy_at(hosts::HUB.into())?;
    let condition = Condition::delayed(Duration::from_millis(25));
    proxy.links().for_each(|(from, to)| proxy.set(from, to, condition));
    Ok(proxy)
}

fn burst(cluster: &Cluster) -> Value {
    let entries: Vec<_> = (0..20).map(|byte| Transaction::new(vec![byte; 100_000])).collect();
    let (rpc, started) = (cluster.rpc(0), Instant::now());
    entries.iter().for_each(|entry| drop(rpc.send(entry).expect("an idle chain takes a burst")));
    rpc.wait_committed(&entries.iter().map(Transaction::hash).collect::<Vec<_>>());
    json!({ "seconds": started.elapsed().as_secs_f64(), "uncommitted": 0.0 })
}

/// Each client runs on its node's host, so that its traffic takes nothing of the uplink.
fn load(cluster: &Cluster, case: Case, seconds: u64) -> Result<Value> {
    let bench = |(index, rate): (usize, u64)| {
        let line = format!(
            "bench --json --rpc {} --rate {rate} --seconds {seconds}",
            cluster.rpc(index).url()
        );
        let command =
            cluster.fhs().wrapped(&hosts::on_host(index), &Vec::from_iter(line.split(' ')));
        let output =
            cluster.fhs().finish(command, b"", Duration::from_secs(seconds) + 2 * PATIENCE);
        serde_json::from_str::<Value>(&output.stdout).with_context(|| output.to_string())
    };
    let reports = thread::scope(|scope| {
        let clients: Vec<_> =
            case.rates().into_iter().map(|it| scope.spawn(move || bench(it))).collect();
        clients
            .into_iter()
            .map(|it| it.join().expect("a client panicked"))
            .collect::<Result<Vec<_>>>()
    })?;
    let all = |key| reports.iter().map(|report| number(report, key)).collect::<Result<Vec<_>>>();
    let sum = |key| all(key).map(|values| values.into_iter().sum::<f64>());
    let highest = |key| all(key).map(|values| values.into_iter().fold(0.0, f64::max));
    let tps = sum("committed")? / highest("seconds")?;
    Ok(json!({
        "tps": tps.round(),
        "share_of_limit": (100.0 * tps / case.limit() as f64).round() / 100.0,
        "p50_ms": highest("p50_ms")?,
        "p99_ms": highest("p99_ms")?,
        "p50_ms_by_node": all("p50_ms")?,
        "uncommitted": sum("accepted")? - sum("committed")?,
    }))
}
