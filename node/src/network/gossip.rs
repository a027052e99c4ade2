//! Proposals by gossipsub, among the validators.
//!
//! An author publishes its outline straight to every validator, so on a whole network each gets one
//! copy after one delay. Gossipsub holds each copy until the driver asks for it to go on through the
//! mesh, which it does if the view stays open. Other peers are scored out of both.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use fhs_consensus::limits::MAX_ENCODED_BLOCK_BYTES;
use fhs_consensus::{Block, Hash, NetworkKey, encode};
use fhs_driver::{MAX_OUTLINE_BYTES, Outline};
use fhs_monitoring::{Channel, Metrics};
use libp2p::gossipsub::{
    self, DataTransform, Event, IdentTopic, Message, MessageAcceptance, MessageAuthenticity,
    MessageId, PeerScoreParams, PeerScoreThresholds, RawMessage, TopicHash, ValidationMode,
    WhitelistSubscriptionFilter,
};

use super::transport::{network_key, peer_id};
use super::wire::{OUTLINE_TOPIC, TOPIC};
use super::{Fault, Link, Shared, proposals, status};

pub(super) type Gossipsub = gossipsub::Behaviour<Screen, WhitelistSubscriptionFilter>;

/// A receiver checks its whole read buffer against the limit, not just the message.
const HEADROOM_BYTES: usize = 64 << 10;

/// We send only subscriptions, grafts and prunes. Gossipsub keeps 10,000 ids of any length that a
/// peer says it does not want, so this is what bounds their memory.
const MAX_CONTROL_BYTES: usize = 512;

/// Proposals that may wait for one validator. A frozen one is dropped within seconds.
const QUEUE_PROPOSALS: usize = 32;

/// How many of one validator's outlines are held for the mesh. Only the latest view can be open.
const HELD_PER_PEER: usize = 2;

const HEARTBEAT: Duration = Duration::from_secs(1);

/// The score of a peer that is no validator: too low to be published to or grafted.
const OUTSIDER_SCORE: f64 = -2.0;

/// Refuses what is on no topic of ours, before gossipsub can put it in a cache.
#[derive(Clone)]
pub(super) struct Screen(Arc<Metrics>);

impl DataTransform for Screen {
    fn inbound_transform(&self, raw: RawMessage) -> io::Result<Message> {
        let RawMessage { source, data, sequence_number, topic, key, .. } = raw;
        let is_known = match topic.as_str() {
            OUTLINE_TOPIC => data.len() <= MAX_OUTLINE_BYTES,
            other => other == TOPIC,
        };
        if !is_known || key.is_some() {
            self.0.network.foreign_gossip.inc();
            return Err(io::Error::other("not a proposal"));
        }
        Ok(Message { source, data, sequence_number, topic })
    }

    fn outbound_transform(&self, _: &TopicHash, data: Vec<u8>) -> io::Result<Vec<u8>> {
        Ok(data)
    }
}

/// Covers the topic and every byte, so that no other message can pass for this one.
fn message_id(topic: &str, data: &[u8]) -> MessageId {
    Hash::tagged(topic, &data).0.into()
}

