//! What travels between nodes.

use std::fmt;
use std::sync::Arc;

use fhs_consensus::{Block, FinalityProof, Hash, Height, Message, Transaction};
use fhs_driver::{Note, Outline, Piece};

use crate::network::{Lane, NodeId};

/// Stream framing and encryption, and all of a packet that holds only a hash or a height.
const OVERHEAD_BYTES: u64 = 64;

#[derive(Clone, Debug)]
pub(crate) enum Packet {
    Proposal(Arc<Block>),
    Message(Message),
    Fetch(Hash),
    Fetched(Arc<Block>),
    /// The sender's committed height.
    Status(Height),
    /// Asks for the committed blocks above this height.
    Sync(Height),
    Range(Vec<Arc<Block>>, Box<FinalityProof>),
    Transactions(Vec<Transaction>),
    Note(Note),
    Piece(Piece),
}

#[derive(Clone, Debug)]
pub(crate) struct Envelope {
    pub(crate) from: NodeId,
    pub(crate) to: NodeId,
    pub(crate) packet: Packet,
}

fn length(value: &impl borsh::BorshSerialize) -> u64 {
    borsh::object_length(value).unwrap_or(0) as u64
}

impl Packet {
    /// A proposal may travel as its `outline`.
    pub(crate) fn size(&self, ballast_bytes: u64, outline: Option<&Outline>) -> (Lane, u64) {
        let weigh = |block: &Arc<Block>| block.encoded().len() as u64 + ballast_bytes;
        let (lane, bytes) = match self {
            Self::Proposal(_) if let Some(outline) = outline => (Lane::Messages, length(outline)),
            Self::Proposal(block) | Self::Fetched(block) => (Lane::Blocks, weigh(block)),
            Self::Range(blocks, _) => (Lane::Blocks, blocks.iter().map(weigh).sum()),
            Self::Transactions(all) => {
                (Lane::Blocks, all.iter().map(|it| it.block_bytes() as u64).sum())
            }
            Self::Piece(piece) => (Lane::Batches, piece.bytes.len() as u64),
            Self::Message(message) => (Lane::Messages, length(message)),
            Self::Note(note) => (Lane::Messages, length(note)),
            Self::Fetch(_) | Self::Status(_) | Self::Sync(_) => (Lane::Messages, 0),
        };
        (lane, bytes + OVERHEAD_BYTES)
    }
}

impl fmt::Display for Packet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Proposal(block) => {
                let parent = &block.header().parent;
                write!(f, "proposal of {block:?} on {:?} (view {})", parent.block(), parent.view())
            }
            Self::Message(Message::Vote(vote)) => write!(f, "vote on {:?}", vote.ballot),
            Self::Message(Message::Qc(qc)) => write!(f, "QC on {:?}", qc.ballot),
            Self::Message(Message::NewView(sent)) => {
                write!(f, "NEWVIEW({}) with a QC of {}", sent.view, sent.high_qc.ballot.round())
            }
            Self::Message(Message::Certificates(sent)) => {
                let (qc, agg_qc) = (sent.high_qc.ballot, sent.entry.as_ref().map(|e| e.view));
                write!(f, "certificates: a QC of {}, AggQC {agg_qc:?}", qc.round())
            }
            Self::Message(Message::Header(signed)) => {
                write!(f, "header of {}", signed.header.round())
            }
            Self::Message(Message::System(system)) => write!(f, "system {:?}", system.hash()),
            Self::Range(blocks, _) => write!(f, "range {blocks:?}"),
            Self::Piece(Piece { purpose, bytes, is_last, .. }) => {
                write!(f, "{} bytes of a batch ({purpose:?}, last: {is_last})", bytes.len())
            }
            other => write!(f, "{other:?}"),
        }
    }
}
