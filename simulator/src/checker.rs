//! What must hold at every step of every run.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use fhs_consensus::{
    Ballot, Block, Committed, Epoch, Hash, Height, Phase, Round, SystemCall, View,
};

use crate::network::NodeId;
use crate::timeline::MILLISECOND;

/// Something that the protocol promises will not happen.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Violation {
    #[error("fork: honest node{node} committed another block or state at height {height}")]
    Fork { node: NodeId, height: Height },
    #[error("honest node{node} committed height {height} out of order, or without valid proof")]
    BadCommit { node: NodeId, height: Height },
    #[error("two blocks are certified in {round}")]
    TwoQcs { round: Round },
    #[error("honest node{node} signed what would convict it, in {round}")]
    Guilty { node: NodeId, round: Round },
    #[error("honest {name} was accused or banned")]
    Framed { name: String },
    #[error("honest node{node} refused view {view}'s honest primary, or an honest peer: {reason}")]
    Refused { node: NodeId, view: View, reason: String },
    #[error("honest node{node} halted")]
    Halted { node: NodeId },
    #[error("an ordinary crash left node{node} unable to sign")]
    Silenced { node: NodeId },
    #[error("commits did not resume at node{node} once the faults were over")]
    Stalled { node: NodeId },
    #[error("the views kept turning with nothing to commit")]
    Restless,
    #[error("on a timely network, the honest primary of {round} lost its turn")]
    Blamed { round: Round },
    #[error("{name} showed an honest node an offence in {round}, and was not banned")]
    Unpunished { name: String, round: Round },
    #[error("under attack, what usually takes {usual_ms} ms took {found_ms} ms at the median")]
    Slowed { found_ms: u64, usual_ms: u64 },
    #[error("the run panicked")]
    Panicked,
}

/// What a validator may sign only once.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Slot {
    Proposal,
    Vote(Phase),
}

/// Watches the honest nodes.
#[derive(Default)]
pub(crate) struct Checker {
    pub(crate) violations: Vec<Violation>,
    /// The first commit at each height, from 1.
    pub(crate) chain: Vec<Committed>,
    /// Each honest proposal, with when it was made.
    pub(crate) proposals: Vec<(u64, Arc<Block>)>,
    honest_names: Vec<String>,
    heights: HashMap<Hash, Height>,
    signed: BTreeMap<(Round, NodeId, Slot), Hash>,
    certified: BTreeMap<Round, Hash>,
}

impl Checker {
    pub(crate) fn new(honest_names: Vec<String>) -> Self {
        Self { honest_names, ..Self::default() }
    }

    pub(crate) fn require(&mut self, holds: bool, otherwise: impl FnOnce() -> Violation) {
        if !holds {
            let violation = otherwise();
            if !self.violations.contains(&violation) {
                self.violations.push(violation);
            }
        }
    }

    /// An attack may double a wait, and no more.
    pub(crate) fn require_pace(&mut self, found_us: u64, usual_us: u64) {
        let (found_ms, usual_ms) = (found_us / MILLISECOND, usual_us / MILLISECOND);
        self.require(found_us <= 2 * usual_us, || Violation::Slowed { found_ms, usual_ms });
    }

    /// The height at which a transaction first committed.
    pub(crate) fn height_of(&self, transaction: Hash) -> Option<Height> {
        self.heights.get(&transaction).copied()
    }

    /// Notes that `node`, whose last commit was at `after`, has committed one more block.
    pub(crate) fn committed(&mut self, node: NodeId, after: Height, committed: &Committed) {
        let Committed { block, state } = committed;
        let height = block.height();
        self.require(height == after + 1, || Violation::BadCommit { node, height });
        if let Some(first) = self.chain.get(after.0 as usize) {
            let agrees = first.state.summary() == state.summary();
            return self.require(agrees, || Violation::Fork { node, height });
        }
        let before = self.chain.last().map(|last| last.state.clone());
        let extends = before.as_ref().is_none_or(|state| state.summary().block == block.parent());
        self.require(extends, || Violation::Fork { node, height });
        for transaction in &block.body().system {
            if let SystemCall::Ban(evidence) = transaction.call()
                && let Ok(name) = before.as_ref().unwrap_or(state).offender(evidence)
            {
                self.accused(name);
            }
        }
        for transaction in block.body().all() {
            self.heights.entry(transaction.hash()).or_insert(height);
        }
        self.chain.push(committed.clone());
    }

    pub(crate) fn accused(&mut self, name: &str) {
        let is_honest = self.is_honest(name);
        self.require(!is_honest, || Violation::Framed { name: name.to_owned() });
    }

    pub(crate) fn is_honest(&self, name: &str) -> bool {
        self.honest_names.iter().any(|honest| honest == name)
    }

    pub(crate) fn proposed(&mut self, node: NodeId, at_us: u64, block: &Arc<Block>, epoch: &Epoch) {
        let round = block.header().round();
        let is_justified = block.header().verify_justification(epoch).is_ok();
        self.require(is_justified, || Violation::Guilty { node, round });
        self.sign_once(node, round, Slot::Proposal, block.hash());
        self.proposals.push((at_us, block.clone()));
    }

    pub(crate) fn voted(&mut self, node: NodeId, ballot: Ballot) {
        self.sign_once(node, ballot.round(), Slot::Vote(ballot.phase), ballot.block);
    }

    fn sign_once(&mut self, node: NodeId, round: Round, slot: Slot, block: Hash) {
        let is_same = *self.signed.entry((round, node, slot)).or_insert(block) == block;
        self.require(is_same, || Violation::Guilty { node, round });
    }

    pub(crate) fn certified(&mut self, ballot: Ballot) {
        let round = ballot.round();
        let is_same = *self.certified.entry(round).or_insert(ballot.block) == ballot.block;
        self.require(is_same, || Violation::TwoQcs { round });
    }
}
