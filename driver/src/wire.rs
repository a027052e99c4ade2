//! What drivers send each other, besides consensus messages and proposals.

use std::io;
use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::{BufMut, Bytes};
use fhs_consensus::Hash;

use crate::Outline;
use crate::parse::{MAX_NAMED_BATCHES, read_list};

/// The most of a batch in one [`Piece`].
pub(crate) const MAX_PIECE_PAYLOAD_BYTES: usize = 56 << 10;

const PIECE_HEAD_BYTES: usize = 12;

/// The longest encoded [`Piece`].
pub const MAX_PIECE_BYTES: usize = PIECE_HEAD_BYTES + MAX_PIECE_PAYLOAD_BYTES;

/// Why a batch is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Purpose {
    /// The sender sealed it, and has checked its signatures.
    Push,
    /// It was asked for. The sender does not vouch for what is in it.
    Answer,
    /// The receiver is to take these checked transactions as its own.
    Handover,
}

/// Whether a node would take a handover.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub enum Willingness {
    /// It is turning its own clients away.
    Full,
    /// Its uplink is busy, so only from a node that has no other way.
    Busy,
    /// From anyone.
    Idle,
}

/// A small message about batches.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub enum Note {
    /// A proposal, for a validator that gossip may not reach.
    Outline(Arc<Outline>),
    /// To a coming primary: we hold these, so its block may name them.
    Holding(#[borsh(deserialize_with = "read_names")] Vec<Hash>),
    /// To all validators: these have waited too long, so get them and report them.
    Overdue(#[borsh(deserialize_with = "read_names")] Vec<Hash>),
    /// Send us these.
    Want(#[borsh(deserialize_with = "read_names")] Vec<Hash>),
    /// Ask another for these.
    Lack(#[borsh(deserialize_with = "read_names")] Vec<Hash>),
    /// The answer to a piece that asks for one.
    Receipt {
        /// Where that piece ends, among all bytes that it was sent.
        through: u64,
        /// When it arrived, on the receiver's steady clock.
        arrived_us: u64,
        /// Whether the receiver would take a handover.
        willingness: Willingness,
    },
}

fn read_names(reader: &mut impl io::Read) -> io::Result<Vec<Hash>> {
    read_list(reader, MAX_NAMED_BATCHES)
}

/// A part of a batch, small enough that a vote behind it does not wait long.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Piece {
    /// How many bytes of batches this connection has carried before it.
    pub offset: u64,
    /// Why its batch is sent.
    pub purpose: Purpose,
    /// Whether it starts the batch.
    pub is_first: bool,
    /// Whether it ends the batch.
    pub is_last: bool,
    /// Whether to answer with a [`Note::Receipt`].
    pub wants_receipt: bool,
    /// The part.
    pub bytes: Bytes,
}

impl Piece {
    /// The other fields in their Borsh form, then the bytes.
    pub fn encode(&self) -> Bytes {
        let mut frame = Vec::with_capacity(PIECE_HEAD_BYTES + self.bytes.len());
        frame.put_u64_le(self.offset);
        frame.put_u8(self.purpose as u8);
        frame.extend([self.is_first, self.is_last, self.wants_receipt].map(u8::from));
        frame.put_slice(&self.bytes);
        frame.into()
    }

    /// The inverse of [`Piece::encode`]. It copies nothing.
    pub fn decode(frame: &Bytes) -> io::Result<Self> {
        let mut rest = &frame[..];
        let (offset, purpose, is_first, is_last, wants_receipt) =
            BorshDeserialize::deserialize(&mut rest)?;
        Ok(Self { offset, purpose, is_first, is_last, wants_receipt, bytes: frame.slice_ref(rest) })
    }
}
