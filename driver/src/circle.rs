//! Who is connected, and what each peer counts for in this epoch.

use std::collections::BTreeMap;
use std::sync::Arc;

use fhs_consensus::{Epoch, NetworkKey};

use crate::batch::MAX_BATCH_BYTES;
use crate::{Dialect, Link};

/// What a primary uploads of inline transactions, over all copies of one proposal. It takes 10 ms
/// at 20 Mbit/s.
const INLINE_UPLOAD_BYTES: usize = 24 << 10;
const LEAST_INLINE_BYTES: usize = 2 << 10;

/// Views that are several times as quick as this show that the links carry as much more, so that
/// amount grows, up to a limit. If it slows the views down, it shrinks again.
const BRISK_VIEW_US: u64 = 24_000;
const MOST_INLINE_FACTOR: u64 = 3;

/// The memory for the batches that the other validators push to us, which they share equally.
const PUSHED_BYTES: usize = 32 << 20;

/// A share always holds this many of the largest transactions or batches.
const LEAST_SHARE_BATCHES: usize = 4;

pub(crate) struct Circle {
    pub(crate) identity: NetworkKey,
    pub(crate) epoch: Arc<Epoch>,
    links: BTreeMap<NetworkKey, Link>,
    weights: BTreeMap<NetworkKey, u64>,
    /// The connected validators that take batches, starting with the one after us.
    pub(crate) modern: Vec<NetworkKey>,
    /// Those that take only whole blocks.
    pub(crate) legacy: Vec<NetworkKey>,
    pub(crate) modern_weight: u64,
    pub(crate) legacy_weight: u64,
    inline_upload_bytes: usize,
}

impl Circle {
    pub(crate) fn new(identity: NetworkKey, epoch: &Arc<Epoch>) -> Self {
        let mut circle = Self {
            identity,
            epoch: epoch.clone(),
            links: BTreeMap::new(),
            weights: BTreeMap::new(),
            modern: Vec::new(),
            legacy: Vec::new(),
            modern_weight: 0,
            legacy_weight: 0,
            inline_upload_bytes: INLINE_UPLOAD_BYTES,
        };
        circle.set_epoch(epoch);
        circle
    }

    pub(crate) fn set_epoch(&mut self, epoch: &Arc<Epoch>) {
        self.epoch = epoch.clone();
        self.weights = epoch.validators().iter().map(|v| (v.network_key, v.weight)).collect();
        self.sort();
    }

    pub(crate) fn set_links(
        &mut self,
        links: impl IntoIterator<Item = (NetworkKey, Option<Link>)>,
    ) {
        for (peer, link) in links {
            self.links.remove(&peer);
            self.links.extend(link.map(|link| (peer, link)));
        }
        self.sort();
    }

    pub(crate) fn set_pace(&mut self, view_us: u64) {
        let factor = (BRISK_VIEW_US / view_us.max(1)).clamp(1, MOST_INLINE_FACTOR);
        self.inline_upload_bytes = INLINE_UPLOAD_BYTES * factor as usize;
    }

    fn sort(&mut self) {
        let mut keys: Vec<_> = self.epoch.validators().iter().map(|v| v.network_key).collect();
        keys.rotate_left(self.epoch.index_of(&self.identity).map_or(0, usize::from));
        let speaking = |dialect| -> (Vec<_>, u64) {
            let keys = keys.iter().filter(|key| self.dialect(key) == Some(dialect));
            (keys.clone().copied().collect(), keys.map(|key| self.weight(key)).sum())
        };
        let (modern, legacy) = (speaking(Dialect::Batches), speaking(Dialect::Blocks));
        ((self.modern, self.modern_weight), (self.legacy, self.legacy_weight)) = (modern, legacy);
    }

    pub(crate) fn dialect(&self, peer: &NetworkKey) -> Option<Dialect> {
        self.links.get(peer).map(|link| link.dialect)
    }

    /// A peer's weight, which is 0 unless it is a validator.
    pub(crate) fn weight(&self, peer: &NetworkKey) -> u64 {
        self.weights.get(peer).copied().unwrap_or(0)
    }

    pub(crate) fn own_weight(&self) -> u64 {
        self.weight(&self.identity)
    }

    pub(crate) fn is_validator(&self) -> bool {
        self.own_weight() > 0
    }

    /// Whether we and the validators that are connected to us make a quorum.
    pub(crate) fn has_quorum(&self) -> bool {
        self.own_weight() + self.modern_weight + self.legacy_weight >= self.epoch.quorum()
    }

    /// The peers that take transactions from us, and are validators or are not.
    pub(crate) fn takers(&self, are_validators: bool) -> impl Iterator<Item = NetworkKey> + '_ {
        let willing = self.links.iter().filter(|(_, link)| link.takes_transactions);
        willing.map(|(key, _)| *key).filter(move |key| (self.weight(key) > 0) == are_validators)
    }

    /// How many bytes of transactions a proposal may carry itself. If no validator takes outlines,
    /// all get whole blocks and nothing would be saved.
    pub(crate) fn inline_bytes(&self) -> usize {
        let each = self.inline_upload_bytes.checked_div(self.modern.len());
        each.map_or(usize::MAX, |bytes| bytes.max(LEAST_INLINE_BYTES))
    }

    /// The longest encoded batch.
    pub(crate) fn max_batch_bytes(&self) -> usize {
        MAX_BATCH_BYTES.max(self.epoch.params().max_transaction_bytes as usize + size_of::<u32>())
    }

    /// How much of each other validator's memory one validator's batches may take.
    pub(crate) fn share_bytes(&self) -> usize {
        let others = self.weights.len().saturating_sub(1).max(1);
        (PUSHED_BYTES / others).max(LEAST_SHARE_BATCHES * self.max_batch_bytes())
    }
}
