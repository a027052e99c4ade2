//! Long runs on real `fhs` processes. `docs/testing.md` describes them.

mod attacks;
mod delay;
mod failovers;
mod figures;
mod namespace;
mod overload;
mod process;
mod run;
mod soak;
mod upgrade;
mod uplinks;

use std::process::ExitCode;

use clap::Parser;

/// Long runs on real fhs processes, on this machine only. Each prints one JSON report.
#[derive(Parser)]
#[command(name = "fhs-faults")]
enum Command {
    /// Kill, freeze, cut off and replace nodes under traffic, then check what they hold
    Run(run::Arguments),
    /// Promote standbys again and again, while signers and nodes are killed, frozen and cut off
    Failovers(failovers::Arguments),
    /// Measure how long transactions wait while one validator attacks, against their usual wait
    Attacks(attacks::Arguments),
    /// Offer a chain ten times what it can commit
    Overload(overload::Arguments),
    /// Watch memory and file descriptors under steady traffic
    Soak(soak::Arguments),
    /// Measure the figures in docs/performance.md
    Figures(figures::Arguments),
    /// Measure a chain whose validators each have a capped uplink
    Uplinks(uplinks::Arguments),
    /// Move a chain from another release to this one and back, one node at a time, under load
    Upgrade(upgrade::Arguments),
    /// Delay every link of a devnet while a command runs
    Delay(delay::Arguments),
}

fn main() -> anyhow::Result<ExitCode> {
    let has_passed = match Command::parse() {
        Command::Run(arguments) => run::run(arguments),
        Command::Failovers(arguments) => failovers::run(&arguments),
        Command::Attacks(arguments) => attacks::run(&arguments),
        Command::Overload(arguments) => overload::run(&arguments),
        Command::Soak(arguments) => soak::run(&arguments),
        Command::Figures(arguments) => figures::run(&arguments),
        Command::Uplinks(arguments) => uplinks::run(&arguments),
        Command::Upgrade(arguments) => upgrade::run(&arguments),
        Command::Delay(arguments) => delay::run(&arguments),
    }?;
    Ok(if has_passed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
