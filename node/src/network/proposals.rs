//! Proposals on their way in: duplicates, limits, and the ticket for the driver's verdict.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use fhs_consensus::{Block, Hash, NetworkKey, encode};
use fhs_monitoring::Channel;
use libp2p::gossipsub::MessageId;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::link::UNJUDGED_PROPOSAL_BYTES;
use super::shared::Command;
use super::wire::Lane;
use super::{Fault, Link, Role, Shared, status};

/// How many delivered proposals are recognised when another peer relays them too.
const REMEMBERED_PROPOSALS: usize = 64;

/// What a small proposal counts as while it waits, which bounds their number.
const LEAST_TICKET_BYTES: usize = 64 << 10;

/// The part of a block that holds its header, unless that is unusually long.
const HEAD_BYTES: usize = 512;

/// Names a proposal by its content.
///
/// The name covers the body, or a peer could suppress a block by sending its header first with
/// another body. Names never leave this process, so a hash with a secret seed does for that, at a
/// fraction of the cost of SHA-256.
pub(super) fn content_id(encoded: &[u8]) -> MessageId {
    static SEEDED: LazyLock<foldhash::quality::FixedState> =
        LazyLock::new(|| foldhash::quality::FixedState::with_seed(rand::random()));
    let head = Hash::of(&encoded[..encoded.len().min(HEAD_BYTES)]);
    MessageId::from(encode(&(head, SEEDED.hash_one(encoded))))
}

pub(super) struct Intake {
    delivered: Mutex<VecDeque<MessageId>>,
    /// Strangers share one peer's worth of room.
    strangers_unjudged: Arc<Semaphore>,
}

impl Default for Intake {
    fn default() -> Self {
        let strangers_unjudged = Arc::new(Semaphore::new(UNJUDGED_PROPOSAL_BYTES));
        Self { delivered: Mutex::default(), strangers_unjudged }
    }
}

/// What gossipsub says of a proposal that came by it.
pub(super) struct Gossiped {
    pub(super) id: MessageId,
    /// Whether it keeps the proposal for forwarding, and so awaits a verdict.
    pub(super) is_held: bool,
}

/// The right to judge one proposal. Dropping it means "do not forward".
pub(crate) struct Ticket {
    shared: Arc<Shared>,
    from: NetworkKey,
    held: Option<MessageId>,
    share: Option<OwnedSemaphorePermit>,
}

impl Ticket {
    /// The proposal is new and valid: forward it to those who would otherwise miss it.
    pub(crate) fn relay(mut self, block: Arc<Block>) {
        let from = self.from;
        if let Some(id) = self.held.take() {
            return self.shared.command(Command::Judged { id, from, block: Some(block) });
        }
        for link in in_need(&self.shared, &block, from) {
            link.send(Lane::Proposals, block.encoded().clone());
        }
    }

    /// The bytes are no block at all: drop their sender.
    pub(crate) fn reject(self, cause: impl ToString) {
        if let Some(link) = self.shared.link(&self.from) {
            link.close(Fault::invalid(format!("it sent a bad proposal: {}", cause.to_string())));
        }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        if let Some(id) = self.held.take() {
            self.shared.command(Command::Judged { id, from: self.from, block: None });
        }
    }
}

/// The peers, besides `from`, that have no connection to the author of `block`.
pub(super) fn in_need(shared: &Shared, block: &Block, from: NetworkKey) -> Vec<Arc<Link>> {
    let (roster, header) = (shared.roster(), block.header());
    let Some(author) = roster.author(header) else { return Vec::new() };
    let links = roster.links.values();
    links.filter(|link| link.key != from && roster.lacks_link(link, &author)).cloned().collect()
}

/// Hands a proposal to the driver, unless it is a repeat or its sender is over a limit. A block
/// that is lost here is fetched once it has a QC.
pub(super) fn receive(
    shared: &Arc<Shared>,
    link: &Link,
    encoded: Bytes,
    gossiped: Option<Gossiped>,
) -> Result<(), Fault> {
    let Gossiped { id, is_held } =
        gossiped.unwrap_or_else(|| Gossiped { id: content_id(&encoded), is_held: false });
    let held = is_held.then(|| id.clone());
    let mut ticket = Ticket { shared: shared.clone(), from: link.key, held, share: None };
    status::count_frame(link)?;
    let Intake { delivered, strangers_unjudged } = &shared.intake;
    let Some(inbox) = shared.inbox().filter(|_| !delivered.lock().contains(&id)) else {
        return Ok(());
    };

    let is_stranger = shared.role(&link.key) == Role::Stranger;
    let room = if is_stranger { strangers_unjudged } else { &link.unjudged };
    let cost = encoded.len().max(LEAST_TICKET_BYTES) as u32;
    ticket.share = room.clone().try_acquire_many_owned(cost).ok();
    if ticket.share.is_none() || !link.state().proposals.try_take(shared.height()) {
        shared.metrics.network.throttled[Channel::Proposals].inc();
    } else if inbox.proposal(encoded, ticket).is_ok() {
        let mut delivered = delivered.lock();
        delivered.push_front(id);
        delivered.truncate(REMEMBERED_PROPOSALS);
    } else {
        shared.metrics.network.dropped_messages[Channel::Proposals].inc();
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_with_another_body_has_another_id() {
        let block = vec![7; 4 * HEAD_BYTES];
        assert_eq!(content_id(&block), content_id(&block.clone()));
        for position in 0..block.len() {
            let mut altered = block.clone();
            altered[position] ^= 1;
            assert_ne!(content_id(&altered), content_id(&block));
        }
    }
}
