//! Seals the transactions that this node accepted into batches, and finds each batch a way.
//!
//! A validator sends its batches to all the others. If its uplink falls behind, it hands them to
//! idle validators instead, one copy each, so that their uplinks do the rest. A follower always does.

use std::collections::VecDeque;
use std::sync::Arc;

use fhs_consensus::{NetworkKey, Transaction};

use crate::circle::Circle;
use crate::courier::Courier;
use crate::handover::Handovers;
use crate::shelf::{Account, Shelf};
use crate::spread::Outlook;
use crate::tempo::Tempo;
use crate::{
    Batch, Dialect, Effect, Host, MAX_BATCH_TRANSACTIONS, Pool, Purpose, Room, Willingness,
};

/// Our uplink is behind once full batches have been waiting for this share of a beat.
const BEHIND_DIVISOR: u64 = 20;

/// For what share of a beat a helper's word about itself is believed.
const WORD_DIVISOR: u64 = 5;

/// After what share of a beat busy links are tried again, if no receipt has come.
const RETRY_DIVISOR: u64 = 100;

enum Way {
    /// We send it to every validator.
    Carry,
    /// This peer does.
    Helper(NetworkKey),
    /// No validator can help, so each follower is given it, and one may reach a validator.
    Followers,
}

#[derive(Default)]
pub(crate) struct Origin {
    /// The next batch so far.
    open: Vec<Transaction>,
    open_bytes: usize,
    /// Batches whose first way has failed.
    pub(crate) again: VecDeque<Arc<Batch>>,
    pub(crate) handovers: Handovers,
    sealed_us: u64,
    full_since_us: Option<u64>,
    /// When a validator last handed us something. A helper hands nothing on, or it could come back.
    pub(crate) helped_us: Option<u64>,
    pub(crate) due_us: Option<u64>,
}

/// Whether our batches can reach a block if we send them to the validators ourselves.
pub(crate) fn can_carry(circle: &Circle) -> bool {
    circle.is_validator() && (circle.has_quorum() || circle.takers(false).next().is_none())
}

impl Origin {
    pub(crate) fn is_idle(&self) -> bool {
        self.open.is_empty() && self.again.is_empty() && self.handovers.is_empty()
    }

    /// Whether a batch waits for its time or for the links, either of which will wake us.
    pub(crate) fn has_open_batch(&self) -> bool {
        !self.open.is_empty()
    }

    pub(crate) fn is_behind(&self, tempo: &Tempo) -> bool {
        self.full_since_us.is_some_and(|it| tempo.now.us - it >= tempo.beat_us / BEHIND_DIVISOR)
    }

    /// Hands over what can go now. Stops, and says so, once the shelf has gained a batch: the links
    /// must be given that before they are asked about another.
    pub(crate) fn run(
        &mut self,
        outlook: &Outlook<'_>,
        shelf: &mut Shelf,
        courier: &mut Courier,
        host: &mut dyn Host,
    ) -> bool {
        let Outlook { circle, tempo, .. } = *outlook;
        self.due_us = None;
        // A validator that is alone proposes straight from its pool.
        if circle.is_validator() && circle.epoch.validators().len() == 1 {
            return false;
        }
        loop {
            let is_full = !self.again.is_empty() || self.fill(circle, courier, host.pool());
            self.full_since_us = is_full.then(|| self.full_since_us.unwrap_or(tempo.now.us));
            if !is_full && self.open.is_empty() {
                return false;
            }
            let Some(way) = self.find_way(is_full, outlook, shelf, courier) else { return false };
            let batch = self.again.pop_front().unwrap_or_else(|| {
                self.open_bytes = 0;
                Arc::new(Batch::new(std::mem::take(&mut self.open)))
            });
            self.sealed_us = tempo.now.us;
            let helpers = match way {
                Way::Carry => {
                    shelf.hold(&batch, Account::Own, usize::MAX, tempo.now);
                    shelf.admit(&batch.name(), tempo, host.pool());
                    return true;
                }
                Way::Helper(helper) => {
                    self.handovers.note(batch.clone(), helper, tempo.now);
                    vec![helper]
                }
                Way::Followers => {
                    self.handovers.note(batch.clone(), circle.identity, tempo.now);
                    circle.takers(false).collect()
                }
            };
            for helper in helpers {
                if circle.dialect(&helper) == Some(Dialect::Blocks) {
                    host.perform(Effect::Forward(helper, batch.transactions().to_vec()));
                } else {
                    courier.send(helper, &batch, Purpose::Handover);
                }
            }
            courier.pump(tempo.now.us, host);
        }
    }

