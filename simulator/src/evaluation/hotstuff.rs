//! The baseline: pipelined three-chain HotStuff (Yin et al.), with threshold signatures.
//!
//! It has HotStuff's lock, voting rule and commit rule, and what the experiments need of a
//! pacemaker. It runs on the same [`Network`] as Fast-HotStuff, and pays the same prices.

use std::collections::BTreeMap;

use anyhow::ensure;
use rand::SeedableRng;

use super::experiment::{Experiment, Fate, Measure};
use crate::Random;
use crate::network::{Lane, Network, NodeId};
use crate::timeline::Timeline;

const HEADER_BYTES: u64 = 450;
const MESSAGE_BYTES: u64 = 170;

/// A block's place in the list of all blocks. It also stands for the block's QC.
type BlockId = usize;

const GENESIS: BlockId = 0;

struct Block {
    /// The block that its QC certifies.
    parent: BlockId,
    fate: Fate,
}

#[derive(Clone, Copy)]
enum Input {
    Proposal(BlockId),
    Vote(BlockId),
    /// The view to enter, and the sender's highQC.
    NewView(u64, BlockId),
    Timeout(u64),
}

#[derive(Clone, Default)]
struct Replica {
    view: u64,
    voted: u64,
    proposed: u64,
    high_qc: BlockId,
    locked: BlockId,
    committed: BlockId,
    votes: BTreeMap<BlockId, usize>,
    new_views: BTreeMap<u64, usize>,
    /// The view that we hold a quorum to lead.
    mandate: u64,
    received: Vec<BlockId>,
    idle_us: u64,
}

struct Run<'a> {
    experiment: &'a Experiment,
    blocks: Vec<Block>,
    replicas: Vec<Replica>,
    /// When the transactions of each overridden block were first offered. They go first next time.
    overridden: Vec<u64>,
    network: Network,
    timeline: Timeline<(NodeId, Input)>,
    random: Random,
}

pub(super) fn run(experiment: &Experiment) -> anyhow::Result<Measure> {
    let fate =
        Fate { view: 0, is_honest: false, proposed_us: 0, offered_us: 0, committed_us: Vec::new() };
    let replica = Replica { mandate: 1, received: vec![GENESIS], ..Replica::default() };
    let mut run = Run {
        experiment,
        blocks: vec![Block { parent: GENESIS, fate }],
        replicas: vec![replica; experiment.validators],
        overridden: Vec::new(),
        network: Network::new(experiment.validators, experiment.conditions.clone()),
        timeline: Timeline::new(),
        random: Random::seed_from_u64(0),
    };
    let live = || (0..experiment.validators).filter(|&id| Some(id) != experiment.dead);
    for id in live() {
        run.enter(id, 1);
        run.propose(id);
    }
    let end = experiment.views.end;
    let limit_us = 2 * (end + experiment.validators as u64) * experiment.timeout_us();
    while live().any(|id| run.view_of(run.replicas[id].committed) < end) {
        let next = run.timeline.next_by(limit_us);
        ensure!(next.is_some(), "HotStuff stalled");
        next.into_iter().for_each(|(id, input)| run.handle(id, input));
    }
    let fates: Vec<_> = run.blocks.into_iter().map(|block| block.fate).collect();
    Ok(experiment.measure(&fates))
}

