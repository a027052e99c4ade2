//! How the network hands what it receives to the rest of the node.

use std::sync::Arc;

use bytes::Bytes;
use fhs_consensus::{Block, FinalityProof, Invalid, Message, NetworkKey};
use futures::future::BoxFuture;

use super::Ticket;

/// The receiver has no room. The network stops reading that stream for a moment and tries again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Full;

/// Called on the network's threads, so no method may block, hash or check a signature.
pub(crate) trait Inbox: Send + Sync + 'static {
    /// A message from a validator of the current or the previous epoch.
    fn message(&self, from: NetworkKey, message: Message) -> Result<(), Full>;

    /// An undecoded proposal. The ticket counts against its sender until it is used or dropped, so
    /// tickets bound the bytes that wait here. One that is refused is not offered again.
    fn proposal(&self, encoded: Bytes, ticket: Ticket) -> Result<(), Full>;

    /// The block that [`Network::fetch`](super::Network::fetch) asked for.
    fn fetched(&self, block: Arc<Block>);

    /// Unchecked transactions from any peer. They are slices of one frame.
    fn transactions(&self, from: NetworkKey, batch: Vec<Bytes>) -> Result<(), Full>;

    /// A validator or a listed peer has connected and started, or has gone or cannot be dialled.
    /// May repeat.
    fn reachable(&self, peer: NetworkKey, reachable: bool);

    /// Commits consecutive blocks of one epoch, given proof of the last, and resolves once there is
    /// room for more. An error means that the range is false, and its sender is dropped.
    fn finalize(
        &self,
        blocks: Vec<Arc<Block>>,
        proof: FinalityProof,
    ) -> BoxFuture<'static, Result<(), Invalid>>;
}
