//! Moves for scripts. On a stage, time stands still and each packet waits until it is let through.

use std::sync::Arc;

use fhs_consensus::{
    AggQc, Block, Epoch, Event, Evidence, Header, Message, Phase, Protocol, Qc, Round, SystemCall,
    SystemTransaction, View, Vote,
};

use super::{ALL, Z};
use crate::network::NodeId;
use crate::setup::Setup;
use crate::timeline::MILLISECOND;
use crate::world::{Envelope, Packet, World};

/// A stage on which Z is Byzantine. Z's own replica behaves; the script does its lying for it.
pub(super) fn stage(setup: Setup, leaders: &[NodeId]) -> World {
    honest_stage(Setup { byzantine: vec![Z], ..setup }, leaders)
}

pub(super) fn honest_stage(setup: Setup, leaders: &[NodeId]) -> World {
    let mut world = World::new(Setup { leaders: leaders.to_vec(), ..setup });
    world.held = Some(Vec::new());
    world.start_all();
    if !world.signers.is_empty() {
        // The first to call was told to wait for the other.
        world.run_for(0);
        world.ids().for_each(|id| world.call_signer(id, None));
        world.run_for(0);
    }
    world
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Proposal,
    Vote(Phase),
    Qc,
    NewView,
}

pub(super) const PREPARE: Kind = Kind::Vote(Phase::Prepare);

/// What a packet is, and which round it is about.
pub(super) fn classify(packet: &Packet) -> Option<(Kind, Round)> {
    Some(match packet {
        Packet::Proposal(block) => (Kind::Proposal, block.header().round()),
        Packet::Message(Message::Vote(vote)) => {
            (Kind::Vote(vote.ballot.phase), vote.ballot.round())
        }
        Packet::Message(Message::Qc(qc)) => (Kind::Qc, qc.ballot.round()),
        Packet::Message(Message::NewView(sent)) => {
            (Kind::NewView, Round { epoch: sent.high_qc.ballot.epoch, view: sent.view })
        }
        _ => return None,
    })
}

/// Scripts play out in the first epoch.
pub(super) fn round(view: u64) -> Round {
    Round { epoch: 0, view: View(view) }
}

impl World {
    pub(super) fn is_pipelined(&self) -> bool {
        self.setup.protocol == Protocol::Pipelined
    }

    pub(super) fn first_epoch(&self) -> Arc<Epoch> {
        self.genesis.epoch().clone()
    }

    /// Delivers the waiting packets that `lets_through`, and those that they give rise to.
    pub(super) fn pass_if(&mut self, lets_through: impl Fn(&Envelope) -> bool) {
        while let Some(envelope) = self.held.as_mut().and_then(|held| {
            held.iter().position(&lets_through).map(|position| held.remove(position))
        }) {
            self.hand_over(envelope);
        }
    }

    /// Delivers a packet, and lets its recipient execute whatever it commits.
    fn hand_over(&mut self, envelope: Envelope) {
        self.deliver(envelope);
        self.run_for(0);
    }

    /// Delivers one kind of packet about `view`, to these nodes only.
    pub(super) fn pass(&mut self, kind: Kind, view: u64, to: &[NodeId]) {
        self.pass_if(|e| classify(&e.packet) == Some((kind, round(view))) && to.contains(&e.to));
    }

    /// Loses every waiting packet.
    pub(super) fn lose_the_rest(&mut self) {
        self.held = Some(Vec::new());
    }

    /// Ends the script: waiting packets are lost, and from now on time and the network run freely.
    pub(super) fn leave_stage(&mut self) {
        self.held = None;
    }

    /// Lets `view` succeed everywhere.
    pub(super) fn finish(&mut self, view: u64) {
        self.pass_if(|e| classify(&e.packet).is_some_and(|(_, about)| about == round(view)));
        let qcs = ALL.map(|id| self.replica(id).high_qc().clone());
        let qc = qcs.iter().find(|qc| qc.ballot.round() == round(view)).expect("a QC was built");
        self.show(qc, &ALL);
    }

    /// Moves one node's timers on.
    pub(super) fn wait(&mut self, id: NodeId, duration_ms: u64) {
        self.nodes[id].clock.origin_us += duration_ms * MILLISECOND;
        self.handle(id, Event::Tick);
        if !self.signers.is_empty() {
            self.run_for(0);
        }
    }

    pub(super) fn time_out(&mut self, nodes: &[NodeId]) {
        nodes.iter().for_each(|&id| self.wait(id, self.setup.params.max_timeout_ms));
    }

    /// These nodes give up on `view`, tell each other alone, and enter the next.
    #[track_caller]
    pub(super) fn give_up(&mut self, view: u64, nodes: &[NodeId]) {
        let in_view = |id: &NodeId| self.replica(*id).view() == View(view);
        self.time_out(&nodes.iter().copied().filter(in_view).collect::<Vec<_>>());
        self.pass_if(|e| {
            classify(&e.packet) == Some((Kind::NewView, round(view)))
                && nodes.contains(&e.from)
                && nodes.contains(&e.to)
        });
        assert!(nodes.iter().all(|&id| self.replica(id).view() == View(view + 1)));
    }

