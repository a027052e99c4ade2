//! Draws episodes of faults from a seed.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

/// Positions of nodes in the cluster.
pub(super) type Nodes = BTreeSet<usize>;

/// One thing done to some nodes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Fault {
    /// `kill -9`.
    Kill(Nodes),
    /// `kill -9`, a start, and `kill -9` again this soon after, while the node recovers.
    KillWhileStarting(Nodes, Duration),
    /// SIGTERM.
    Stop(Nodes),
    /// SIGSTOP.
    Freeze(Nodes),
    /// Nothing passes between these nodes and the rest.
    Partition(Nodes),
    /// What these nodes send to the rest is lost.
    Mute(Nodes),
    /// What the rest send to these nodes is lost.
    Deafen(Nodes),
    /// Nothing passes on these single links, each one way.
    Cut(Vec<(usize, usize)>),
    /// All that these nodes send or receive is this late.
    Delay(Nodes, Duration),
    /// This many percent of their packets are lost.
    Loss(Nodes, u32),
    /// Each of their links sends no more than so many bytes a second.
    Thin(Nodes, u32),
    /// This node is given so many transfers at once.
    Burst(usize, usize),
    /// `kill -9`, after which a peer with the same network key lies about batches.
    Lie(Nodes),
    /// Their wall clocks jump by this many seconds.
    Skew(Nodes, i32),
}

impl Fault {
    /// The nodes that must count as faulty while it lasts.
    pub(super) fn victims(&self) -> Nodes {
        match self {
            Self::Cut(links) => links.iter().map(|&(from, _)| from).collect(),
            Self::Burst(..) => Nodes::new(),
            Self::Kill(nodes)
            | Self::Lie(nodes)
            | Self::Thin(nodes, _)
            | Self::KillWhileStarting(nodes, _)
            | Self::Stop(nodes)
            | Self::Freeze(nodes)
            | Self::Partition(nodes)
            | Self::Mute(nodes)
            | Self::Deafen(nodes)
            | Self::Delay(nodes, _)
            | Self::Loss(nodes, _)
            | Self::Skew(nodes, _) => nodes.clone(),
        }
    }

    /// What the report counts it under.
    pub(super) fn kind(&self) -> &'static str {
        match self {
            Self::Kill(_) | Self::KillWhileStarting(..) => "crashes",
            Self::Stop(_) => "clean_stops",
            Self::Freeze(_) => "freezes",
            Self::Partition(_) => "partitions",
            Self::Mute(_) | Self::Deafen(_) | Self::Cut(_) => "one_way_cuts",
            Self::Delay(..) => "delays",
            Self::Loss(..) => "losses",
            Self::Thin(..) => "thin_links",
            Self::Burst(..) => "bursts",
            Self::Lie(_) => "liars",
            Self::Skew(..) => "clock_skews",
        }
    }
}

/// Faults that pile up and are then healed, after which the chain must commit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Episode {
    /// A new validator set, submitted just before the faults strike: every node but this one.
    pub(super) change: Option<Option<usize>>,
    /// Each fault, after a pause.
    pub(super) faults: Vec<(Duration, Fault)>,
    /// How long all of them then last.
    pub(super) hold: Duration,
    /// As many nodes as the set can do without. Faults that touch only these outlast the episode.
    pub(super) expendable: Nodes,
}

pub(super) struct Planner {
    random: StdRng,
    nodes: usize,
    left_out: Option<usize>,
}

impl Planner {
    /// For a cluster whose last node starts as a follower.
    pub(super) fn new(seed: u64, nodes: usize) -> Self {
        Self { random: StdRng::seed_from_u64(seed), nodes, left_out: Some(nodes - 1) }
    }

    pub(super) fn episode(&mut self) -> Episode {
        let change = self.random.random_ratio(1, 5).then(|| self.change());
        let minority = self.pick((self.nodes - 2) / 3);
        let mut faults = Vec::new();
        for _ in 0..self.random.random_range(1..=3) {
            // Most pauses are short, so that faults land inside the handling of earlier ones.
            let longest_ms = if self.random.random_bool(0.5) { 60 } else { 1_000 };
            faults.push((self.millis(0, longest_ms), self.fault(&minority)));
        }
        let is_long = self.random.random_ratio(1, 25);
        let hold = if is_long { self.millis(10_000, 40_000) } else { self.millis(0, 3_000) };
        let expendable = if self.random.random_bool(0.5) { minority } else { Nodes::new() };
        Episode { change, faults, hold, expendable }
    }

    fn change(&mut self) -> Option<usize> {
        let sets = (0..self.nodes).map(Some).chain([None]);
        let others: Vec<_> = sets.filter(|&set| set != self.left_out).collect();
        self.left_out = *others.choose(&mut self.random).expect("there are several nodes");
        self.left_out
    }

    fn fault(&mut self, minority: &Nodes) -> Fault {
        let count = self.random.random_range(1..=self.nodes);
        let is_minor = !minority.is_empty() && self.random.random_bool(0.4);
        let nodes = if is_minor { minority.clone() } else { self.pick(count) };
        let side = if is_minor { minority.clone() } else { self.pick(count.div_ceil(2)) };
        match self.random.random_range(0..20) {
            0..5 => Fault::Kill(nodes),
            5 => Fault::KillWhileStarting(nodes, self.millis(0, 400)),
            6 => Fault::Stop(nodes),
            7 | 8 => Fault::Freeze(nodes),
            9 => Fault::Partition(side),
            10 => Fault::Mute(side),
            11 => Fault::Deafen(side),
            12 => Fault::Cut(nodes.iter().map(|&from| (from, self.other_than(from))).collect()),
            13 => Fault::Delay(nodes, self.millis(10, 600)),
            14 => Fault::Loss(nodes, self.random.random_range(2..=30)),
            15 => Fault::Thin(nodes, 10_000 << self.random.random_range(0..6)),
            16 | 17 => Fault::Burst(
                self.random.random_range(0..self.nodes),
                self.random.random_range(100..1_000),
            ),
            18 => Fault::Lie(minority.clone()),
            // A quorum that is minutes ahead would take chain time along, which is beyond the model.
            _ if is_minor => Fault::Skew(nodes, self.random.random_range(-600..=600)),
            _ => Fault::Skew(nodes, self.random.random_range(-4..=4)),
        }
    }

    fn pick(&mut self, count: usize) -> Nodes {
        let mut nodes: Vec<_> = (0..self.nodes).collect();
        nodes.shuffle(&mut self.random);
        nodes.into_iter().take(count).collect()
    }

    fn other_than(&mut self, node: usize) -> usize {
        (node + self.random.random_range(1..self.nodes)) % self.nodes
    }

    fn millis(&mut self, least: u64, most: u64) -> Duration {
        Duration::from_millis(self.random.random_range(least..=most))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn episodes(seed: u64) -> Vec<Episode> {
        let mut planner = Planner::new(seed, 8);
        (0..200).map(|_| planner.episode()).collect()
    }

    #[test]
    fn a_seed_fixes_a_plan_that_holds_every_kind_of_fault() {
        let plan = episodes(1);
        assert!(plan == episodes(1) && plan != episodes(2));
        let faults = plan.iter().flat_map(|episode| &episode.faults);
        assert_eq!(faults.map(|(_, fault)| fault.kind()).collect::<BTreeSet<_>>().len(), 11);
        assert!(plan.iter().any(|episode| episode.change.is_some()));
        assert!(plan.iter().all(|episode| episode.expendable.len() <= 2));
    }
}
