//! The random adversary. A Byzantine node runs an ordinary replica, which keeps it up with the
//! chain, and then lies about what that replica wants to send.

use std::sync::Arc;

use fhs_consensus::{
    Block, Certificates, Epoch, Evidence, Hash, Header, Message, NewView, Phase, Qc, Recipient,
    Round, SystemCall, SystemTransaction, View, Vote,
};
use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};

use super::Seat;
use crate::network::NodeId;
use crate::vices::Tactic;
use crate::world::{Packet, World};

/// How many QCs back a fork reaches.
const FORK_DEPTH: usize = 3;

/// A Byzantine node that has a seat in its current epoch.
pub(super) struct Agent {
    pub(super) id: NodeId,
    pub(super) epoch: Arc<Epoch>,
    pub(super) seat: Seat,
}

impl World {
    pub(super) fn agent(&self, id: NodeId) -> Option<Agent> {
        let epoch = self.nodes[id].database.last().state.epoch().clone();
        Some(Agent { id, seat: self.seat(id, &epoch)?, epoch })
    }

    /// Sends something in place of `packet`, by one of the run's tactics.
    pub(crate) fn misbehave(&mut self, id: NodeId, mut recipients: Vec<NodeId>, packet: Packet) {
        let tactic = self.setup.tactics.choose(&mut self.random).copied();
        let (Some(agent), Some(tactic)) = (self.agent(id), tactic) else {
            return self.send_each(id, recipients, &packet);
        };
        let mut lie = None;
        match (tactic, &packet) {
            (Tactic::Withhold, _) => recipients.retain(|_| self.random.random_bool(0.4)),
            (Tactic::Equivocate, Packet::Proposal(block)) => {
                let sibling = self.forge(&agent.epoch, &agent.seat, block.header().clone());
                let misled = recipients.extract_if(.., |_| self.random.random()).collect();
                self.vote_for(&agent, &sibling);
                self.send_each(id, misled, &Packet::Proposal(sibling));
            }
            (Tactic::ShowToOne, Packet::Message(_) | Packet::Status(_)) => self.show_qc(&agent),
            (Tactic::Mute, _)
            | (Tactic::Decoy | Tactic::Whisper, Packet::Message(Message::System(_))) => return,
            (Tactic::Decoy, Packet::Proposal(block)) => self.offend_behind_decoy(&agent, block),
            (Tactic::Hide, _) => {
                let victim = self.victim();
                recipients.retain(|&other| Some(other) != victim);
                if let Packet::Message(Message::Qc(qc)) = &packet {
                    let shown = Certificates { high_qc: qc.clone(), entry: None, proof: None };
                    lie = Some(Packet::Message(Message::Certificates(Box::new(shown))));
                }
            }
            (Tactic::StampAhead, Packet::Message(Message::Vote(vote))) => {
                let author =
                    self.adversary.blocks.get(&vote.ballot.block).map(|b| b.header().author);
                if author != Some(agent.seat.index) {
                    return;
                }
            }
            (Tactic::Replay, _) => self.replay(id),
            (Tactic::Frame, Packet::Message(_)) => self.frame(id),
            (_, Packet::Proposal(block)) => {
                if let Some(header) = self.twist(&agent, tactic, block.header()) {
                    let forged = self.forge(&agent.epoch, &agent.seat, header);
                    self.vote_for(&agent, &forged);
                    lie = Some(Packet::Proposal(forged));
                }
            }
            (Tactic::Understate, Packet::Message(Message::NewView(sent))) => {
                lie = self.understate(&agent, sent).map(Packet::Message);
            }
            (Tactic::Garble, Packet::Message(message)) => {
                lie = Some(Packet::Message(garble(message.clone(), self.random.random())));
            }
            _ => {}
        }
        self.send_each(id, recipients, &lie.unwrap_or(packet));
    }

    /// Called once node `id` has taken in a proposal.
    pub(crate) fn react_to_proposal(&mut self, id: NodeId, block: &Block) {
        if self.setup.byzantine.contains(&id)
            && self.setup.tactics.contains(&Tactic::VoteForAll)
            && let Some(agent) = self.agent(id)
            && agent.epoch.number() == block.header().epoch
        {
            self.vote_for(&agent, block);
        }
    }

    fn vote_for(&mut self, Agent { id, epoch, seat }: &Agent, block: &Block) {
        for phase in [Phase::Prepare, Phase::Precommit] {
            let vote = Vote::sign(epoch, block.header().ballot(phase), seat.index, &*seat.keys);
            let validators = self.recipients(*id, Recipient::Validators);
            self.send_each(*id, validators, &Packet::Message(Message::Vote(vote)));
        }
    }

    /// One of the last few QCs of `round`'s epoch below it.
    fn older_qc(&mut self, round: Round) -> Option<Qc> {
        let older = self.adversary.qcs.range(Round { view: View(0), ..round }..round);
        older.rev().take(FORK_DEPTH).choose(&mut self.random).map(|(_, qc)| qc.clone())
    }

