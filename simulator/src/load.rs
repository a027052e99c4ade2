//! Offers a steady load to a world, and measures what becomes of it.

use fhs_consensus::Hash;

use crate::network::NodeId;
use crate::timeline::{MILLISECOND, SECOND};
use crate::world::World;

const STEP_US: u64 = 5 * MILLISECOND;

/// How long the last accepted transaction may take, after the load has ended.
const DRAIN_US: u64 = 60 * SECOND;

/// Open-loop clients, which do not offer again what is refused.
#[derive(Clone, Debug)]
pub(crate) struct Load {
    /// Each entry node, and the transactions a second that it is offered.
    pub(crate) rates: Vec<(NodeId, u64)>,
    pub(crate) transaction_bytes: usize,
    pub(crate) seconds: u64,
}

/// What one entry node accepted, and when.
type Accepted = Vec<(NodeId, u64, Hash)>;

/// What became of the transactions of some entry nodes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Throughput {
    /// Committed a second, from the start of the load until the last commit.
    #[cfg_attr(not(test), expect(dead_code, reason = "only scenarios include the last wait"))]
    pub(crate) per_second: f64,
    /// The same over the second half of the load, when the chain has found its pace.
    pub(crate) steady_per_second: f64,
    /// From admission until the entry node commits.
    pub(crate) median_us: u64,
    pub(crate) uncommitted: usize,
}

impl Load {
    /// Runs until all that honest nodes accepted has committed, and measures that.
    pub(crate) fn run(&self, world: &mut World) -> Throughput {
        let (start_us, mut accepted) = (world.now_us(), Accepted::new());
        for step in 0..self.seconds * SECOND / STEP_US {
            for &(id, rate) in &self.rates {
                // Each client has a phase of its own.
                let due = |step: u64| (rate * step * STEP_US + id as u64 * 7919) / SECOND;
                let count = (due(step + 1) - due(step)) as usize;
                if count > 0 {
                    let hashes = world.offer(id, count, self.transaction_bytes);
                    accepted.extend(hashes.into_iter().map(|hash| (id, world.now_us(), hash)));
                }
            }
            world.run_for(STEP_US);
        }
        accepted.retain(|(id, ..)| world.nodes[*id].is_honest);
        let (mut open, end_us) = (accepted.clone(), world.now_us() + DRAIN_US);
        while !open.is_empty() && world.now_us() < end_us {
            world.run_for(20 * STEP_US);
            open.retain(|&(id, _, hash)| !world.has_committed(id, hash));
        }

        let committed = accepted.iter().filter_map(|&(id, accepted_us, hash)| {
            let entry = world.nodes[id].database.since(world.checker.height_of(hash)?).first()?;
            Some((entry.committed_us - accepted_us, entry.committed_us))
        });
        let (mut waits, times): (Vec<_>, Vec<_>) = committed.unzip();
        waits.sort_unstable();
        let half_us = self.seconds * SECOND / 2;
        let second_half = start_us + half_us..start_us + 2 * half_us;
        let steady = times.iter().filter(|at_us| second_half.contains(at_us)).count();
        let elapsed_us = times.into_iter().max().unwrap_or(start_us) - start_us;
        Throughput {
            per_second: (waits.len() as u64 * SECOND) as f64
                / elapsed_us.max(self.seconds * SECOND) as f64,
            steady_per_second: (steady as u64 * SECOND) as f64 / half_us as f64,
            median_us: waits.get(waits.len() / 2).copied().unwrap_or(u64::MAX),
            uncommitted: open.len(),
        }
    }
}
