//! What a node knows of its peers: who is connected, whom they reach, and why the others are not.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use fhs_consensus::{Epoch, NetworkKey, Signers, Validator};

const UNKNOWN_VERSION: &str = "unknown";

/// What a connected peer has said of itself.
#[derive(Clone, Default)]
struct Peer {
    is_reachable: bool,
    clock_ahead_us: Option<i64>,
    /// Its epoch, and the validators of it that it is connected to. A validator counts itself only
    /// while it can vote.
    links: Option<(u64, Signers)>,
    /// Its release. The first release does not say.
    version: Option<Arc<str>>,
    refuses_transactions: bool,
}

impl Peer {
    fn sees_a_validator(&self, key: &NetworkKey, epoch: &Epoch) -> bool {
        let has_link = |(number, links): &(u64, Signers)| {
            *number >= epoch.number() && links.iter().next().is_some()
        };
        epoch.index_of(key).is_some() || self.links.as_ref().is_some_and(has_link)
    }
}

#[derive(Clone)]
struct Failure {
    cause: String,
    refused_since: Option<Instant>,
}

#[derive(Clone, Default)]
pub(crate) struct Peers {
    pub(super) identity: Option<NetworkKey>,
    pub(super) is_abstaining: bool,
    /// Bounded by the network's connection limit.
    connected: BTreeMap<NetworkKey, Peer>,
    /// Only of peers that the node dials.
    failures: BTreeMap<NetworkKey, Failure>,
}

impl Peers {
    pub(super) fn set_reachable(&mut self, peer: NetworkKey, is_reachable: bool) {
        if is_reachable {
            self.connected.entry(peer).or_default().is_reachable = true;
            self.failures.remove(&peer);
        } else {
            self.connected.remove(&peer);
        }
    }

    pub(super) fn observe_clock(&mut self, peer: NetworkKey, ahead_us: i64) {
        self.connected.entry(peer).or_default().clock_ahead_us = Some(ahead_us);
    }

    pub(super) fn observe_links(&mut self, peer: NetworkKey, epoch: u64, links: &Signers) {
        self.connected.entry(peer).or_default().links = Some((epoch, links.clone()));
        self.failures.remove(&peer);
    }

    pub(super) fn observe_hello(&mut self, peer: NetworkKey, version: &str, takes: bool) {
        let peer = self.connected.entry(peer).or_default();
        (peer.version, peer.refuses_transactions) = (Some(version.into()), !takes);
    }

    pub(super) fn observe_failure(&mut self, peer: NetworkKey, cause: &str, is_refusal: bool) {
        let before = self.failures.get(&peer).and_then(|failure| failure.refused_since);
        let refused_since = is_refusal.then(|| before.unwrap_or_else(Instant::now));
        let cause = cause.split(" (os error").next().unwrap_or(cause);
        self.failures.insert(peer, Failure { cause: cause.to_owned(), refused_since });
    }

    /// A new epoch changes whom the node dials. Whoever it still fails to reach is soon noted again.
    pub(super) fn forget_failures(&mut self) {
        self.failures.clear();
    }

    fn reachable(&self) -> impl Iterator<Item = (&NetworkKey, &Peer)> {
        self.connected.iter().filter(|(_, peer)| peer.is_reachable)
    }

    fn links_in(&self, epoch: &Epoch, key: &NetworkKey) -> Option<&Signers> {
        let (number, links) = self.connected.get(key)?.links.as_ref()?;
        (*number == epoch.number()).then_some(links)
    }

    pub(crate) fn count(&self) -> usize {
        self.reachable().count()
    }

    pub(crate) fn is_own(&self, validator: &Validator) -> bool {
        self.identity == Some(validator.network_key)
    }

    pub(crate) fn can_reach(&self, validator: &Validator) -> bool {
        self.is_own(validator)
            || self.connected.get(&validator.network_key).is_some_and(|peer| peer.is_reachable)
    }

    /// Whether `validator` is within reach, and has not said that it cannot vote.
    pub(crate) fn can_vote(&self, epoch: &Epoch, validator: &Validator) -> bool {
        if self.is_own(validator) {
            return !self.is_abstaining;
        }
        let key = &validator.network_key;
        let counts_itself =
            |links: &Signers| links.iter().any(|it| Some(it) == epoch.index_of(key));
        self.can_reach(validator) && self.links_in(epoch, key).is_none_or(counts_itself)
    }

    pub(crate) fn voting_weight(&self, epoch: &Epoch) -> u64 {
        epoch.validators().iter().filter(|it| self.can_vote(epoch, it)).map(|it| it.weight).sum()
    }

