//! Byzantine validators that cheat with batches.

use fhs_consensus::{Hash, NetworkKey, Recipient};
use fhs_driver::{Note, Purpose};
use rand::RngExt;

use crate::network::NodeId;
use crate::vices::Cheat;
use crate::world::{Packet, World};

impl World {
    fn cheats(&self, id: NodeId, cheat: Cheat) -> bool {
        self.setup.byzantine.contains(&id) && self.setup.cheats.contains(&cheat)
    }

    pub(crate) fn swallows_handovers(&self, id: NodeId) -> bool {
        self.cheats(id, Cheat::Swallow)
    }

    /// Sends transactions, a piece or a note, or what a cheat makes of it.
    pub(crate) fn send_bulk(&mut self, id: NodeId, peer: NetworkKey, mut packet: Packet) {
        let mut recipients = self.recipients(id, Recipient::Peer(peer));
        match &mut packet {
            Packet::Piece(piece) if self.cheats(id, Cheat::Withhold) => {
                recipients.retain(|to| to % 2 == 0 && piece.purpose != Purpose::Answer);
            }
            Packet::Piece(piece) if piece.is_last && self.cheats(id, Cheat::Equivocate) => {
                let mut bytes = piece.bytes.to_vec();
                bytes.last_mut().into_iter().for_each(|last| *last ^= peer.0[0]);
                piece.bytes = bytes.into();
            }
            Packet::Note(Note::Receipt { .. }) if self.cheats(id, Cheat::Deafen) => return,
            Packet::Note(Note::Holding(_)) if self.cheats(id, Cheat::Sulk) => {
                return;
            }
            Packet::Note(Note::Holding(batches)) if self.cheats(id, Cheat::Invent) => {
                let invented: Vec<_> = (0..8).map(|_| Hash(self.random.random())).collect();
                batches.extend(&invented);
                self.send_each(id, recipients.clone(), &Packet::Note(Note::Overdue(invented)));
            }
            _ => {}
        }
        self.send_each(id, recipients, &packet);
    }
}
