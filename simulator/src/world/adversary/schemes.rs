//! Attacks that need no help from the network. The Byzantine validators watch the chain, and strike
//! when an honest node can be worn out, left in the dark or made to hold the wrong proof.

use std::sync::Arc;

use fhs_consensus::{
    AggQc, Ballot, Block, Certificates, Evidence, Hash, Message, Phase, Qc, Recipient, Signers,
    SystemCall, SystemTransaction, View, Vote,
};
use rand::seq::IndexedRandom;

use super::tactics::Agent;
use crate::network::NodeId;
use crate::vices::Tactic;
use crate::world::{Packet, World};

/// Something small that costs its recipient pairings, and can be sent again and again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Junk {
    /// A signed header with a false AggQC, for a view too far off to be banned for.
    FarHeader,
    /// The same for the current view.
    NearHeader,
    /// A false AggQC by itself.
    Certificates,
    /// A false QC.
    Qc,
    /// A vote with a false signature, for another block each time.
    Vote,
    /// False proof against an honest validator.
    Evidence,
}

impl Junk {
    pub(crate) const ALL: [Self; 6] = [
        Self::FarHeader,
        Self::NearHeader,
        Self::Certificates,
        Self::Qc,
        Self::Vote,
        Self::Evidence,
    ];
}

fn system(evidence: Evidence) -> Packet {
    Packet::Message(Message::System(SystemTransaction::new(SystemCall::Ban(evidence))))
}

impl World {
    /// Lets each Byzantine validator act on what it sees now.
    pub(crate) fn scheme(&mut self) {
        for id in self.setup.byzantine.clone() {
            let Some(agent) = self.agent(id).filter(|_| self.is_up(id)) else { continue };
            if self.setup.tactics.contains(&Tactic::Flood) {
                self.flood(&agent);
            }
            if self.setup.tactics.contains(&Tactic::Whisper) && self.is_up(id) {
                self.whisper(&agent);
            }
        }
    }

    /// The honest node whose turn follows the first Byzantine one's in a round-robin.
    pub(super) fn victim(&self) -> Option<NodeId> {
        let others = self.recipients(*self.setup.byzantine.first()?, Recipient::Everyone);
        others.into_iter().find(|&id| self.nodes[id].is_honest)
    }

    /// Each scenario has its own choice of junk, sent to the victim or to all.
    fn flood(&mut self, agent: &Agent) {
        let choice = self.setup.seed >> 8;
        let kinds = (0..).zip(Junk::ALL).filter(|(bit, _)| choice >> bit & 1 == 1);
        let kinds: Vec<_> = kinds.map(|(_, kind)| kind).collect();
        let kind = kinds.choose(&mut self.random).copied().unwrap_or(Junk::FarHeader);
        let Some(packet) = self.junk(agent.id, kind) else { return };
        let mut recipients = self.recipients(agent.id, Recipient::Validators);
        let victim = self.victim().filter(|_| choice >> Junk::ALL.len() & 1 == 1);
        recipients.retain(|&id| self.nodes[id].is_honest && victim.is_none_or(|only| only == id));
        self.send_each(agent.id, recipients, &packet);
    }

    /// A new piece of junk from the Byzantine node `id`.
    pub(crate) fn junk(&mut self, id: NodeId, kind: Junk) -> Option<Packet> {
        let Agent { epoch, seat, .. } = &self.agent(id)?;
        let (view, high_qc) = (self.replica(id).view(), self.replica(id).high_qc().clone());
        let count = epoch.validators().len() as u16;
        let signers = Signers::new(epoch, 0..count);
        let block = self.new_transaction().hash();
        let ballot = Ballot { epoch: epoch.number(), view, phase: Phase::Prepare, block };
        let signature =
            Vote::sign(epoch, Ballot { block: Hash::default(), ..ballot }, 0, &*seat.keys)
                .signature;
        // As many distinct claims as can be, since each costs a pairing.
        let claims = (0..count).map(|index| View(high_qc.view().since(View(index.into()))));
        let agg_qc =
            |view| AggQc { view, signers: signers.clone(), claims: claims.collect(), signature };
        Some(match kind {
            Junk::FarHeader | Junk::NearHeader => {
                let view = view + if kind == Junk::FarHeader { 1_000_000_000 } else { 0 };
                let certificates = (high_qc.clone(), Some(agg_qc(View(view.0 - 1))));
                let header = self.draft(epoch, seat.index, view, certificates);
                Packet::Proposal(self.forge(epoch, seat, header))
            }
            Junk::Certificates => {
                let entry = Some(agg_qc(view + 5));
                Packet::Message(Message::Certificates(Box::new(Certificates {
                    high_qc,
                    entry,
                    proof: None,
                })))
            }
            Junk::Qc => {
                let ballot = Ballot { view: view + 5, ..ballot };
                Packet::Message(Message::Qc(Qc { ballot, signers, signature }))
            }
            Junk::Vote => {
                Packet::Message(Message::Vote(Vote { ballot, signer: seat.index, signature }))
            }
            Junk::Evidence => {
                let signer = epoch.index_of(&self.nodes[self.victim()?].identity)?;
                let vote = |block| Vote { ballot: Ballot { block, ..ballot }, signer, signature };
                system(Evidence::double_vote(vote(block), vote(high_qc.block())))
            }
        })
    }

    /// True proof against the agent itself, which only a block of `view` can still hold.
    fn decoy(&self, Agent { epoch, seat, .. }: &Agent, view: View) -> Option<Packet> {
        let view = View(view.0.checked_sub(epoch.params().evidence_views)?);
        let [a, b] = [b"a", b"b"].map(|block| {
            let block = Hash::of(block);
            let ballot = Ballot { epoch: epoch.number(), view, phase: Phase::Prepare, block };
            Vote::sign(epoch, ballot, seat.index, &*seat.keys)
        });
        Some(system(Evidence::double_vote(a, b)))
    }

    /// Sends a decoy, and behind it two blocks for one view.
    pub(super) fn offend_behind_decoy(&mut self, agent: &Agent, block: &Arc<Block>) {
        let Some(decoy) = self.decoy(agent, block.view()) else { return };
        let sibling = self.forge(&agent.epoch, &agent.seat, block.header().clone());
        for packet in [decoy, Packet::Proposal(sibling)] {
            self.send_each(agent.id, self.recipients(agent.id, Recipient::Validators), &packet);
        }
    }

    /// Once in each honest primary's idle view, gives all other honest validators work.
    fn whisper(&mut self, agent: &Agent) {
        let replica = self.replica(agent.id);
        let Some((view, primary)) = replica.upcoming().next() else { return };
        let is_honest = self.nodes.iter().any(|node| node.identity == primary && node.is_honest);
        let is_idle = self.honest().all(|id| !self.replica(id).has_work());
        if is_honest && is_idle && std::mem::replace(&mut self.adversary.whispered_in, view) != view
        {
            let Some(decoy) = self.decoy(agent, view) else { return };
            let others = self.honest().filter(|&id| self.nodes[id].identity != primary);
            self.send_each(agent.id, others.collect(), &decoy);
        }
    }
}
