//! How the network reaches the rest of the node.

use std::sync::Arc;

use bytes::Bytes;
use fhs_consensus::{Height, NetworkKey};
use fhs_driver::Input;
use futures::future::BoxFuture;

use super::wire::Request;
use super::{Bucket, Shared, Ticket};

/// The receiver has no room. The network stops reading that stream for a moment and tries again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Full;

/// Called on the network's threads, so no method may block, hash or check a signature.
pub(crate) trait Inbox: Send + Sync + 'static {
    /// Something of about `bytes` that a peer has sent for the driver. It is taken if there is room.
    fn deliver(
        &self,
        from: NetworkKey,
        input: &mut Option<Input>,
        bytes: usize,
    ) -> Result<(), Full>;

    /// An undecoded block. The ticket counts against its sender until it is dropped, so tickets
    /// bound the bytes that wait here.
    fn proposal(&self, encoded: Bytes, ticket: Ticket);

    /// Unchecked transactions from any peer. They are slices of one frame.
    fn transactions(&self, from: NetworkKey, batch: Vec<Bytes>) -> Result<(), Full>;

    /// A peer has connected and started, or has gone or cannot be dialled. May repeat.
    fn link(&self, peer: NetworkKey, link: Option<fhs_driver::Link>);

    /// The steady clock that the driver goes by.
    fn now_us(&self) -> u64;
}

/// What peers are served from.
pub(crate) trait Archive: Send + Sync + 'static {
    /// The first block that it still holds.
    fn oldest(&self) -> Height;

    /// The encoded answer to `request`, once `served`, the peer's rate limit, allows it.
    fn answer<'a>(
        self: Arc<Self>,
        network: &'a Shared,
        peer: NetworkKey,
        request: Request,
        served: &'a mut Bucket,
    ) -> BoxFuture<'a, Bytes>;
}