pub(super) fn behaviour(metrics: Arc<Metrics>) -> Result<Gossipsub, String> {
    let (blocks, outlines) = (IdentTopic::new(TOPIC), IdentTopic::new(OUTLINE_TOPIC));
    let config = gossipsub::ConfigBuilder::default()
        .validation_mode(ValidationMode::Anonymous)
        .validate_messages()
        .message_id_fn(|message| message_id(message.topic.as_str(), &message.data))
        .max_transmit_size(MAX_ENCODED_BLOCK_BYTES + HEADROOM_BYTES)
        .max_control_message_size(MAX_CONTROL_BYTES)
        .max_publish_messages(1)
        .connection_handler_queue_len(QUEUE_PROPOSALS)
        .mesh_outbound_min(1)
        .mesh_n_low(2)
        .mesh_n(3)
        .mesh_n_high(6)
        .mesh_outbound_min_for_topic(0, blocks.hash())
        .mesh_n_low_for_topic(0, blocks.hash())
        .mesh_n_for_topic(0, blocks.hash())
        .mesh_n_high_for_topic(0, blocks.hash())
        .heartbeat_initial_delay(HEARTBEAT)
        .heartbeat_interval(HEARTBEAT)
        .history_length(3)
        .history_gossip(0)
        .max_ihave_messages_heartbeat(0)
        .idontwant_message_size_threshold(usize::MAX)
        // The driver knows a repeat. Otherwise a copy that we threw away would suppress the next.
        .duplicate_cache_time(Duration::ZERO)
        .build()
        .map_err(|cause| cause.to_string())?;
    let filter = WhitelistSubscriptionFilter([blocks.hash(), outlines.hash()].into());
    let privacy = MessageAuthenticity::Anonymous;
    let mut gossipsub = Gossipsub::new_with_subscription_filter_and_transform(
        privacy,
        config,
        filter,
        Screen(metrics),
    )?;
    let by_role_alone = PeerScoreParams {
        app_specific_weight: 1.0,
        ip_colocation_factor_weight: 0.0,
        behaviour_penalty_weight: 0.0,
        slow_peer_weight: 0.0,
        retain_score: Duration::ZERO,
        ..PeerScoreParams::default()
    };
    let thresholds = PeerScoreThresholds {
        gossip_threshold: OUTSIDER_SCORE / 2.0,
        publish_threshold: OUTSIDER_SCORE / 2.0,
        graylist_threshold: f64::MIN,
        ..PeerScoreThresholds::default()
    };
    gossipsub.with_peer_score(by_role_alone, thresholds)?;
    for topic in [blocks, outlines] {
        gossipsub.subscribe(&topic).map_err(|cause| cause.to_string())?;
    }
    Ok(gossipsub)
}

/// Scores each connected peer by whether it is a validator now.
pub(super) fn score_peers(gossipsub: &mut Gossipsub, shared: &Shared) {
    let roster = shared.roster();
    for key in roster.links.keys() {
        let score = if roster.is_seated(key) { 0.0 } else { OUTSIDER_SCORE };
        gossipsub.set_application_score(&peer_id(key), score);
    }
}

/// Gets our proposal to every peer: by gossip to the validators that have subscribed to outlines,
/// and directly to the rest.
pub(super) fn publish(
    gossipsub: &mut Gossipsub,
    shared: &Shared,
    block: &Block,
    outline: Option<&Arc<Outline>>,
) {
    let topic = IdentTopic::new(OUTLINE_TOPIC).hash();
    let subscribed = gossipsub.all_peers().filter(|(_, topics)| topics.contains(&&topic));
    let subscribed: Vec<_> = subscribed.filter_map(|(peer, _)| network_key(peer)).collect();
    let (by_gossip, mut direct): (Vec<_>, Vec<_>) = {
        let roster = shared.roster();
        let is_reached =
            |link: &Arc<Link>| roster.is_seated(&link.key) && subscribed.contains(&link.key);
        roster.links.values().cloned().partition(is_reached)
    };
    let data = outline.filter(|_| !by_gossip.is_empty()).map(encode);
    let bytes = data.as_ref().map_or(0, Vec::len);
    match data.map(|data| gossipsub.publish(topic, data)) {
        Some(Ok(id)) => {
            forget(gossipsub, &id, &shared.identity);
            by_gossip.iter().for_each(|link| link.count_sent(Channel::Proposals, bytes));
        }
        _ => direct.extend(by_gossip),
    }
    direct.iter().for_each(|link| proposals::send_directly(shared, link, block, outline));
}

/// The outlines that gossipsub keeps until they go on or are given up, each with its sender.
#[derive(Default)]
pub(super) struct Held(VecDeque<(MessageId, NetworkKey)>);

impl Held {
    fn holds(&self, id: &MessageId) -> bool {
        self.0.iter().any(|(held, _)| held == id)
    }

