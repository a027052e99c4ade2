//! The node as it really runs: clients' transactions travel ahead of the blocks that name them.

use anyhow::{bail, ensure};
use fhs_consensus::Params;

use super::experiment::{Experiment, Measure};
use crate::load::Load;
use crate::network::Conditions;
use crate::setup::{Program, Setup};
use crate::timeline::SECOND;
use crate::world::World;

/// Large enough to keep a run of 160 validators short.
const TRANSACTION_BYTES: u64 = 8_000;

const SECONDS: u64 = 12;

/// Offers `bytes_per_second`, spread over all validators. Latency is the median from admission.
pub(super) fn run(experiment: &Experiment, bytes_per_second: u64) -> anyhow::Result<Measure> {
    let mut world = World::new(Setup {
        params: Params { max_block_bytes: experiment.block_bytes, ..Params::default() },
        weights: vec![1; experiment.validators],
        conditions: Conditions { messages_overtake: false, ..experiment.conditions.clone() },
        program: Program { no_status: true, prices: Some(experiment.prices), ..Program::default() },
        ..Setup::default()
    });
    world.start_all();
    world.run_for(3 * SECOND);
    let (total, nodes) = (bytes_per_second / TRANSACTION_BYTES, experiment.validators as u64);
    let rates = world.ids().map(|id| (id, (total + id as u64) / nodes)).collect();
    let load = Load { rates, transaction_bytes: TRANSACTION_BYTES as usize, seconds: SECONDS };
    let outcome = load.run(&mut world);
    if let Some(violation) = world.checker.violations.first() {
        bail!("{violation}");
    }
    ensure!(outcome.uncommitted == 0, "{} transactions never committed", outcome.uncommitted);
    Ok(Measure {
        latency_s: outcome.median_us as f64 / SECOND as f64,
        megabytes_per_s: outcome.steady_per_second * TRANSACTION_BYTES as f64 / 1e6,
        ..Measure::default()
    })
}