    /// The names of the validators that cannot vote or are out of reach. A follower needs no link of
    /// its own, so for one it is enough that a peer has one.
    pub(crate) fn missing_validators(&self, epoch: &Epoch) -> Vec<String> {
        let mut is_linked = vec![false; epoch.validators().len()];
        if self.identity.is_none_or(|key| epoch.index_of(&key).is_none()) {
            let links = self.reachable().filter_map(|(key, _)| self.links_in(epoch, key));
            for index in links.flat_map(Signers::iter) {
                is_linked.get_mut(usize::from(index)).into_iter().for_each(|it| *it = true);
            }
        }
        let is_missing =
            |(validator, is_linked): &(&Validator, bool)| match self.can_reach(validator) {
                true => !self.can_vote(epoch, validator),
                false => !is_linked,
            };
        let validators = epoch.validators().iter().zip(is_linked);
        validators.filter(is_missing).map(|(validator, _)| validator.name.clone()).collect()
    }

    /// Whether some peer is a validator, or is connected to one.
    pub(crate) fn sees_a_validator(&self, epoch: &Epoch) -> bool {
        self.reachable().any(|(key, peer)| peer.sees_a_validator(key, epoch))
    }

    /// The peers that are nearest to the validators, if every one of them refuses our transactions.
    pub(crate) fn refusing_transactions(&self, epoch: &Epoch) -> Vec<String> {
        let mut ways: Vec<_> = self.reachable().collect();
        if self.sees_a_validator(epoch) {
            ways.retain(|(key, peer)| peer.sees_a_validator(key, epoch));
        }
        if ways.iter().any(|(_, peer)| !peer.refuses_transactions) {
            ways.clear();
        }
        ways.into_iter().map(|(key, _)| Self::name(epoch, key)).collect()
    }

    /// Each peer's key, its name if it is a validator, and the release that it says that it runs.
    pub(super) fn versions<'a>(
        &'a self,
        epoch: &'a Epoch,
    ) -> impl Iterator<Item = (&'a NetworkKey, Option<&'a str>, &'a str)> {
        self.reachable().map(|(key, peer)| {
            let validator = epoch.index_of(key).and_then(|index| epoch.validator(index).ok());
            let version = peer.version.as_deref().unwrap_or(UNKNOWN_VERSION);
            (key, validator.map(|validator| validator.name.as_str()), version)
        })
    }

    /// The most voting weight that any validator among the peers is connected to, if there is one.
    pub(crate) fn best_validator_reach(&self, epoch: &Epoch) -> Option<u64> {
        let validators = epoch.validators();
        // One that we cannot reach ourselves may well vote.
        let weights: Vec<_> = (validators.iter())
            .map(|it| if self.can_reach(it) && !self.can_vote(epoch, it) { 0 } else { it.weight })
            .collect();
        let weigh =
            |links: &Signers| links.iter().filter_map(|it| weights.get(usize::from(it))).sum();
        let peers = validators.iter().filter(|it| self.can_reach(it));
        peers.map(|it| self.links_in(epoch, &it.network_key).map_or(u64::MAX, weigh)).max()
    }

    /// Whether a peer that is no validator is connected to one that we cannot reach.
    pub(crate) fn has_follower_with_other_links(&self, epoch: &Epoch) -> bool {
        let followers = self.reachable().filter(|(key, _)| epoch.index_of(key).is_none());
        let links = followers.filter_map(|(key, _)| self.links_in(epoch, key));
        links
            .flat_map(Signers::iter)
            .any(|it| epoch.validator(it).is_ok_and(|v| !self.can_reach(v)))
    }

    pub(super) fn clock_ahead_us(&self, peer: &NetworkKey) -> Option<i64> {
        self.connected.get(peer)?.clock_ahead_us
    }

    /// How far the median validator's clock is ahead of ours. Of two middle values it takes the one
    /// nearer zero: one bad clock in a set of three must not make the two good ones look skewed.
    pub(crate) fn validators_ahead_us(&self, epoch: &Epoch) -> Option<i64> {
        let clocks =
            epoch.validators().iter().filter_map(|it| self.clock_ahead_us(&it.network_key));
        let mut values: Vec<_> = clocks.collect();
        values.sort_unstable();
        let middle = [values.len().saturating_sub(1) / 2, values.len() / 2];
        middle.iter().filter_map(|&at| values.get(at).copied()).min_by_key(|it| it.unsigned_abs())
    }

    /// Why the last attempt to dial `peer` failed.
    pub(crate) fn failure(&self, peer: &NetworkKey) -> Option<&str> {
        self.failures.get(peer).map(|failure| failure.cause.as_str())
    }

    /// Each peer that cannot be dialled, as `name (cause)`.
    pub(crate) fn failures(&self, epoch: &Epoch) -> impl Iterator<Item = String> {
        self.failures.iter().map(|(key, it)| format!("{} ({})", Self::name(epoch, key), it.cause))
    }

    /// Each peer that hangs up after the handshake, and since when.
    pub(crate) fn refusals(&self) -> impl Iterator<Item = (&NetworkKey, Instant)> {
        self.failures.iter().filter_map(|(key, failure)| Some((key, failure.refused_since?)))
    }

    pub(crate) fn name(epoch: &Epoch, key: &NetworkKey) -> String {
        let validator = epoch.index_of(key).and_then(|index| epoch.validator(index).ok());
        validator.map_or_else(|| format!("peer {key:.8}"), |validator| validator.name.clone())
    }
}
