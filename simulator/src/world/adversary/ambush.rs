//! A network that hunts for forks. Blind faults seldom hit the moment that matters: when one
//! replica alone holds a QC. This lets some QCs form at one replica only, and then cuts it off.

use fhs_consensus::{Ballot, Message, Round};

use crate::keys::scramble;
use crate::network::NodeId;
use crate::timeline::SECOND;
use crate::world::{Envelope, Filter, Packet};

pub(crate) fn ambush(seed: u64) -> Filter {
    let draw = move |ballot: Ballot| scramble(seed ^ (2 * ballot.view.0 + ballot.phase as u64));
    let share = 3 + seed % 7;
    let is_target = move |ballot| draw(ballot) % 10 < share;
    let mut collector: Option<(Ballot, NodeId)> = None;
    let mut newest = (Round::default(), None);
    let mut victim: Option<(NodeId, u64)> = None;

    Box::new(move |&Envelope { from, to, ref packet }, world| {
        let held = world.replica(from).high_qc().ballot;
        if (held.round(), Some(held.phase)) > newest {
            newest = (held.round(), Some(held.phase));
            if is_target(held) {
                victim = Some((from, world.now_us() + (draw(held) >> 8) % (8 * SECOND)));
            }
        }
        if victim
            .is_some_and(|(id, until_us)| [from, to].contains(&id) && world.now_us() < until_us)
        {
            return false;
        }
        match packet {
            Packet::Message(Message::Vote(vote)) if is_target(vote.ballot) => {
                collector.take_if(|(ballot, _)| *ballot != vote.ballot);
                collector.get_or_insert((vote.ballot, to)).1 == to
            }
            _ => true,
        }
    })
}
