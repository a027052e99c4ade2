//! `fhs-sim` runs the node's consensus code in virtual time, from a seed.
//!
//! A [`world::World`] holds the nodes and the [`network`], and its [`checker`] watches every step.
//! [`twins`], [`faults`], [`hunt`] and [`attacks`] generate scenarios for it, each of which ends in
//! an [`audit`], and [`failovers`] generates some with signers. The tests in `scenarios` script
//! them by hand, and [`evaluation`] measures it against HotStuff. [`model`] searches a model of the
//! rules instead. `docs/simulator.md` describes the scenarios.

mod attacks;
mod audit;
mod campaign;
mod checker;
mod evaluation;
mod failovers;
mod faults;
mod hunt;
mod keys;
mod load;
mod model;
mod network;
mod prices;
#[cfg(test)]
mod scenarios;
mod setup;
mod timeline;
mod twins;
mod vices;
mod world;

use std::io::Write;
use std::process::ExitCode;

use anyhow::ensure;
use clap::{Parser, Subcommand};

use crate::campaign::{Campaign, Report, flag_value};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Gives the same numbers for a seed on every platform.
type Random = rand::rngs::Xoshiro256PlusPlus;

/// Runs Fast-HotStuff in virtual time, with faults and adversaries.
///
/// Exits with 1 if any scenario breaks safety or liveness, and with 2 on any other error.
#[derive(Parser)]
#[command(name = "fhs-sim", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print one JSON value on standard output
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Run leader and partition schedules with a duplicated validator
    Twins {
        #[command(flatten)]
        campaign: Campaign,
        #[command(flatten)]
        options: twins::Options,
    },
    /// Run random crashes, partitions, Byzantine validators, lost databases and validator changes
    Faults {
        #[command(flatten)]
        campaign: Campaign,
        #[command(flatten)]
        options: faults::Options,
    },
    /// Run validators whose two nodes compete for one signer, while all three crash and are cut off
    Failovers {
        #[command(flatten)]
        campaign: Campaign,
    },
    /// Run an adversary that reads every packet, decides when it arrives, and tries to fork the chain
    Hunt {
        #[command(flatten)]
        campaign: Campaign,
    },
    /// Run Byzantine validators that try to slow a timely chain, dodge a ban or frame a primary
    Attacks {
        #[command(flatten)]
        campaign: Campaign,
        #[command(flatten)]
        options: attacks::Options,
    },
    /// Search a model of four validators, one of them Byzantine, for a fork
    Model(model::Options),
    /// Compare Fast-HotStuff with HotStuff, and write the tables and plots
    Evaluate(evaluation::Options),
}

fn main() -> ExitCode {
    run(Cli::parse()).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::from(2)
    })
}

fn run(Cli { command, json }: Cli) -> anyhow::Result<ExitCode> {
    let report = match command {
        Command::Twins { campaign, options } => {
            let twins::Options { validators, twins } = options;
            ensure!(twins < validators, "--twins {twins} leaves none of {validators} honest");
            let command = format!("twins --validators {validators} --twins {twins}");
            campaign.run(&command, |base| twins::run(&options, base))
        }
        Command::Faults { campaign, options } => {
            let size = options.validators.map(|count| format!(" --validators {count}"));
            let command = format!("faults{}", size.unwrap_or_default());
            campaign.run(&command, |base| faults::run(&options, base))
        }
        Command::Failovers { campaign } => campaign.run("failovers", failovers::run),
        Command::Hunt { campaign } => campaign.run("hunt", hunt::run),
        Command::Attacks { campaign, options } => {
            let size = options.validators.map(|count| format!(" --validators {count}"));
            let tactic = options.tactic.map(|tactic| format!(" --tactic {}", flag_value(tactic)));
            let command =
                format!("attacks{}{}", size.unwrap_or_default(), tactic.unwrap_or_default());
            campaign.run(&command, |base| attacks::run(&options, base))
        }
        Command::Model(options) => return model::run(&options, json),
        Command::Evaluate(options) => {
            let written = evaluation::run(&options)?;
            let lines: Vec<_> = written.iter().map(|path| path.display().to_string()).collect();
            let listing = serde_json::json!({ "written": lines }).to_string();
            writeln!(std::io::stdout(), "{}", if json { listing } else { lines.join("\n") })?;
            return Ok(ExitCode::SUCCESS);
        }
    };
    for failure in &report.failures {
        eprintln!("scenario {}: {}\n  {}", failure.scenario, failure.violation, failure.replay);
    }
    let Report { scenarios, commits, violations, bans, epoch_changes, .. } = report;
    let summary = match json {
        true => serde_json::to_string(&report)?,
        false => format!(
            "{scenarios} scenarios, {commits} commits, {bans} bans, {epoch_changes} validator \
             changes, {violations} violations"
        ),
    };
    writeln!(std::io::stdout(), "{summary}")?;
    Ok(ExitCode::from(u8::from(violations > 0)))
}
