//! Proposals on their way out.
//!
//! Validators are all connected to each other, so a mesh would only make duplicates. Gossipsub has
//! none here: each proposal's recipients are made its explicit peers just for that proposal. And as
//! it copies a message for each recipient, it serves only validators, whose number is bounded.
//! Everyone else shares one copy, on [`Lane::Proposals`].

use std::sync::Arc;
use std::time::Duration;

use fhs_consensus::limits::MAX_ENCODED_BLOCK_BYTES;
use fhs_consensus::{Block, NetworkKey};
use fhs_monitoring::Channel;
use libp2p::PeerId;
use libp2p::gossipsub::{
    self, Event, IdentTopic, IdentityTransform, MessageAcceptance, MessageAuthenticity, MessageId,
    ValidationMode, WhitelistSubscriptionFilter,
};

use super::proposals::{self, Gossiped, content_id};
use super::transport::{network_key, peer_id};
use super::wire::{Lane, TOPIC};
use super::{Link, Role, Shared};

pub(super) type Gossipsub = gossipsub::Behaviour<IdentityTransform, WhitelistSubscriptionFilter>;

/// A receiver checks its whole read buffer against the limit, not just the message.
const HEADROOM_BYTES: usize = 64 << 10;

/// Proposals that may wait for one validator. A frozen one is dropped within seconds.
const QUEUE_PROPOSALS: usize = 32;

/// A verdict must come within one heartbeat. Nothing else depends on it.
const HEARTBEAT: Duration = Duration::from_secs(5);

pub(super) fn behaviour() -> Result<Gossipsub, String> {
    let config = gossipsub::ConfigBuilder::default()
        .validation_mode(ValidationMode::Anonymous)
        .validate_messages()
        .message_id_fn(|message| content_id(&message.data))
        .max_transmit_size(MAX_ENCODED_BLOCK_BYTES + HEADROOM_BYTES)
        .max_publish_messages(1)
        .connection_handler_queue_len(QUEUE_PROPOSALS)
        .flood_publish(false)
        .mesh_outbound_min(0)
        .mesh_n_low(0)
        .mesh_n(0)
        .mesh_n_high(0)
        .heartbeat_interval(HEARTBEAT)
        .history_length(2)
        .history_gossip(0)
        .max_ihave_messages_heartbeat(0)
        .idontwant_message_size_threshold(usize::MAX)
        .duplicate_cache_time(Duration::from_secs(1))
        .build()
        .map_err(|cause| cause.to_string())?;
    let topic = IdentTopic::new(TOPIC);
    let filter = WhitelistSubscriptionFilter([topic.hash()].into());
    let mut gossipsub =
        Gossipsub::new_with_subscription_filter(MessageAuthenticity::Anonymous, config, filter)?;
    gossipsub.subscribe(&topic).map_err(|cause| cause.to_string())?;
    Ok(gossipsub)
}

pub(super) fn publish(gossipsub: &mut Gossipsub, shared: &Shared, block: &Block) {
    let everyone = shared.roster().links.values().cloned().collect();
    spread(gossipsub, shared, block, everyone, |gossipsub| {
        let published = gossipsub.publish(IdentTopic::new(TOPIC), block.encoded().to_vec());
        // Having no verdict to wait for, the copy in its cache is of no use.
        let id = published.as_ref().cloned().unwrap_or_else(|_| content_id(block.encoded()));
        forget(gossipsub, &id, &shared.identity);
        published.is_ok()
    });
}

/// Acts on the verdict on a proposal that gossipsub holds.
pub(super) fn judged(
    gossipsub: &mut Gossipsub,
    shared: &Shared,
    id: &MessageId,
    from: NetworkKey,
    valid: Option<&Block>,
) {
    if let Some(block) = valid {
        spread(gossipsub, shared, block, proposals::in_need(shared, block, from), |gossipsub| {
            gossipsub.report_message_validation_result(
                id,
                &peer_id(&from),
                MessageAcceptance::Accept,
            )
        });
    }
    forget(gossipsub, id, &from);
}

pub(super) fn on_event(gossipsub: &mut Gossipsub, shared: &Arc<Shared>, event: Event) {
    let network = &shared.metrics.network;
    match event {
        Event::Message { propagation_source, message_id: id, message } => {
            network.received_bytes[Channel::Proposals].inc_by(message.data.len() as u64);
            let from = network_key(&propagation_source).unwrap_or_default();
            // Mostly no validator needs it from us, and the verdict need not come back here.
            let is_held = {
                let roster = shared.roster();
                let is_validator = |key| roster.role(key) == Role::Validator;
                let needs = |link: &Arc<Link>| roster.lacks_link(link, &from);
                is_validator(&from)
                    && roster.links.iter().any(|(key, link)| is_validator(key) && needs(link))
            };
            let link = shared.link(&from);
            if !is_held || link.is_none() {
                forget(gossipsub, &id, &from);
            }
            if let Some(link) = link {
                let gossiped = Some(Gossiped { id, is_held });
                proposals::receive(shared, &link, message.data.into(), gossiped)
                    .unwrap_or_else(|fault| link.close(fault));
            }
        }
        Event::SlowPeer { failed_messages, .. } => {
            network.dropped_messages[Channel::Proposals]
                .inc_by(failed_messages.non_priority as u64);
        }
        _ => {}
    }
}

/// Gets `block` to `recipients`: by `gossip` to the validators whose subscription has arrived, and
/// directly to the rest, or to all if `gossip` says that it failed.
fn spread(
    gossipsub: &mut Gossipsub,
    shared: &Shared,
    block: &Block,
    recipients: Vec<Arc<Link>>,
    gossip: impl FnOnce(&mut Gossipsub) -> bool,
) {
    let subscribed = gossipsub.all_peers().filter(|(_, topics)| !topics.is_empty());
    let subscribed: Vec<_> = subscribed.filter_map(|(peer, _)| network_key(peer)).collect();
    let (by_gossip, mut direct): (Vec<_>, Vec<_>) = recipients.into_iter().partition(|link| {
        subscribed.contains(&link.key) && shared.role(&link.key) == Role::Validator
    });
    let peers: Vec<PeerId> = by_gossip.iter().map(|link| peer_id(&link.key)).collect();
    peers.iter().for_each(|peer| gossipsub.add_explicit_peer(peer));
    if !peers.is_empty() && gossip(gossipsub) {
        let bytes = block.encoded().len() * peers.len();
        shared.metrics.network.sent_bytes[Channel::Proposals].inc_by(bytes as u64);
    } else {
        direct.extend(by_gossip);
    }
    peers.iter().for_each(|peer| gossipsub.remove_explicit_peer(peer));
    for link in direct {
        link.send(Lane::Proposals, block.encoded().clone());
    }
}

/// Takes a message out of gossipsub's cache, which is otherwise bounded only in time.
fn forget(gossipsub: &mut Gossipsub, id: &MessageId, from: &NetworkKey) {
    gossipsub.report_message_validation_result(id, &peer_id(from), MessageAcceptance::Ignore);
}
