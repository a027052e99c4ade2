//! The network model: when bytes sent from one node reach another, if they do.

use std::collections::BTreeMap;

use rand::RngExt;

use crate::Random;
use crate::timeline::MILLISECOND;

/// A node's place in the simulation. Twins are two nodes with one identity.
pub(crate) type NodeId = usize;

/// How the links behave.
#[derive(Clone, Debug)]
pub(crate) struct Conditions {
    /// One-way delay between regions. Node i is in region i modulo their number.
    pub(crate) delay_us: Vec<Vec<u64>>,
    /// Each packet is delayed by up to this much more, which reorders packets.
    pub(crate) jitter_us: u64,
    /// The chance that a packet is lost.
    pub(crate) loss: f64,
    /// The chance that a packet is held up, and the longest that it is held.
    pub(crate) straggling: (f64, u64),
    /// Each node's uplink, if it is limited.
    pub(crate) bits_per_second: Option<u64>,
    /// The nodes whose uplinks differ from that.
    pub(crate) uneven: BTreeMap<NodeId, u64>,
    /// Whether small messages pass the blocks that wait for an uplink, as the paper assumes. On a
    /// real link all wait in one queue.
    pub(crate) messages_overtake: bool,
}

impl Conditions {
    /// Faultless links with one delay.
    pub(crate) fn steady(delay_us: u64) -> Self {
        Self {
            delay_us: vec![vec![delay_us]],
            jitter_us: 0,
            loss: 0.0,
            straggling: (0.0, 0),
            bits_per_second: None,
            uneven: BTreeMap::new(),
            messages_overtake: false,
        }
    }
}

impl Default for Conditions {
    fn default() -> Self {
        Self { jitter_us: 10 * MILLISECOND, ..Self::steady(20 * MILLISECOND) }
    }
}

/// What TCP and IP add to each segment of so many bytes.
const SEGMENT_BYTES: u64 = 1448;
const SEGMENT_HEADER_BYTES: u64 = 66;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lane {
    Blocks,
    /// Pieces of batches, which keep their order.
    Batches,
    Messages,
}

pub(crate) struct Network {
    pub(crate) conditions: Conditions,
    /// Each node's side of the partition. Only nodes on the same side hear each other.
    sides: Vec<usize>,
    /// When each node's uplink will have sent all that it has been given, and its fast lane too.
    idle_us: Vec<[u64; 2]>,
    /// When the last piece from one node to another arrives.
    last_piece_us: BTreeMap<(NodeId, NodeId), u64>,
}

impl Network {
    pub(crate) fn new(nodes: usize, conditions: Conditions) -> Self {
        Self {
            conditions,
            sides: vec![0; nodes],
            idle_us: vec![[0; 2]; nodes],
            last_piece_us: BTreeMap::new(),
        }
    }

    pub(crate) fn partition(&mut self, side: impl FnMut(NodeId) -> usize) {
        self.sides = (0..self.sides.len()).map(side).collect();
    }

    pub(crate) fn heal(&mut self) {
        self.sides.fill(0);
    }

    pub(crate) fn connects(&self, from: NodeId, to: NodeId) -> bool {
        self.sides[from] == self.sides[to]
    }

    /// When every piece of a batch that is on its way will have arrived. Later ones wait for them.
    pub(crate) fn pieces_clear_us(&self) -> u64 {
        self.last_piece_us.values().copied().max().unwrap_or(0)
    }

    /// When a packet handed over at `sent_us` arrives; `None` if it never does.
    pub(crate) fn arrival_us(
        &mut self,
        (from, to): (NodeId, NodeId),
        sent_us: u64,
        (lane, mut bytes): (Lane, u64),
        random: &mut Random,
    ) -> Option<u64> {
        let Conditions { delay_us, jitter_us, loss, straggling, bits_per_second, uneven, .. } =
            &self.conditions;
        if !self.connects(from, to) || (*loss > 0.0 && random.random_bool(*loss)) {
            return None;
        }
        let mut arrival_us = sent_us;
        if let Some(bits_per_second) = uneven.get(&from).or(bits_per_second.as_ref()) {
            let is_ideal = self.conditions.messages_overtake;
            bytes +=
                if is_ideal { 0 } else { bytes.div_ceil(SEGMENT_BYTES) * SEGMENT_HEADER_BYTES };
            let idle_us = &mut self.idle_us[from][usize::from(is_ideal && lane == Lane::Messages)];
            *idle_us = sent_us.max(*idle_us) + (bytes * 8_000_000).div_ceil(*bits_per_second);
            arrival_us = *idle_us;
        }
        arrival_us += delay_us[from % delay_us.len()][to % delay_us.len()];
        arrival_us += random.random_range(0..=*jitter_us);
        if straggling.0 > 0.0 && random.random_bool(straggling.0) {
            arrival_us += random.random_range(0..=straggling.1);
        }
        if lane == Lane::Batches {
            let last_us = self.last_piece_us.entry((from, to)).or_default();
            *last_us = arrival_us.max(*last_us);
            return Some(*last_us);
        }
        Some(arrival_us)
    }
}
