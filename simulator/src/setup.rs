//! What a run starts from: the chain, the nodes and the network.

use std::sync::Arc;

use fhs_consensus::{Hash, Params, Protocol, Rotation, Schedule, Spec, ValidatorIndex, View};

use crate::keys::Signatures;
use crate::network::{Conditions, NodeId};
use crate::prices::Prices;
use crate::vices::{Cheat, Tactic};

/// Nodes are numbered: the genesis validators, then the followers, then the twins, then the standbys.
#[derive(Clone, Debug, Default)]
pub(crate) struct Setup {
    pub(crate) seed: u64,
    pub(crate) protocol: Protocol,
    pub(crate) signatures: Signatures,
    pub(crate) params: Params,
    pub(crate) weights: Vec<u64>,
    /// Nodes that hold keys which genesis does not name.
    pub(crate) followers: usize,
    /// Validators that run a second node under the same keys.
    pub(crate) twins: Vec<NodeId>,
    /// Validators whose keys are in a signer, which serves a standby too.
    pub(crate) with_signers: Vec<NodeId>,
    /// Validators, besides the twins, of which the checker expects nothing.
    pub(crate) byzantine: Vec<NodeId>,
    /// What the Byzantine validators do, unless a test acts for them.
    pub(crate) tactics: Vec<Tactic>,
    /// How they cheat with batches.
    pub(crate) cheats: Vec<Cheat>,
    /// Nodes that take only whole blocks, as the first release does.
    pub(crate) legacy: Vec<NodeId>,
    /// The primaries of views 1, 2, …. After them, or if one is listed, `rotation` decides.
    pub(crate) leaders: Vec<NodeId>,
    pub(crate) rotation: Rotation,
    pub(crate) conditions: Conditions,
    pub(crate) program: Program,
    /// Whether to print each step to standard error.
    pub(crate) trace: bool,
    #[cfg(test)]
    pub(crate) switched_off: Option<fhs_consensus::Rule>,
}

/// How the program around each replica behaves.
#[derive(Clone, Debug, Default)]
pub(crate) struct Program {
    /// Whether every mempool always has a transaction to propose.
    pub(crate) saturated: bool,
    /// Whether replicas are told which peers they cannot reach.
    pub(crate) senses_absence: bool,
    /// How many peers each checked proposal is forwarded to.
    pub(crate) relay_fanout: usize,
    /// Whether to leave out the exchange of committed heights that starts a range sync.
    pub(crate) no_status: bool,
    /// The longest that executing a committed block takes.
    pub(crate) execution_us: u64,
    /// How long a save takes.
    pub(crate) sync_us: u64,
    /// Bytes that each block weighs on the wire beyond those that it really holds.
    pub(crate) ballast_bytes: u64,
    /// What signatures and hashing cost. Without prices they take no time.
    pub(crate) prices: Option<Prices>,
}

impl Setup {
    pub(crate) fn spec(&self) -> Spec {
        let schedule = Arc::new(Script { leaders: self.leaders.clone(), then: self.rotation });
        let genesis_hash = Hash::tagged("simulated genesis", &self.seed);
        let spec = Spec::simulated(genesis_hash, self.protocol, schedule, self.signatures.scheme());
        #[cfg(test)]
        if let Some(rule) = self.switched_off {
            return spec.without(rule);
        }
        spec
    }
}

#[derive(Debug)]
struct Script {
    leaders: Vec<NodeId>,
    then: Rotation,
}

impl Schedule for Script {
    fn pick(
        &self,
        seed: &Hash,
        view: View,
        candidates: &[(ValidatorIndex, u64)],
    ) -> ValidatorIndex {
        let leader = self.leaders.get(view.since(View(1)) as usize);
        let scripted = leader.and_then(|&leader| {
            candidates.iter().map(|&(index, _)| index).find(|&index| usize::from(index) == leader)
        });
        scripted.unwrap_or_else(|| self.then.pick(seed, view, candidates))
    }
}
