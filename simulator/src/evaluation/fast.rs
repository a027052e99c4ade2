//! Runs an experiment on the node's own pipelined replica.

use anyhow::bail;
use fhs_consensus::Params;

use super::experiment::{Experiment, Fate, Measure};
use crate::setup::{Program, Setup};
use crate::timeline::MILLISECOND;
use crate::vices::Tactic;
use crate::world::World;

pub(super) fn run(experiment: &Experiment) -> anyhow::Result<Measure> {
    let timeout_ms = experiment.timeout_us() / MILLISECOND;
    let mut world = World::new(Setup {
        params: Params { timeout_ms, max_timeout_ms: timeout_ms, ..Params::default() },
        weights: vec![1; experiment.validators],
        byzantine: experiment.forkers.clone(),
        tactics: vec![Tactic::Fork],
        conditions: experiment.conditions.clone(),
        program: Program {
            saturated: true,
            no_status: true,
            ballast_bytes: experiment.block_bytes,
            prices: Some(experiment.prices),
            ..Program::default()
        },
        ..Setup::default()
    });
    world.ids().filter(|&id| Some(id) != experiment.dead).for_each(|id| world.start(id));
    let end = experiment.views.end;
    world.require_progress(2 * end * experiment.timeout_us(), |world, id| {
        world.replica(id).committed().summary().view.0 >= end
    });
    if let Some(violation) = world.checker.violations.first() {
        bail!("{violation}");
    }

    let fates = world.checker.proposals.iter().map(|(proposed_us, block)| {
        let entries = world.nodes.iter().filter_map(|n| n.database.since(block.height()).first());
        let commits = entries.filter(|entry| entry.state.summary().block == block.hash());
        Fate {
            view: block.view().0,
            is_honest: true,
            proposed_us: *proposed_us,
            offered_us: *proposed_us,
            committed_us: commits.map(|entry| entry.committed_us).collect(),
        }
    });
    let mut fates: Vec<_> = fates.collect();
    fates.sort_by_key(|fate| fate.view);
    Ok(experiment.measure(&fates))
}
