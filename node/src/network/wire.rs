//! The bytes that peers exchange.
//!
//! Each end of a connection opens one stream for each [`Lane`], and only writes to it. A stream
//! carries frames: a length as four little-endian bytes, then that many bytes.

use std::io;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
use fhs_consensus::limits::{MAX_BLOCK_BYTES, MAX_ENCODED_BLOCK_BYTES, MAX_VALIDATORS};
use fhs_consensus::{Block, FinalityProof, Hash, Height, Message, Signers, Transaction};
use fhs_driver::{
    Batch, MAX_BATCH_TRANSACTIONS, MAX_OUTLINE_BYTES, MAX_PIECE_BYTES, Note, Outline, Piece,
};
use fhs_ledger::proof::EpochProof;
use fhs_ledger::store::Manifest;
use fhs_monitoring::Channel;
use futures::{AsyncRead, AsyncReadExt};

/// Peers with another version are refused in the handshake.
pub const WIRE_VERSION: u32 = 1;

/// The gossipsub topic of whole blocks. Only the first release publishes on it.
pub const TOPIC: &str = "fhs/proposals";

/// The gossipsub topic of proposals. A message is an encoded [`Outline`].
pub(super) const OUTLINE_TOPIC: &str = "fhs/outlines";

const MAX_VERSION_BYTES: usize = 64;

/// The most blocks in one [`Response::Range`].
pub(crate) const MAX_RANGE_BLOCKS: usize = 256;

/// What a [`Response::Range`] is filled to. Its last block may overshoot.
pub(crate) const RANGE_BYTES: usize = 2 << 20;

/// The most proofs in one [`Response::Epochs`].
pub(crate) const MAX_EPOCH_PROOFS: usize = 16;

/// Small enough for a peer to check one batch while the next arrives.
const BATCH_BYTES: usize = 256 << 10;

/// A kind of traffic with a stream of its own, so that it never waits for another kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// Each frame is a [`Control`].
    Control,
    /// Each frame is an encoded block, for a follower or a validator that takes no outlines.
    Proposals,
    /// Each frame is a run of transactions, framed in their turn.
    Transactions,
    /// Each frame is a [`Request`].
    Requests,
    /// Each frame is a [`Response`] to the oldest request that has none.
    Responses,
    /// The first frame is a [`Hello`], and each later one a [`Note`].
    Notes,
    /// Each frame is a [`Piece`] of a batch.
    Batches,
}

impl Lane {
    /// Every lane, in the order of their discriminants.
    pub const ALL: [Self; 7] = [
        Self::Control,
        Self::Proposals,
        Self::Transactions,
        Self::Requests,
        Self::Responses,
        Self::Notes,
        Self::Batches,
    ];

    /// Whether a peer may lack it, as the first release does.
    pub const fn is_optional(self) -> bool {
        matches!(self, Self::Notes | Self::Batches)
    }

    /// The name that its stream is negotiated by.
    pub const fn protocol(self) -> &'static str {
        match self {
            Self::Control => "/fhs/control",
            Self::Proposals => "/fhs/proposals",
            Self::Transactions => "/fhs/transactions",
            Self::Requests => "/fhs/requests",
            Self::Responses => "/fhs/responses",
            Self::Notes => "/fhs/notes",
            Self::Batches => "/fhs/batches",
        }
    }

    /// The longest frame.
    pub const fn max_frame_bytes(self) -> usize {
        match self {
            Self::Control => 2 << 20,
            Self::Proposals => MAX_ENCODED_BLOCK_BYTES,
            Self::Transactions => MAX_BLOCK_BYTES as usize + 4,
            Self::Requests => 64,
            Self::Responses => RANGE_BYTES + MAX_ENCODED_BLOCK_BYTES + (4 << 20),
            Self::Notes => MAX_OUTLINE_BYTES + 1,
            Self::Batches => MAX_PIECE_BYTES,
        }
    }

    pub(super) const fn channel(self) -> Channel {
        match self {
            Self::Control => Channel::Consensus,
            Self::Proposals => Channel::Proposals,
            Self::Transactions | Self::Batches => Channel::Transactions,
            Self::Notes => Channel::Notes,
            Self::Requests | Self::Responses => Channel::Sync,
        }
    }
}

impl AsRef<str> for Lane {
    fn as_ref(&self) -> &str {
        self.protocol()
    }
}

/// What a node says of itself. Its peers cannot check any of it.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Status {
    /// Its last committed block.
    pub height: Height,
    /// The first block that it still holds.
    pub oldest: Height,
    /// The epoch that it is in.
    pub epoch: u64,
    /// Its clock, in microseconds since 1970.
    pub time_us: u64,
    /// The validators of that epoch that it is connected to, and itself if it can vote.
    #[borsh(deserialize_with = "read_links")]
    pub links: Signers,
    /// Whether it still drops proposals, consensus messages and transactions.
    pub is_starting: bool,
}

/// What a node that takes batches first says. Later releases may add to its end.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Hello {
    /// Its release, in printable ASCII.
    pub version: String,
    /// Whether it takes transactions from this peer.
    pub takes_transactions: bool,
}

impl Hello {
    pub(super) fn decode(mut frame: &[u8]) -> io::Result<Self> {
        let hello = Self::deserialize(&mut frame)?;
        at_most("the version's length", hello.version.len(), MAX_VERSION_BYTES)?;
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b" .+-()".contains(&byte);
        if !hello.version.bytes().all(is_plain) {
            return Err(invalid("the version is not plain text".to_owned()));
        }
        Ok(hello)
    }
}