    /// What to propose instead of `honest`, if `tactic` has a use for this view.
    fn twist(&mut self, agent: &Agent, tactic: Tactic, honest: &Header) -> Option<Header> {
        let (epoch, parent) = (&*agent.epoch, honest.parent.ballot.round());
        let last_view = View(honest.view.since(View(1)));
        let qc_of =
            |world: &Self, view| world.adversary.qcs.get(&Round { view, ..parent }).cloned();
        let certificates = match tactic {
            Tactic::Fork => (self.older_qc(parent)?, None),
            Tactic::ReuseAggQc => {
                let range = Round { view: View(0), ..parent }..Round { view: last_view, ..parent };
                let stale = self.adversary.agg_qcs.range(range).next_back()?.1.clone();
                (qc_of(self, stale.highest())?, Some(stale))
            }
            Tactic::Relabel => {
                let (mut agg_qc, qc) = (honest.agg_qc.clone()?, self.older_qc(parent)?);
                agg_qc.claims.fill(qc.view());
                (qc, Some(agg_qc))
            }
            Tactic::PickLowClaims => {
                let agg_qc = self.gather_agg_qc(epoch, last_view)?;
                (qc_of(self, agg_qc.highest())?, Some(agg_qc))
            }
            Tactic::FalseHeader => {
                let mut header = honest.clone();
                match self.random.random_range(0..3) {
                    0 => header.executed.state_root = Hash::of(b"false"),
                    1 => header.time_us += 1000 * epoch.params().max_clock_drift_ms,
                    _ => header.time_us = u64::MAX,
                }
                return Some(header);
            }
            _ => return None,
        };
        Some(self.draft(epoch, agent.seat.index, honest.view, certificates))
    }

    fn understate(&mut self, agent: &Agent, honest: &NewView) -> Option<Message> {
        let high_qc = self.older_qc(honest.high_qc.ballot.round())?;
        let signature = NewView::sign(&agent.epoch, honest.view, high_qc.view(), &*agent.seat.keys);
        Some(Message::NewView(Box::new(NewView { high_qc, signature, ..honest.clone() })))
    }

    fn show_qc(&mut self, agent: &Agent) {
        let latest = self.adversary.votes.values().rev().take(2).choose(&mut self.random);
        let ballot = latest.and_then(|votes| votes.values().next()).map(|vote| vote.ballot);
        let ballot = ballot.filter(|ballot| ballot.epoch == agent.epoch.number());
        let Some(qc) = ballot.and_then(|ballot| self.gather_qc(&agent.epoch, ballot, None)) else {
            return;
        };
        // The one may be the sender itself, which then builds on a QC that nobody else has seen.
        let victim = self.random.random_range(self.ids());
        self.send_each(agent.id, vec![victim], &Packet::Message(Message::Qc(qc)));
    }

    fn replay(&mut self, id: NodeId) {
        let recent = self.random.random_range(1..=64);
        let packets = &self.adversary.packets;
        let packet = packets[packets.len().saturating_sub(recent)..].choose(&mut self.random);
        if let Some(packet) = packet.cloned() {
            let victim = self.random.random_range(self.ids());
            self.send_each(id, vec![victim], &packet);
        }
    }

    fn frame(&mut self, id: NodeId) {
        let mut pick = || self.adversary.packets.choose(&mut self.random).cloned();
        let evidence = match (pick(), pick()) {
            (Some(Packet::Proposal(a)), Some(Packet::Proposal(b))) => {
                Evidence::equivocation(a.signed_header().clone(), b.signed_header().clone())
            }
            (Some(Packet::Proposal(block)), _) => {
                let mut stripped = block.signed_header().clone();
                stripped.header.agg_qc = None;
                Evidence::UnjustifiedProposal(Box::new(stripped))
            }
            (Some(Packet::Message(Message::Vote(vote))), _) => {
                let mut altered = vote.clone();
                altered.ballot.block = Hash::of(b"another block");
                Evidence::double_vote(vote, altered)
            }
            _ => return,
        };
        let message = Message::System(SystemTransaction::new(SystemCall::Ban(evidence)));
        let validators = self.recipients(id, Recipient::Validators);
        self.send_each(id, validators, &Packet::Message(message));
    }
}

fn garble(mut message: Message, is_bold: bool) -> Message {
    let leap = if is_bold { 1_000_000_000 } else { 1 };
    match &mut message {
        Message::Vote(vote) => vote.signature.0[if is_bold { 47 } else { 1 }] ^= 1,
        Message::NewView(sent) if is_bold => sent.signature.0[1] ^= 1,
        Message::NewView(sent) => sent.high_qc.ballot.view = sent.view,
        Message::Qc(qc) => qc.ballot.view = qc.view() + leap,
        Message::Certificates(sent) => match &mut sent.entry {
            Some(agg_qc) => agg_qc.view = agg_qc.view + leap,
            None => sent.high_qc.ballot.view = sent.high_qc.view() + leap,
        },
        Message::Header(signed) => signed.header.time_us ^= leap,
        Message::System(_) => {}
    }
    message
}
