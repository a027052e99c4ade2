//! Signers that run the real [`Desk`], and each node's link to its own.
//!
//! Unlike real ones, both of a signer's nodes stay on the network under the validator's identity
//! all the time, so that they compete as hard as they can.

use fhs_consensus::{
    Call, Caller, Desk, DeskRecord, GuardNews, Mark, NetworkKey, Reply, Role, SigningRequest,
    Witness,
};
use fhs_driver::Input;

use super::{Happening, Local, World};
use crate::network::NodeId;

/// One way, on a link that keeps its order. On a stage it takes no time.
const DELAY_US: u64 = 2_000;

pub(crate) struct Signer {
    /// The node that is active at first, and the standby.
    pub(crate) nodes: [NodeId; 2],
    pub(crate) disk: Option<DeskRecord>,
    /// Whether its nodes fail to learn the certificates in its record.
    pub(crate) keeps_certificates: bool,
    pub(super) desk: Option<Desk>,
}

/// A running node's connection.
#[derive(Clone, Copy, Default)]
pub(super) struct Line {
    number: Option<u64>,
    /// Covers all that the signer has shown it.
    mark: Mark,
}

fn link_key(id: NodeId) -> NetworkKey {
    NetworkKey([id as u8; 32])
}

impl World {
    fn signer_of(&self, id: NodeId) -> Option<usize> {
        self.signers.iter().position(|signer| signer.nodes.contains(&id))
    }

    fn due_us(&self) -> u64 {
        self.now_us() + if self.held.is_some() { 0 } else { DELAY_US }
    }

    fn line(&mut self, id: NodeId) -> Option<&mut Line> {
        self.nodes[id].process.as_mut().map(|process| &mut process.line)
    }

    /// Starts a signer from its disk. It waits for both nodes until [`World::open_signer`].
    pub(crate) fn start_signer(&mut self, index: usize) {
        let Signer { nodes, disk, desk, .. } = &mut self.signers[index];
        if desk.is_none() {
            let keys = self.nodes[nodes[0]].signers.clone().into();
            let started = Desk::new(self.genesis.epoch().spec().clone(), keys, disk.clone());
            desk.insert(started).set_nodes(nodes.map(link_key).into());
        }
    }

    pub(crate) fn open_signer(&mut self, index: usize) {
        self.signers[index].desk.iter_mut().for_each(Desk::open);
    }

    pub(crate) fn crash_signer(&mut self, index: usize) {
        self.trace(self.signers[index].nodes[0], format_args!("loses its signer"));
        self.signers[index].desk = None;
        self.signers[index].nodes.into_iter().for_each(|id| self.hang_up(id));
    }

    /// Ends `id`'s connection. Whatever is on its way, in either direction, is lost.
    pub(crate) fn hang_up(&mut self, id: NodeId) {
        let Some(number) = self.line(id).and_then(|line| line.number.take()) else { return };
        self.signers.iter_mut().flat_map(|it| &mut it.desk).for_each(|desk| desk.hang_up(number));
        self.input(id, Input::Guard(GuardNews::Away));
    }

    /// Makes `id` the active node, as its operator would. No node is told until it next calls.
    pub(crate) fn promote(&mut self, id: NodeId) {
        self.trace(id, format_args!("is promoted"));
        self.put_to_desk(id, 0, Call::Promote);
    }

    /// Sends a request, or with none connects if need be and asks for the status.
    pub(crate) fn call_signer(&mut self, id: NodeId, request: Option<Box<SigningRequest>>) {
        if self.signer_of(id).is_none_or(|index| self.signers[index].desk.is_none()) {
            return;
        }
        self.lines_made += 1;
        let (fresh, saved, was_active) =
            (self.lines_made, self.nodes[id].mark, self.nodes[id].was_active);
        let Some(line) = self.line(id).filter(|it| it.number.is_some() || request.is_none()) else {
            return;
        };
        line.mark = line.mark.furthest(saved);
        let (number, witness) =
            (*line.number.get_or_insert(fresh), Witness { mark: line.mark, was_active });
        let call = request.map_or(Call::Poll(witness), |request| Call::Sign(witness, request));
        self.timeline.add(self.due_us(), Happening::Call(id, number, call));
    }

    pub(super) fn on_call(&mut self, id: NodeId, number: u64, call: Call) {
        if self.line(id).is_some_and(|line| line.number == Some(number))
            && let Some(reply) = self.put_to_desk(id, number, call)
        {
            self.schedule(id, self.due_us(), Local::Reply(number, Box::new(reply)));
        }
    }

    fn put_to_desk(&mut self, id: NodeId, line: u64, call: Call) -> Option<Reply> {
        let signer = self.signer_of(id).map(|index| &mut self.signers[index])?;
        let caller = Caller { node: link_key(id), line };
        let (mut reply, record) = signer.desk.as_mut()?.answer(caller, call)?;
        // Both nodes have had their moment.
        signer
            .desk
            .iter_mut()
            .filter(|it| it.status(None).connected.len() == 2)
            .for_each(Desk::open);
        signer.disk = record.or(signer.disk.take());
        if signer.keeps_certificates
            && let Reply::Status(status) = &mut reply
        {
            (status.record.safety.high_qc, status.record.safety.entry) = (None, None);
        }
        Some(reply)
    }

    pub(super) fn on_reply(&mut self, id: NodeId, number: u64, reply: Reply) {
        let Some(line) = self.line(id).filter(|line| line.number == Some(number)) else { return };
        let news = match reply {
            Reply::Status(status) => {
                line.mark = line.mark.furthest(status.record.safety.mark());
                if matches!(status.role, Role::Active | Role::Standby) {
                    self.nodes[id].was_active = status.role == Role::Active;
                }
                let keys = if status.role == Role::Active { status.keys } else { Vec::new() };
                GuardNews::State { keys, record: Box::new(status.record.safety) }
            }
            Reply::Answer(view, answer) => {
                let marks = answer.iter().flat_map(|it| &it.record).map(|record| record.mark());
                line.mark = marks.fold(line.mark, Mark::furthest);
                GuardNews::Answer(view, answer)
            }
        };
        self.input(id, Input::Guard(news));
    }

    /// Lets the signer notice that `id`'s process has ended.
    pub(super) fn drop_line(&mut self, line: Line) {
        let desks = self.signers.iter_mut().flat_map(|signer| &mut signer.desk);
        desks.for_each(|desk| line.number.into_iter().for_each(|number| desk.hang_up(number)));
    }
}