/// A frame of [`Lane::Control`].
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Control {
    /// Sent at once, and then at least every second.
    Status(Status),
    /// For the replica.
    Consensus(Message),
}

/// A frame of [`Lane::Requests`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Request {
    /// One block, committed or not.
    Block(Hash),
    /// Committed blocks.
    Range {
        /// The first one's height.
        from: Height,
        /// How many at most.
        count: u16,
    },
    /// Proofs of the epochs from this number on.
    Epochs(u64),
    /// The manifest of a recent snapshot.
    Manifest,
    /// A part of a snapshot.
    Chunk {
        /// The snapshot's height.
        height: Height,
        /// Where in the state the part starts.
        from: Hash,
    },
}

/// A frame of [`Lane::Responses`].
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub enum Response {
    /// The peer does not have what was asked for.
    Unavailable,
    /// An encoded block.
    Block(#[borsh(deserialize_with = "read_bytes")] Bytes),
    /// At least one block, all of one epoch.
    Range {
        /// The encoded blocks, oldest first.
        #[borsh(deserialize_with = "read_blocks")]
        blocks: Vec<Bytes>,
        /// Of the last block.
        proof: Box<FinalityProof>,
        /// The peer's height now, which is fresher than its last status.
        height: Height,
    },
    /// Consecutive epochs; none if there are no more.
    Epochs(Vec<EpochProof>),
    /// What a snapshot's chunks are verified against.
    Manifest(Box<Manifest>),
    /// A part of a snapshot.
    Chunk(Vec<u8>),
}

/// Whether `frame` encodes a [`Response::Block`].
pub(super) fn is_block_response(frame: &[u8]) -> bool {
    frame.first() == Some(&1)
}

fn invalid(cause: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}

fn at_most(what: &str, size: usize, limit: usize) -> io::Result<usize> {
    if size > limit {
        return Err(invalid(format!("{what} is {size}, over the limit of {limit}")));
    }
    Ok(size)
}

fn read_links(reader: &mut impl io::Read) -> io::Result<Signers> {
    let links = Signers::deserialize_reader(reader)?;
    at_most("the bitmap's size", links.0.len(), MAX_VALIDATORS / 8)?;
    Ok(links)
}

fn read_bytes(reader: &mut impl io::Read) -> io::Result<Bytes> {
    let length = u32::deserialize_reader(reader)? as usize;
    let mut bytes = vec![0; at_most("a block's size", length, MAX_ENCODED_BLOCK_BYTES)?];
    reader.read_exact(&mut bytes)?;
    Ok(bytes.into())
}

fn read_blocks(reader: &mut impl io::Read) -> io::Result<Vec<Bytes>> {
    let count = u32::deserialize_reader(reader)? as usize;
    let count = at_most("the number of blocks", count, MAX_RANGE_BLOCKS)?;
    (0..count).map(|_| read_bytes(reader)).collect()
}

/// Encodes a prefix of `transactions` as one frame, and says how many it holds: at least one.
pub(super) fn encode_batch(transactions: &[Transaction]) -> (Bytes, usize) {
    let (mut count, mut size) = (0, 0);
    for transaction in transactions.iter().take(MAX_BATCH_TRANSACTIONS) {
        if count > 0 && size + transaction.block_bytes() > BATCH_BYTES {
            break;
        }
        count += 1;
        size += transaction.block_bytes();
    }
    (Batch::encode(&transactions[..count]), count)
}

/// Splits a frame of [`Lane::Transactions`], copying nothing.
pub(super) fn decode_batch(frame: &Bytes) -> io::Result<Vec<Bytes>> {
    Batch::split(frame).map_err(|cause| invalid(cause.to_string()))
}

/// Reads a frame's length, and refuses one that is over the lane's limit.
pub async fn read_length(stream: &mut (impl AsyncRead + Unpin), lane: Lane) -> io::Result<usize> {
    let mut length = [0; 4];
    stream.read_exact(&mut length).await?;
    at_most("a frame's size", u32::from_le_bytes(length) as usize, lane.max_frame_bytes())
}

/// Reads the rest of a frame, given what [`read_length`] returned.
pub async fn read_body(stream: &mut (impl AsyncRead + Unpin), length: usize) -> io::Result<Bytes> {
    let mut frame = vec![0; length];
    stream.read_exact(&mut frame).await?;
    Ok(frame.into())
}

/// Runs every lane's decoder over `frame`, for fuzzing, and says how many accepted it.
pub fn decode_any(frame: &[u8]) -> usize {
    let shared = Bytes::copy_from_slice(frame);
    let accepted = [
        borsh::from_slice::<Control>(frame).is_ok(),
        decode_batch(&shared).is_ok(),
        Block::decode(shared.clone()).is_ok(),
        Hello::decode(frame).is_ok(),
        borsh::from_slice::<Note>(frame).is_ok(),
        borsh::from_slice::<Outline>(frame).is_ok(),
        Piece::decode(&shared).is_ok_and(|piece| Batch::decode(piece.bytes).is_ok()),
        borsh::from_slice::<Request>(frame).is_ok(),
        borsh::from_slice::<Response>(frame).is_ok(),
    ];
    accepted.into_iter().filter(|is_accepted| *is_accepted).count()
}

#[cfg(test)]
mod tests;
