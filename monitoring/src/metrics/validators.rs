//! A series for each validator of the current set, and what their sum says about the quorum.

use std::sync::Arc;

use fhs_consensus::{ChainState, Epoch, Header, Validator, View};
use prometheus::{Gauge, GaugeVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec};

use super::parts::OTHER_PEERS;
use super::peers::Peers;
use super::registrar::{Registrar, signed};

/// A longer gap between blocks is an outage, and nobody's miss.
const LONGEST_BLAMED_GAP: u64 = 256;

/// The counters of one validator, looked up once an epoch.
struct ValidatorCounters {
    proposed: IntCounter,
    missed: IntCounter,
    votes: IntCounter,
    missed_votes: IntCounter,
}

pub(super) struct Validators {
    epoch: Option<Arc<Epoch>>,
    tallies: Vec<ValidatorCounters>,

    proposed: IntCounterVec,
    missed: IntCounterVec,
    votes: IntCounterVec,
    missed_votes: IntCounterVec,
    weight: IntGaugeVec,
    reachable: IntGaugeVec,
    voting: IntGaugeVec,
    blacklisted: IntGaugeVec,
    clock_offset: GaugeVec,
    versions: IntGaugeVec,
    total_weight: IntGauge,
    quorum_weight: IntGauge,
    reachable_weight: IntGauge,
    own_weight: IntGauge,
    clock_skew: Gauge,
}

impl Validators {
    pub(super) fn new(registrar: &Registrar) -> Self {
        let counters = |name, help| registrar.counters(name, help, &["validator"]);
        let gauges = |name, help| registrar.gauges(name, help, &["validator"]);
        Self {
            epoch: None,
            tallies: Vec::new(),
            proposed: counters(
                "fhs_validator_proposed_blocks_total",
                "Committed blocks that the validator proposed.",
            ),
            missed: counters(
                "fhs_validator_missed_views_total",
                "Views that the validator led and that left no block in the chain.",
            ),
            votes: counters(
                "fhs_validator_votes_total",
                "QCs in the chain that hold the validator's vote.",
            ),
            missed_votes: counters(
                "fhs_validator_missed_votes_total",
                "QCs in the chain that were formed without the validator's vote.",
            ),
            weight: gauges("fhs_validator_weight", "The validator's voting weight."),
            reachable: gauges("fhs_validator_reachable", "1 if this node can reach the validator."),
            voting: gauges(
                "fhs_validator_voting",
                "1 if this node can reach the validator, and the validator can vote.",
            ),
            blacklisted: registrar.gauges(
                "fhs_validator_blacklisted",
                "1 while the validator is banned or suspended.",
                &["validator", "kind"],
            ),
            clock_offset: registrar.floats(
                "fhs_validator_clock_offset_seconds",
                "How far the validator's clock is ahead of this node's; 0 if unknown.",
                &["validator"],
            ),
            versions: registrar.gauges(
                "fhs_peer_version",
                "1 for each connected validator's release, and how many other peers run each.",
                &["peer", "version"],
            ),
            total_weight: registrar.gauge("fhs_total_weight", "The weight of all validators."),
            quorum_weight: registrar.gauge("fhs_quorum_weight", "The weight that a QC needs."),
            reachable_weight: registrar.gauge(
                "fhs_reachable_weight",
                "The weight of the validators that this node can reach and that can vote, itself included.",
            ),
            own_weight: registrar
                .gauge("fhs_own_weight", "This node's voting weight; 0 for a follower."),
            clock_skew: registrar.float(
                "fhs_clock_skew_seconds",
                "How far this node's clock is ahead of the median of the other validators'.",
            ),
        }
    }