    /// Sends an outline on through the mesh, if it came by gossip.
    pub(super) fn pass_on(
        &mut self,
        gossipsub: &mut Gossipsub,
        shared: &Shared,
        outline: &Outline,
    ) {
        let data = encode(outline);
        let id = message_id(OUTLINE_TOPIC, &data);
        let position = self.0.iter().position(|(held, _)| *held == id);
        let Some((id, from)) = position.and_then(|position| self.0.remove(position)) else {
            return;
        };
        if gossipsub.report_message_validation_result(
            &id,
            &peer_id(&from),
            MessageAcceptance::Accept,
        ) {
            let topic = IdentTopic::new(OUTLINE_TOPIC).hash();
            let mesh = gossipsub.mesh_peers(&topic);
            let links = mesh
                .filter_map(network_key)
                .filter(|key| *key != from)
                .filter_map(|key| shared.link(&key));
            links.for_each(|link| link.count_sent(Channel::Proposals, data.len()));
        }
        forget(gossipsub, &id, &from);
    }

    pub(super) fn on_event(&mut self, gossipsub: &mut Gossipsub, shared: &Shared, event: Event) {
        match event {
            Event::Message { propagation_source, message_id: id, message } => {
                let from = network_key(&propagation_source).unwrap_or_default();
                let is_taken = shared.link(&from).is_some_and(|link| {
                    receive(shared, &link, message).map_err(|fault| link.close(fault)) == Ok(true)
                });
                match self.holds(&id) {
                    true => {}
                    false if is_taken => self.hold(gossipsub, shared, id, from),
                    false => forget(gossipsub, &id, &from),
                }
            }
            Event::SlowPeer { failed_messages, .. } => {
                let dropped = &shared.metrics.network.dropped_messages[Channel::Proposals];
                dropped.inc_by(failed_messages.non_priority as u64);
            }
            _ => {}
        }
    }

    fn hold(
        &mut self,
        gossipsub: &mut Gossipsub,
        shared: &Shared,
        id: MessageId,
        from: NetworkKey,
    ) {
        let theirs: Vec<_> = (0..self.0.len()).filter(|&at| self.0[at].1 == from).collect();
        let is_crowded = self.0.len() >= HELD_PER_PEER * shared.roster().current.validators().len();
        let oldest = theirs.first().filter(|_| theirs.len() >= HELD_PER_PEER).copied();
        if let Some((id, from)) =
            oldest.or(is_crowded.then_some(0)).and_then(|at| self.0.remove(at))
        {
            forget(gossipsub, &id, &from);
        }
        self.0.push_back((id, from));
    }
}

/// Hands a message to the driver, and says whether it is an outline that the driver will judge.
fn receive(
    shared: &Shared,
    link: &Link,
    Message { data, topic, .. }: Message,
) -> Result<bool, Fault> {
    link.count_received(Channel::Proposals, data.len());
    if topic.as_str() == TOPIC {
        return proposals::receive_block(shared, link, data.into()).map(|()| false);
    }
    status::count_frame(link)?;
    let outline = borsh::from_slice(&data);
    let outline =
        outline.map_err(|cause| Fault::invalid(format!("it sent a bad outline: {cause}")))?;
    Ok(proposals::receive_outline(shared, link, Arc::new(outline), data.len()))
}

/// Takes a message out of gossipsub's cache, which is otherwise bounded only in time.
fn forget(gossipsub: &mut Gossipsub, id: &MessageId, from: &NetworkKey) {
    gossipsub.report_message_validation_result(id, &peer_id(from), MessageAcceptance::Ignore);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_covers_the_topic_and_every_byte() {
        // The word that makes foldhash forget the rest of its lane.
        let data = 0xc0ac_29b7_c97c_50dd_u64.to_le_bytes().repeat(256);
        let id = message_id(TOPIC, &data);
        assert_ne!(id, message_id(OUTLINE_TOPIC, &data));
        for position in 0..data.len() {
            let mut altered = data.clone();
            altered[position] ^= 1;
            assert_ne!(message_id(TOPIC, &altered), id);
        }
    }
}
