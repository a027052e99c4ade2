//! Measures how long honest transactions wait while one validator attacks, against their usual wait.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::ValueEnum;
use fhs_testkit::hostile::{Attack, Siege};
use fhs_testkit::{Builder, Cluster, Node, Value, json};

use crate::process::memory_mib;

const MOST_SLOWDOWN: f64 = 2.0;

/// Lets the chain come to rest between two transactions.
const REST: Duration = Duration::from_millis(400);

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Which attacks to measure [default: all]
    #[arg(value_enum)]
    attacks: Vec<Attack>,
    /// How many validators there are, the attacker included
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u16).range(4..=128))]
    validators: u16,
    #[arg(long, default_value = "pipelined", value_parser = ["pipelined", "basic"])]
    protocol: String,
    /// How long each measurement lasts
    #[arg(long, default_value_t = 20)]
    seconds: u64,
    /// The binary under test [default: the one beside this program]
    #[arg(long)]
    fhs: Option<PathBuf>,
}

pub(crate) fn run(arguments: &Arguments) -> Result<bool> {
    let builder = Cluster::builder(crate::process::binary(arguments.fhs.as_deref())?);
    let builder = builder.validators(arguments.validators.into()).protocol(&arguments.protocol);
    let chosen = &arguments.attacks[..];
    let attacks = if chosen.is_empty() { Attack::value_variants() } else { chosen };
    let (mut usual_ms, mut reports) = ([None; 2], Vec::new());
    for &attack in attacks {
        let usual_ms = *usual_ms[usize::from(attack.needs_rest())].get_or_insert_with(|| {
            let cluster = builder.clone().app("log").start();
            let (_, clients) = cluster.nodes().split_last().expect("there are validators");
            (0..clients.len()).for_each(|index| _ = cluster.commit(index));
            median_wait_ms(&cluster, clients, attack, arguments.seconds)
        });
        let report = measure(builder.clone(), attack, usual_ms, arguments.seconds)?;
        eprintln!("{report}");
        reports.push(report);
    }
    let has_passed = reports.iter().all(|report| report["passed"] == true);
    let (validators, protocol) = (arguments.validators, &arguments.protocol);
    println!("{:#}", json!({ "validators": validators, "protocol": protocol, "attacks": reports }));
    Ok(has_passed)
}

/// One client sends one transaction at a time, to each of `nodes` in turn.
fn median_wait_ms(cluster: &Cluster, nodes: &[Node], attack: Attack, seconds: u64) -> f64 {
    let (started, mut waits_ms) = (Instant::now(), Vec::new());
    for node in nodes.iter().cycle() {
        std::thread::sleep(if attack.needs_rest() { REST } else { Duration::ZERO });
        let (transaction, sent) = (cluster.transaction(), Instant::now());
        node.rpc().commit(&transaction);
        waits_ms.push(sent.elapsed().as_secs_f64() * 1e3);
        if started.elapsed().as_secs() >= seconds {
            break;
        }
    }
    waits_ms.sort_by(f64::total_cmp);
    waits_ms[waits_ms.len() / 2]
}

fn measure(builder: Builder, attack: Attack, usual_ms: f64, seconds: u64) -> Result<Value> {
    let siege = Siege::start(builder, attack);
    let (cluster, honest) = (siege.cluster(), siege.honest());
    // Nodes that start late miss turns, which is no fault of the attack.
    (0..honest.len()).for_each(|index| _ = cluster.commit(index));
    let misses_before = siege.honest_misses();
    let wait_ms = median_wait_ms(cluster, honest, attack, seconds);
    let misses = siege.honest_misses() - misses_before;
    let memory = honest.iter().map(|node| memory_mib(node, "VmHWM")).collect::<Result<Vec<_>>>()?;

    let labels = [("validator", siege.attacker())];
    let is_named =
        |metric| honest.iter().any(|node| node.metrics().labelled(metric, &labels) > 0.0);
    let keeps_pace = wait_ms <= MOST_SLOWDOWN * usual_ms;
    let is_foiled = match attack {
        Attack::Dawdle => is_named("fhs_validator_slow"),
        Attack::Omit => is_named("fhs_validator_omitting"),
        Attack::Decoy => keeps_pace && siege.is_banned(),
        _ => keeps_pace,
    };
    let (strikes, _) = siege.strikes();
    Ok(json!({
        "attack": attack.to_possible_value().map(|value| value.get_name().to_owned()),
        "strikes": strikes,
        "usual_p50_ms": usual_ms,
        "p50_ms": wait_ms,
        "slowdown": wait_ms / usual_ms,
        "honest_turns_missed": misses,
        "attacker_banned": siege.is_banned(),
        "peak_memory_mib": memory.into_iter().max(),
        "passed": is_foiled && strikes > 0 && misses == 0,
    }))
}