    /// Makes the series of `epoch`'s validators, and removes those of any that have left.
    pub(super) fn follow(&mut self, epoch: &Arc<Epoch>) {
        let previous = self.epoch.replace(epoch.clone());
        if previous.as_ref().is_some_and(|previous| Arc::ptr_eq(previous, epoch)) {
            return;
        }
        let stays = |name: &str| epoch.validators().iter().any(|current| current.name == name);
        for Validator { name, .. } in previous.iter().flat_map(|epoch| epoch.validators()) {
            if !stays(name) {
                self.remove_series(name);
            }
        }
        let tally = |Validator { name, .. }: &Validator| ValidatorCounters {
            proposed: self.proposed.with_label_values(&[name]),
            missed: self.missed.with_label_values(&[name]),
            votes: self.votes.with_label_values(&[name]),
            missed_votes: self.missed_votes.with_label_values(&[name]),
        };
        self.tallies = epoch.validators().iter().map(tally).collect();
    }

    /// A gauge that was never scraped has no series to remove, so errors mean nothing here.
    fn remove_series(&self, name: &str) {
        for family in [&self.proposed, &self.missed, &self.votes, &self.missed_votes] {
            family.remove_label_values(&[name]).ok();
        }
        self.weight.remove_label_values(&[name]).ok();
        self.reachable.remove_label_values(&[name]).ok();
        self.voting.remove_label_values(&[name]).ok();
        self.clock_offset.remove_label_values(&[name]).ok();
        self.blacklisted.remove_label_values(&[name, "banned"]).ok();
        self.blacklisted.remove_label_values(&[name, "suspended"]).ok();
    }

    /// Credits the author and the voters of a committed child of `parent`, and blames the primaries
    /// of the views that it skips. Every node counts the same, since all of it is in the chain.
    pub(super) fn count(&self, parent: &ChainState, header: &Header) {
        let tally = |index| self.tallies.get(usize::from(index));
        tally(header.author).inspect(|author| author.proposed.inc());
        let parent_view = header.parent.view();
        if header.view.since(parent_view) <= LONGEST_BLAMED_GAP {
            for skipped in (parent_view.0..header.view.0).skip(1) {
                tally(parent.primary(View(skipped))).inspect(|primary| primary.missed.inc());
            }
        }
        let mut signers = header.parent.signers.iter().peekable();
        // An epoch's first QC is unsigned.
        if signers.peek().is_some() {
            for (index, tally) in (0..).zip(&self.tallies) {
                match signers.next_if_eq(&index) {
                    Some(_) => tally.votes.inc(),
                    None => tally.missed_votes.inc(),
                }
            }
        }
    }

    /// Sets the gauges.
    pub(super) fn poll(&self, state: &ChainState, peers: &Peers) {
        let (epoch, summary) = (state.epoch(), state.summary());
        for validator in epoch.validators() {
            let name = validator.name.as_str();
            self.weight.with_label_values(&[name]).set(signed(validator.weight));
            self.reachable.with_label_values(&[name]).set(peers.can_reach(validator).into());
            self.voting.with_label_values(&[name]).set(peers.can_vote(epoch, validator).into());
            let listing =
                summary.blacklist.listings(summary.view).find(|entry| entry.validator == name);
            for (kind, is_ban) in [("banned", true), ("suspended", false)] {
                let listed = listing.is_some_and(|listing| listing.is_ban() == is_ban);
                self.blacklisted.with_label_values(&[name, kind]).set(listed.into());
            }
            let ahead_us = peers.clock_ahead_us(&validator.network_key).unwrap_or(0);
            self.clock_offset.with_label_values(&[name]).set(ahead_us as f64 / 1e6);
        }
        self.versions.reset();
        for (_, name, version) in peers.versions(epoch) {
            self.versions.with_label_values(&[name.unwrap_or(OTHER_PEERS), version]).inc();
        }
        self.total_weight.set(signed(epoch.total_weight()));
        self.quorum_weight.set(signed(epoch.quorum()));
        self.reachable_weight.set(signed(peers.voting_weight(epoch)));
        let own = epoch.validators().iter().find(|validator| peers.is_own(validator));
        self.own_weight.set(signed(own.map_or(0, |own| own.weight)));
        let others_ahead_us = peers.validators_ahead_us(epoch).unwrap_or(0);
        self.clock_skew.set(others_ahead_us.saturating_neg() as f64 / 1e6);
    }
}
