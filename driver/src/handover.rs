//! Transactions that we have asked a helper to carry for us, until a block holds them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use fhs_consensus::{Hash, NetworkKey};

use crate::circle::Circle;
use crate::tempo::{Moment, Tempo};
use crate::{Batch, Fate, Pool};

/// What one helper may have been handed that is in no block yet.
pub(crate) const MAX_HANDED_BYTES: usize = 1 << 20;

/// A helper that has kept something for this share of a beat is handed nothing more.
const SLOW_DIVISOR: u64 = 2;

/// For how many beats a helper is passed over after it first fails us, and at most.
const FIRST_REST_BEATS: u64 = 4;
const LONGEST_REST_BEATS: u64 = 256;

struct Handed {
    batch: Arc<Batch>,
    helper: NetworkKey,
    since: Moment,
    live: usize,
    is_in_block: bool,
}

/// How a helper is doing.
#[derive(Clone, Copy, Default)]
pub(crate) struct Burden {
    /// What it has been handed that is in no block yet.
    pub(crate) bytes: usize,
    oldest: Option<Moment>,
}

#[derive(Default)]
pub(crate) struct Handovers {
    handed: VecDeque<Handed>,
    burdens: BTreeMap<NetworkKey, Burden>,
    /// The validators that have failed us: until when they rest, and how long that rest is.
    resting: BTreeMap<NetworkKey, (u64, u64)>,
}

impl Handovers {
    pub(crate) fn is_empty(&self) -> bool {
        self.handed.is_empty()
    }

    pub(crate) fn holds(&self, name: &Hash) -> bool {
        self.handed.iter().any(|handed| handed.batch.name() == *name)
    }

    pub(crate) fn note(&mut self, batch: Arc<Batch>, helper: NetworkKey, since: Moment) {
        let live = batch.transactions().len();
        let handed = Handed { batch, helper, since, live, is_in_block: false };
        add_burden(&mut self.burdens, &handed);
        self.handed.push_back(handed);
    }

    /// How `helper` is doing, unless it is too far behind to be handed more.
    pub(crate) fn burden(&self, helper: &NetworkKey, tempo: &Tempo) -> Option<Burden> {
        let burden = self.burdens.get(helper).copied().unwrap_or_default();
        let is_slow = |since| tempo.is_late(since, tempo.beat_us / SLOW_DIVISOR);
        (burden.bytes < MAX_HANDED_BYTES && !burden.oldest.is_some_and(is_slow)).then_some(burden)
    }

    pub(crate) fn is_resting(&self, helper: &NetworkKey, now_us: u64) -> bool {
        self.resting.get(helper).is_some_and(|(until_us, _)| *until_us > now_us)
    }

    /// Asks the pool about each handover again. Gives back those whose helper has gone, or has kept
    /// them for too long.
    pub(crate) fn refresh(
        &mut self,
        circle: &Circle,
        tempo: &Tempo,
        pool: &mut dyn Pool,
    ) -> Vec<Arc<Batch>> {
        let mut failed = Vec::new();
        self.burdens.clear();
        self.handed.retain_mut(|handed| {
            let Handed { batch, helper, since, .. } = &*handed;
            let Some((last, fate)) = pool.last_live(&batch.transactions()[..handed.live]) else {
                return false;
            };
            let is_gone = *helper != circle.identity && circle.dialect(helper).is_none();
            let is_due = is_gone || tempo.is_late(*since, tempo.beat_us);
            if is_due && fate != Fate::InFlight {
                if pool.any_ready(&batch.transactions()[..=last]) {
                    let is_to_blame = !is_gone && circle.weight(helper) > 0;
                    failed.push((batch.clone(), Some(*helper).filter(|_| is_to_blame)));
                    return false;
                }
                handed.since = tempo.now;
            }
            (handed.live, handed.is_in_block) = (last + 1, fate != Fate::Ready);
            add_burden(&mut self.burdens, handed);
            true
        });
        for helper in failed.iter().filter_map(|(_, helper)| *helper) {
            self.rest(helper, tempo);
        }
        failed.into_iter().map(|(batch, _)| batch).collect()
    }

    fn rest(&mut self, helper: NetworkKey, tempo: &Tempo) {
        let (now_us, longest_us) = (tempo.now.us, LONGEST_REST_BEATS * tempo.beat_us);
        self.resting.retain(|_, (until_us, _)| *until_us + longest_us > now_us);
        let rest_us = match self.resting.get(&helper) {
            Some((until_us, _)) if *until_us > now_us => return,
            Some((_, last_us)) => (4 * last_us).min(longest_us),
            None => FIRST_REST_BEATS * tempo.beat_us,
        };
        self.resting.insert(helper, (now_us + rest_us, rest_us));
    }
}

fn add_burden(burdens: &mut BTreeMap<NetworkKey, Burden>, handed: &Handed) {
    if !handed.is_in_block {
        let burden = burdens.entry(handed.helper).or_default();
        burden.bytes += handed.batch.encoded().len();
        burden.oldest.get_or_insert(handed.since);
    }
}
