//! Proposals on their way in, and on to the peers that would otherwise miss them.

use std::sync::Arc;

use bytes::Bytes;
use fhs_consensus::{Block, NetworkKey, encode};
use fhs_driver::{Dialect, Input, Note, Outline};
use fhs_monitoring::Channel;

use super::wire::Lane;
use super::{Fault, Link, Role, Shared, Ticket, status};

/// What a small block counts as while it waits, which bounds their number.
const LEAST_TICKET_BYTES: usize = 64 << 10;

/// Hands a whole block to the driver, unless its sender is over a limit. A block that is lost here
/// is fetched once it has a QC.
pub(super) fn receive_block(shared: &Shared, link: &Link, encoded: Bytes) -> Result<(), Fault> {
    status::count_frame(link)?;
    let Some(inbox) = shared.inbox() else { return Ok(()) };
    let is_stranger = shared.role(&link.key) == Role::Stranger;
    let room = if is_stranger { &shared.strangers_unjudged } else { &link.unjudged };
    let cost = encoded.len().max(LEAST_TICKET_BYTES) as u32;
    match room.clone().try_acquire_many_owned(cost) {
        Ok(_share) if link.state().proposals.try_take(shared.height()) => {
            inbox.proposal(encoded, Ticket { from: link.key, _share });
        }
        _ => shared.metrics.network.throttled[Channel::Proposals].inc(),
    }
    Ok(())
}

/// The same for an outline of `bytes`, which only a validator may send. Says whether it was taken.
pub(super) fn receive_outline(
    shared: &Shared,
    link: &Link,
    outline: Arc<Outline>,
    bytes: usize,
) -> bool {
    let (Some(inbox), Role::Validator) = (shared.inbox(), shared.role(&link.key)) else {
        return false;
    };
    let is_allowed = link.state().proposals.try_take(shared.height());
    let mut input = Some(Input::Outline { from: link.key, outline });
    let is_taken = is_allowed && inbox.deliver(link.key, &mut input, bytes).is_ok();
    shared.metrics.network.throttled[Channel::Proposals].inc_by(u64::from(!is_taken));
    is_taken
}

/// Sends a good proposal to the peers, besides `from`, that have no connection to its author.
pub(super) fn relay(
    shared: &Shared,
    from: NetworkKey,
    block: &Block,
    outline: Option<&Arc<Outline>>,
) {
    let in_need: Vec<_> = {
        let roster = shared.roster();
        let Some(author) = roster.author(block.header()) else { return };
        let links = roster.links.values();
        links.filter(|link| link.key != from && roster.lacks_link(link, &author)).cloned().collect()
    };
    in_need.iter().for_each(|link| send_directly(shared, link, block, outline));
}

/// Sends the outline to a validator that takes one, and the whole block to anyone else.
pub(super) fn send_directly(
    shared: &Shared,
    link: &Link,
    block: &Block,
    outline: Option<&Arc<Outline>>,
) {
    let is_seated = shared.roster().is_seated(&link.key);
    match outline.filter(|_| is_seated && link.dialect() == Some(Dialect::Batches)) {
        Some(outline) => link.send(Lane::Notes, encode(&Note::Outline(outline.clone())).into()),
        None => link.send(Lane::Proposals, block.encoded().clone()),
    };
}