    /// Adds to the open batch, and says whether it is full.
    fn fill(&mut self, circle: &Circle, courier: &Courier, pool: &mut dyn Pool) -> bool {
        let mut room = None;
        pool.take_unsent(&mut |transaction| {
            let room = room.get_or_insert_with(|| Room {
                bytes: courier.batch_bytes(circle).saturating_sub(self.open_bytes),
                transactions: MAX_BATCH_TRANSACTIONS - self.open.len(),
            });
            let fits = room.take(transaction);
            if !fits && !self.open.is_empty() {
                return false;
            }
            room.bytes *= usize::from(fits);
            self.open_bytes += transaction.block_bytes();
            self.open.push(transaction.clone());
            true
        })
    }

    fn find_way(
        &mut self,
        is_full: bool,
        outlook: &Outlook<'_>,
        shelf: &Shelf,
        courier: &Courier,
    ) -> Option<Way> {
        let Outlook { circle, tempo, is_busy, .. } = *outlook;
        let gap_ends_us = self.sealed_us + outlook.batch_gap_us();
        if is_busy && !is_full && gap_ends_us > tempo.now.us {
            self.due_us = Some(gap_ends_us);
            return None;
        }
        if !can_carry(circle) {
            return self.find_way_in(outlook, courier);
        }
        let is_helping = self.helped_us.is_some_and(|it| tempo.now.us - it < tempo.beat_us);
        if self.is_behind(tempo) && !is_helping {
            let fresh = circle.modern.iter().copied();
            let fresh = fresh.filter(|it| !self.handovers.is_resting(it, tempo.now.us));
            if let Some(helper) = self.choose(fresh, Willingness::Idle, outlook, courier) {
                return Some(Way::Helper(helper));
            }
        }
        // The others execute a little later than we do, so we leave some of our share unused.
        let has_share = shelf.used_bytes(Account::Own) < circle.share_bytes() * 3 / 4;
        if has_share && courier.takes_more(circle, tempo.now.us) {
            return Some(Way::Carry);
        }
        // A queue on the uplink runs out with no word from anyone.
        self.due_us = has_share.then_some(tempo.now.us + tempo.beat_us / RETRY_DIVISOR);
        None
    }

    /// The way of a follower, or of a validator that is cut off from a quorum.
    fn find_way_in(&self, outlook: &Outlook<'_>, courier: &Courier) -> Option<Way> {
        let Outlook { circle, tempo, .. } = *outlook;
        let mut validators: Vec<_> =
            circle.takers(true).filter(|_| !circle.is_validator()).collect();
        if validators.is_empty() {
            let has_room = self.handovers.burden(&circle.identity, tempo).is_some();
            let is_free = circle.takers(false).any(|peer| courier.is_free(&peer));
            return (has_room && is_free).then_some(Way::Followers);
        }
        let is_fresh = |peer: &NetworkKey| !self.handovers.is_resting(peer, tempo.now.us);
        if validators.iter().any(is_fresh) {
            validators.retain(is_fresh);
        }
        self.choose(validators.into_iter(), Willingness::Busy, outlook, courier).map(Way::Helper)
    }

    /// The least burdened of the `helpers` that can take a batch now. On a quiet chain the coming
    /// primary is best, since it can carry the batch inline.
    fn choose(
        &self,
        helpers: impl Iterator<Item = NetworkKey>,
        least: Willingness,
        outlook: &Outlook<'_>,
        courier: &Courier,
    ) -> Option<NetworkKey> {
        let Outlook { tempo, turn, is_busy, .. } = *outlook;
        let since_us = tempo.now.us.saturating_sub(tempo.beat_us / WORD_DIVISOR);
        let able =
            helpers.filter(|it| courier.is_free(it) && courier.willingness(it, since_us) >= least);
        let ranked = able.filter_map(|helper| {
            let burden = self.handovers.burden(&helper, tempo)?;
            let is_taxed = courier.willingness(&helper, since_us) != Willingness::Idle;
            Some(((is_busy || helper != turn.primary, is_taxed, burden.bytes), helper))
        });
        ranked.min_by_key(|(rank, _)| *rank).map(|(_, helper)| helper)
    }
}