    /// The block of `view` gets a QC, which only its own primary learns of.
    #[track_caller]
    pub(super) fn certify_in_secret(&mut self, view: u64, primary: NodeId, voters: &[NodeId]) {
        self.pass(Kind::Proposal, view, voters);
        self.pass(PREPARE, view, &[primary]);
        self.wait(primary, self.setup.params.timeout_ms / 10);
        assert_eq!(self.replica(primary).high_qc().view(), View(view));
    }

    /// All vote for what it takes to commit the block of `view`, but only `witness` sees the last
    /// QC. Returns the view that the others are left in.
    #[track_caller]
    pub(super) fn commit_in_secret(&mut self, view: u64, witness: NodeId) -> u64 {
        let (last, phase) = if self.is_pipelined() {
            self.finish(view);
            self.pass(Kind::Proposal, view + 1, &ALL);
            (view + 1, Phase::Prepare)
        } else {
            [Kind::Proposal, PREPARE, Kind::Qc].into_iter().for_each(|k| self.pass(k, view, &ALL));
            (view, Phase::Precommit)
        };
        let before = self.height(witness);
        self.show(&self.qc_on(&self.block(last), phase).expect("a quorum voted"), &[witness]);
        assert!(self.height(witness) > before);
        last
    }

    /// A block that was proposed in `view`.
    pub(super) fn block(&self, view: u64) -> Arc<Block> {
        let mut blocks = self.adversary.blocks.values();
        blocks.find(|block| block.header().round() == round(view)).expect("a proposal").clone()
    }

    /// The QC that the votes cast so far make, with Z's.
    pub(super) fn qc_on(&self, block: &Block, phase: Phase) -> Option<Qc> {
        let (epoch, author) = (self.first_epoch(), block.header().author);
        let (ballot, node) = (block.header().ballot(phase), &self.nodes[usize::from(author)]);
        // A primary's vote for its own block may never travel. Its safety record tells of it.
        let signer = self.signers.iter().find(|it| it.nodes[0] == usize::from(author));
        let record = signer.and_then(|it| it.disk.as_ref()).map(|it| &it.safety);
        let has_voted = node.is_honest
            && record.unwrap_or(&node.database.safety).voted == Some((ballot.round(), phase));
        let own = has_voted.then(|| Vote::sign(&epoch, ballot, author, &*node.signers[0]));
        self.gather_qc(&epoch, ballot, own)
    }

    pub(super) fn qc(&self, view: u64) -> Qc {
        self.qc_on(&self.block(view), Phase::Prepare).expect("a quorum voted")
    }

    /// The lowest AggQC that the NEWVIEWs sent so far make, with one from Z that claims nothing.
    pub(super) fn agg_qc(&self, view: u64) -> AggQc {
        self.gather_agg_qc(&self.first_epoch(), View(view)).expect("a quorum gave up")
    }

    /// Z sends a packet, which arrives at once.
    pub(super) fn z_sends(&mut self, packet: Packet, to: &[NodeId]) {
        self.adversary.overhear(self.nodes[Z].identity, &packet);
        to.iter().for_each(|&to| self.hand_over(Envelope { from: Z, to, packet: packet.clone() }));
    }

    pub(super) fn show(&mut self, qc: &Qc, to: &[NodeId]) {
        self.z_sends(Packet::Message(Message::Qc(qc.clone())), to);
    }

    pub(super) fn z_drafts(&self, view: u64, parent: Qc, agg_qc: Option<AggQc>) -> Header {
        self.draft(&self.first_epoch(), Z as u16, View(view), (parent, agg_qc))
    }

    pub(super) fn z_proposes(&mut self, header: Header, to: &[NodeId]) -> Arc<Block> {
        let epoch = self.first_epoch();
        let block = self.forge(&epoch, &self.seat(Z, &epoch).expect("Z has a seat"), header);
        self.z_sends(Packet::Proposal(block.clone()), to);
        block
    }

    /// Z proposes `header` to `victims`, and takes it as far towards a commit as their votes allow.
    pub(super) fn z_pushes(&mut self, header: Header, victims: &[NodeId]) -> Option<()> {
        let block = self.z_proposes(header, victims);
        let qc = self.qc_on(&block, Phase::Prepare)?;
        let last = if self.is_pipelined() {
            let child = self.z_proposes(self.z_drafts(block.view().0 + 1, qc, None), victims);
            self.qc_on(&child, Phase::Prepare)?
        } else {
            self.show(&qc, victims);
            self.qc_on(&block, Phase::Precommit)?
        };
        self.show(&last, victims);
        Some(())
    }

    /// Proof that Z signed two headers for view 1.
    pub(super) fn proof_against_z(&mut self) -> SystemTransaction {
        let header = self.z_drafts(1, Qc::anchor(&self.first_epoch()), None);
        let [a, b] = [(); 2].map(|()| self.z_proposes(header.clone(), &[]).signed_header().clone());
        SystemTransaction::new(SystemCall::Ban(Evidence::equivocation(a, b)))
    }

    /// How many validators have sent a vote for `block`.
    pub(super) fn votes_for(&self, block: &Block) -> usize {
        let key = (block.header().round(), Phase::Prepare, block.hash());
        self.adversary.votes.get(&key).map_or(0, |votes| votes.len())
    }
}