impl Run<'_> {
    fn view_of(&self, block: BlockId) -> u64 {
        self.blocks[block].fate.view
    }

    fn ancestry(&self, block: BlockId) -> impl Iterator<Item = BlockId> + '_ {
        std::iter::successors(Some(block), |&b| (b != GENESIS).then(|| self.blocks[b].parent))
    }

    fn primary(&self, view: u64) -> NodeId {
        view as usize % self.replicas.len()
    }

    fn spend(&mut self, id: NodeId, cpu_us: f64) {
        let idle_us = &mut self.replicas[id].idle_us;
        *idle_us = self.timeline.now_us().max(*idle_us) + cpu_us as u64;
    }

    fn send(&mut self, from: NodeId, to: NodeId, input: Input) {
        let sent_us = self.replicas[from].idle_us;
        let size = match input {
            Input::Proposal(_) => (Lane::Blocks, self.experiment.block_bytes + HEADER_BYTES),
            _ => (Lane::Messages, MESSAGE_BYTES),
        };
        let arrival_us = match from == to {
            true => Some(sent_us),
            false => self.network.arrival_us((from, to), sent_us, size, &mut self.random),
        };
        if let Some(due_us) = arrival_us.filter(|_| Some(to) != self.experiment.dead) {
            self.timeline.add(due_us, (to, input));
        }
    }

    fn enter(&mut self, id: NodeId, view: u64) {
        if view > self.replicas[id].view {
            self.replicas[id].view = view;
            let due_us = self.timeline.now_us() + self.experiment.timeout_us();
            self.timeline.add(due_us, (id, Input::Timeout(view)));
        }
    }

    fn handle(&mut self, id: NodeId, input: Input) {
        let (prices, quorum) = (self.experiment.prices, 2 * self.replicas.len() / 3 + 1);
        let count = |tally: &mut usize| std::mem::replace(tally, *tally + 1) + 1 == quorum;
        match input {
            Input::Proposal(block) => self.on_proposal(id, block),
            Input::Vote(block) => {
                if count(self.replicas[id].votes.entry(block).or_default()) {
                    self.spend(id, self.experiment.interpolate_us as f64 + prices.check);
                    self.on_qc(id, block);
                    self.replicas[id].mandate = self.view_of(block) + 1;
                }
            }
            Input::NewView(view, high_qc) => {
                self.on_qc(id, high_qc);
                if count(self.replicas[id].new_views.entry(view).or_default()) {
                    self.spend(id, prices.check);
                    self.replicas[id].mandate = view;
                }
            }
            Input::Timeout(view) if view == self.replicas[id].view => {
                self.spend(id, prices.sign_vote);
                let message = Input::NewView(view + 1, self.replicas[id].high_qc);
                self.send(id, self.primary(view + 1), message);
                self.enter(id, view + 1);
            }
            Input::Timeout(_) => {}
        }
        self.propose(id);
    }

    fn on_proposal(&mut self, id: NodeId, block: BlockId) {
        let (prices, view) = (self.experiment.prices, self.view_of(block));
        if self.primary(view) != id {
            let hashing_us = prices.of_hashing(self.experiment.block_bytes) as f64;
            self.spend(id, hashing_us + prices.check_proposal + prices.check);
        }
        self.replicas[id].received.push(block);
        let (parent, Replica { locked, voted, .. }) =
            (self.blocks[block].parent, &self.replicas[id]);
        let is_safe = self.view_of(parent) > self.view_of(*locked)
            || self.ancestry(block).any(|ancestor| ancestor == *locked);
        if is_safe && view > *voted {
            self.replicas[id].voted = view;
            self.spend(id, prices.sign_vote);
            self.send(id, self.primary(view + 1), Input::Vote(block));
            self.enter(id, view + 1);
        }
        self.on_qc(id, parent);
    }

    /// A QC locks its block's parent, and commits the grandparent if the three views are adjacent.
    fn on_qc(&mut self, id: NodeId, certified: BlockId) {
        let parent = self.blocks[certified].parent;
        let grandparent = self.blocks[parent].parent;
        let later = |a, b| std::cmp::max_by_key(a, b, |&block| self.view_of(block));
        let Replica { high_qc, locked, committed, idle_us, .. } = self.replicas[id];
        let (high_qc, locked) = (later(high_qc, certified), later(locked, parent));
        (self.replicas[id].high_qc, self.replicas[id].locked) = (high_qc, locked);
        if self.view_of(grandparent) + 2 == self.view_of(certified) && grandparent > committed {
            let newly: Vec<_> = self.ancestry(grandparent).take_while(|&b| b > committed).collect();
            for block in newly {
                self.blocks[block].fate.committed_us.push(idle_us.max(self.timeline.now_us()));
            }
            self.replicas[id].committed = grandparent;
        }
    }

    fn propose(&mut self, id: NodeId) {
        let Replica { mandate: view, proposed, high_qc, ref received, .. } = self.replicas[id];
        if self.primary(view) != id || proposed >= view || !received.contains(&high_qc) {
            return;
        }
        let (is_honest, mut parent) = (!self.experiment.forkers.contains(&id), high_qc);
        // The forking attack: go back as far as the replicas' locks allow, sparing accomplices.
        for _ in 0..2 {
            if !is_honest && self.blocks[parent].fate.is_honest {
                self.overridden.push(self.blocks[parent].fate.offered_us);
                parent = self.blocks[parent].parent;
            }
        }
        let prices = self.experiment.prices;
        self.spend(
            id,
            prices.of_hashing(self.experiment.block_bytes) as f64 + prices.sign_proposal,
        );
        self.replicas[id].proposed = view;
        let proposed_us = self.replicas[id].idle_us;
        self.overridden.sort_unstable_by(|a, b| b.cmp(a));
        let offered_us = self.overridden.pop_if(|_| is_honest).unwrap_or(proposed_us);
        let fate = Fate { view, is_honest, proposed_us, offered_us, committed_us: Vec::new() };
        self.blocks.push(Block { parent, fate });
        for step in 0..self.replicas.len() {
            self.send(
                id,
                (id + step) % self.replicas.len(),
                Input::Proposal(self.blocks.len() - 1),
            );
        }
    }
}
