//! A seeded mutation fuzzer for the decoders and parsers. It knows the fields of its samples, but
//! not which code an input reaches. `docs/testing.md` describes it.

mod chain;
mod engine;
mod mutate;
mod targets;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Context, Result};
use clap::Parser;
use clap::builder::PossibleValuesParser;
use cpu_time::ThreadTime;
use fhs_consensus::Hash;
use fhs_testkit::{Value, json};

use crate::chain::Chain;
use crate::targets::TARGETS;

/// Feeds changed copies of valid input to the decoders, all targets side by side.
#[derive(Parser)]
#[command(name = "fhs-fuzz")]
struct Arguments {
    /// Which targets [default: all]
    #[arg(value_parser = PossibleValuesParser::new(TARGETS.map(|(name, _)| name)))]
    targets: Vec<String>,
    /// How much CPU time each target gets
    #[arg(long, default_value_t = 600)]
    seconds: u64,
    /// Fixes the inputs and their order [default: random]
    #[arg(long)]
    seed: Option<u64>,
    /// Where failing inputs are saved. The tests replay the files in testkit/findings
    #[arg(long, default_value = "testkit/findings")]
    findings: PathBuf,
}

fn main() -> Result<ExitCode> {
    let arguments = Arguments::parse();
    let seed = arguments.seed.unwrap_or_else(|| rand::random::<u32>().into());
    eprintln!("seed {seed}");
    let chain = Chain::build()?;
    let is_chosen = |name: &str| {
        arguments.targets.is_empty() || arguments.targets.iter().any(|chosen| chosen == name)
    };
    let reports = thread::scope(|scope| {
        let (arguments, chain) = (&arguments, &chain);
        let runs: Vec<_> = (TARGETS.into_iter().filter(|(name, _)| is_chosen(name)))
            .map(|(name, make)| scope.spawn(move || run(arguments, name, make(chain)?, seed)))
            .collect();
        runs.into_iter()
            .map(|run| run.join().ok().context("a target failed to start")?)
            .collect::<Result<Vec<_>>>()
    })?;
    println!("{:#}", json!({"seed": seed, "seconds": arguments.seconds, "targets": reports}));
    let is_clean = reports.iter().all(|report| report["findings"] == json!([]));
    Ok(if is_clean { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn run(arguments: &Arguments, name: &str, mut target: engine::Target, seed: u64) -> Result<Value> {
    let (started, allowed) = (ThreadTime::now(), Duration::from_secs(arguments.seconds));
    let outcome = target.fuzz(seed, |_| started.elapsed() < allowed)?;
    let mut findings = Vec::new();
    for (cause, input) in &outcome.findings {
        let path = arguments.findings.join(format!("{name}-{:.12}", Hash::of(input)));
        fs::create_dir_all(&arguments.findings).and_then(|()| fs::write(&path, input))?;
        findings.push(json!({"cause": cause, "input": path}));
    }
    Ok(json!({
        "target": name,
        "executions": outcome.executions,
        "accepted": outcome.accepted,
        "most_allocated_bytes": outcome.most_allocated_bytes,
        "findings": findings,
    }))
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    #[test]
    fn a_short_run_and_all_earlier_findings_pass() {
        let (seed, chain) = (fhs_testkit::seed(), Chain::build().unwrap());
        let saved = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("findings"));
        let saved: Vec<_> = saved.into_iter().flatten().map(Result::unwrap).collect();
        for (name, make) in TARGETS {
            let mut target = make(&chain).unwrap();
            for file in saved.iter().filter(|f| f.file_name().to_str().unwrap().starts_with(name)) {
                let verdict = target.execute(&fs::read(file.path()).unwrap()).0;
                assert!(verdict.is_ok(), "{file:?}: {verdict:?}");
            }
            let outcome = target.fuzz(seed, |executions| executions < 3_000).unwrap();
            assert!(outcome.findings.is_empty(), "{name}: {:?}", outcome.findings);
            assert!(outcome.accepted < outcome.executions, "{name} refuses nothing");
        }
    }
}
