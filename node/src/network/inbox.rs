//! How the network reaches the rest of the node.

use bytes::Bytes;
use fhs_consensus::NetworkKey;
use fhs_driver::Input;
use tokio::sync::OwnedSemaphorePermit;

/// A block's share of its sender's room, until it has been judged.
pub(crate) struct Ticket {
    pub(crate) from: NetworkKey,
    pub(super) _share: OwnedSemaphorePermit,
}

/// The receiver has no room. The network stops reading that stream for a moment and tries again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Full;

/// Called on the network's threads, so no method may block, hash much or check a signature.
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
