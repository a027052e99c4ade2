//! Takes the loopback figures of `docs/performance.md`, and more. Every chain runs with default
//! settings, unless the setting is what is being measured.

mod evm;
mod load;
mod recovery;
mod scale;

use std::cell::RefCell;
use std::collections::HashMap;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::ValueEnum;
use fhs_testkit::{Builder, Cluster, Value, json};

use crate::process::{find_peak, median};

/// The share of the peak rate that is offered to saturate a chain.
const SATURATION: f64 = 1.2;

#[derive(Clone, Copy, ValueEnum)]
enum Figure {
    /// Latency against throughput, for both applications
    Curve,
    /// Peak rate and memory of `log`, also at twice that load, and its latency at two lower rates
    Log,
    /// Its peak rate for six times as long, with pruning on
    Pruning,
    /// Peak rate of transfers among 100,000 and 1,000,000 accounts, and the signature limit
    Accounts,
    /// Peak rate and memory of ERC-20 transfers on `evm`, and the limit set by sender recovery
    Evm,
    /// Their latency at 500 tx/s, beside that of `accounts`
    EvmLatency,
    /// Their peak rate on one anvil node
    Anvil,
    /// Latency with one validator of four dead
    Dead,
    /// How fast a validator that was away catches up
    CatchUp,
    /// What an idle node uses
    Idle,
    /// How long after its commit a lone transaction can be proved
    Proof,
    /// 7, 16 and 31 validators
    Validators,
    /// 1 MB and 2 MB blocks
    Blocks,
    /// 50 ms of delay on every link
    Delay,
    /// Restart time and throughput as history grows tenfold
    History,
}

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Which figures to take [default: all]
    #[arg(value_enum)]
    figures: Vec<Figure>,
    /// How long each load lasts
    #[arg(long, default_value_t = 20)]
    seconds: u64,
    /// Headline figures are the median of this many runs
    #[arg(long, default_value_t = 3)]
    runs: usize,
    /// Where the curve's plot goes
    #[arg(long, default_value = "target/latency-throughput.svg")]
    plot: PathBuf,
    /// The binary under test [default: the one beside this program]
    #[arg(long)]
    fhs: Option<PathBuf>,
    #[arg(skip)]
    peaks: RefCell<HashMap<String, f64>>,
}

impl Arguments {
    fn chain(&self, app: &str) -> Result<Builder> {
        Ok(Cluster::builder(crate::process::binary(self.fhs.as_deref())?).app(app))
    }

    /// This share of what four validators can commit on this machine, which is found only once.
    fn rate(&self, app: &str, share: f64) -> Result<u64> {
        let mut peaks = self.peaks.borrow_mut();
        if !peaks.contains_key(app) {
            peaks.insert(app.into(), find_peak(&self.chain(app)?.start())?);
        }
        Ok((share * peaks[app]) as u64)
    }

    /// The run whose `key` is the median.
    fn median(&self, key: &str, run: impl FnMut() -> Result<Value>) -> Result<Value> {
        median(self.runs, key, run)
    }
}

/// Prints one line of JSON for each figure.
pub(crate) fn run(arguments: &Arguments) -> Result<bool> {
    let chosen = &arguments.figures;
    for figure in if chosen.is_empty() { Figure::value_variants() } else { chosen } {
        let measure = match figure {
            Figure::Curve => load::curve,
            Figure::Log => load::log,
            Figure::Pruning => load::pruning,
            Figure::Accounts => load::accounts,
            Figure::Evm => evm::peak,
            Figure::EvmLatency => evm::latency,
            Figure::Anvil => evm::anvil,
            Figure::Dead => recovery::dead,
            Figure::CatchUp => recovery::catch_up,
            Figure::Idle => load::idle,
            Figure::Proof => load::proof,
            Figure::Validators => scale::validators,
            Figure::Blocks => scale::blocks,
            Figure::Delay => scale::delay,
            Figure::History => recovery::history,
        };
        let name = figure.to_possible_value().context("an unnamed figure")?;
        println!("{}", json!({ name.get_name(): measure(arguments)? }));
    }
    Ok(true)
}
