//! Who has told us, as a coming primary, that it holds which batches.

use std::collections::{BTreeMap, BTreeSet};

use fhs_consensus::{Hash, NetworkKey};

use crate::circle::Circle;
use crate::parse::MAX_NAMED_BATCHES;
use crate::shelf::{Held, Shelf};
use crate::tempo::Tempo;

/// For how many beats we do not count on a validator that reported batches and then did not vote.
const DOUBT_BEATS: u64 = 120;

/// A batch this many beats old has been announced to all, so any quorum's word will do for it.
const RIPE_BEATS: u64 = 2;

#[derive(Default)]
pub(crate) struct Holders {
    /// Each validator's batches, and when it reported them.
    reports: BTreeMap<NetworkKey, BTreeMap<Hash, u64>>,
    doubted_until_us: BTreeMap<NetworkKey, u64>,
}

impl Holders {
    pub(crate) fn note(&mut self, from: NetworkKey, batches: &[Hash], now_us: u64) {
        let held = self.reports.entry(from).or_default();
        let room = (2 * MAX_NAMED_BATCHES).saturating_sub(held.len());
        held.extend(batches.iter().take(room).map(|name| (*name, now_us)));
    }

    /// Forgets what a peer has said, since it may have restarted.
    pub(crate) fn forget(&mut self, peer: &NetworkKey) {
        self.reports.remove(peer);
    }

    /// Forgets the batches that we are done with, or that have not reached us in a beat.
    pub(crate) fn tidy(&mut self, shelf: &Shelf, tempo: &Tempo) {
        self.doubted_until_us.retain(|_, until_us| *until_us > tempo.now.us);
        self.reports.retain(|_, held| {
            held.retain(|name, at_us| match shelf.find(name) {
                Some(_) => shelf.held(name).is_some(),
                None => tempo.now.us - *at_us < tempo.beat_us,
            });
            !held.is_empty()
        });
    }

    /// The validators that have reported any of `names`.
    pub(crate) fn of_any(&self, names: impl Iterator<Item = Hash> + Clone) -> BTreeSet<NetworkKey> {
        let has_any = |held: &BTreeMap<_, _>| names.clone().any(|name| held.contains_key(&name));
        self.reports.iter().filter(|(_, held)| has_any(held)).map(|(peer, _)| *peer).collect()
    }

    /// Whether a quorum can vote for a block that names `held` without asking anyone for it.
    /// Validators that take no outlines get the whole block, so they always can.
    pub(crate) fn is_available(&self, held: &Held, circle: &Circle, tempo: &Tempo) -> bool {
        let (own_weight, name) = (circle.own_weight(), held.batch.name());
        let (mut weight, mut trusted_weight) = (own_weight, own_weight);
        for (peer, _) in self.reports.iter().filter(|(_, held)| held.contains_key(&name)) {
            weight += circle.weight(peer);
            let is_doubted = self.doubted_until_us.get(peer).is_some_and(|it| *it > tempo.now.us);
            trusted_weight += if is_doubted { 0 } else { circle.weight(peer) };
        }
        let is_quorum = |weight| circle.legacy_weight + weight >= circle.epoch.quorum();
        if tempo.age_us(held.arrived) >= RIPE_BEATS * tempo.beat_us {
            return is_quorum(weight);
        }
        is_quorum(trusted_weight) && 3 * weight > 2 * (own_weight + circle.modern_weight)
    }

    /// Stops counting on those who reported for a block of ours that then failed without their
    /// votes. If the rest make no quorum, the network failed and not they.
    pub(crate) fn doubt(&mut self, silent: &BTreeSet<NetworkKey>, circle: &Circle, tempo: &Tempo) {
        let weight: u64 = silent.iter().map(|peer| circle.weight(peer)).sum();
        if circle.epoch.total_weight() - weight >= circle.epoch.quorum() {
            let until_us = tempo.now.us + DOUBT_BEATS * tempo.beat_us;
            self.doubted_until_us.extend(silent.iter().map(|peer| (*peer, until_us)));
        }
    }
}
