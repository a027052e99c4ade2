//! The batches that we hold. Each peer has a bounded share of the room.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use fhs_consensus::{Hash, NetworkKey};

use crate::tempo::{Moment, Tempo};
use crate::{Batch, Fate, Pool};

/// Batches that we have finished with stay a little longer, for peers that are behind us.
const RETIRED_BYTES: usize = 16 << 20;

/// Whose share a batch counts against.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Account {
    Own,
    Pushed(NetworkKey),
    /// Kept apart, or whatever others fed to a peer could crowd out its own.
    Answered(NetworkKey),
}

pub(crate) struct Held {
    pub(crate) batch: Arc<Batch>,
    pub(crate) account: Account,
    pub(crate) arrived: Moment,
    /// That of its last transaction that has not gone. It is unknown until the pool has seen them.
    pub(crate) fate: Option<Fate>,
    /// How many transactions lead up to and include that one.
    pub(crate) live: usize,
    /// Until when we keep and report it though our own pool has no use for it. Another's may have.
    pub(crate) vouched_until_us: u64,
    pub(crate) reported_to: BTreeSet<NetworkKey>,
    /// Whether all validators that take batches have been sent it.
    pub(crate) is_spread: bool,
    pub(crate) sent_to: BTreeSet<NetworkKey>,
    /// When we last looked at whether it is overdue.
    pub(crate) reviewed: Moment,
}

impl Held {
    pub(crate) fn is_ready(&self) -> bool {
        self.fate == Some(Fate::Ready)
    }

    fn refresh(&mut self, pool: &mut dyn Pool) {
        let last = pool.last_live(&self.batch.transactions()[..self.live]);
        self.live = last.map_or(0, |(position, _)| position + 1);
        self.fate = Some(last.map_or(Fate::Gone, |(_, fate)| fate));
    }
}

#[derive(Default)]
pub(crate) struct Shelf {
    /// In the order of arrival.
    held: BTreeMap<u64, Held>,
    places: BTreeMap<Hash, u64>,
    arrivals: u64,
    used_bytes: BTreeMap<Account, usize>,
    retired: BTreeMap<Hash, (Arc<Batch>, Account)>,
    retired_order: VecDeque<Hash>,
    retired_bytes: usize,
    /// The length of the batches that the next block could hold.
    pub(crate) ready_bytes: usize,
}

impl Shelf {
    pub(crate) fn iter(&self) -> impl Iterator<Item = &Held> {
        self.held.values()
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Held> {
        self.held.values_mut()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.held.is_empty()
    }

    pub(crate) fn held(&self, name: &Hash) -> Option<&Held> {
        self.held.get(self.places.get(name)?)
    }

    /// A batch that is held or retired.
    pub(crate) fn find(&self, name: &Hash) -> Option<&Arc<Batch>> {
        let retired = || self.retired.get(name).map(|(batch, _)| batch);
        self.held(name).map(|held| &held.batch).or_else(retired)
    }

    pub(crate) fn used_bytes(&self, account: Account) -> usize {
        self.used_bytes.get(&account).copied().unwrap_or(0)
    }

    pub(crate) fn total_bytes(&self) -> usize {
        self.used_bytes.values().sum()
    }

    /// Keeps a batch, and says whether it was new and `account` had not used up `share_bytes`.
    pub(crate) fn hold(
        &mut self,
        batch: &Arc<Batch>,
        account: Account,
        share_bytes: usize,
        now: Moment,
    ) -> bool {
        if self.places.contains_key(&batch.name()) || self.used_bytes(account) >= share_bytes {
            return false;
        }
        *self.used_bytes.entry(account).or_default() += batch.memory_bytes();
        self.arrivals += 1;
        self.places.insert(batch.name(), self.arrivals);
        let held = Held {
            batch: batch.clone(),
            account,
            arrived: now,
            fate: None,
            live: batch.transactions().len(),
            vouched_until_us: 0,
            reported_to: BTreeSet::new(),
            is_spread: false,
            sent_to: BTreeSet::new(),
            reviewed: now,
        };
        self.held.insert(self.arrivals, held);
        true
    }

    /// Notes that the pool has seen a batch's transactions.
    pub(crate) fn admit(&mut self, name: &Hash, tempo: &Tempo, pool: &mut dyn Pool) {
        let held = self.places.get(name).and_then(|place| self.held.get_mut(place));
        let Some(held) = held.filter(|held| held.fate.is_none()) else { return };
        held.refresh(pool);
        match held.fate {
            Some(Fate::Ready) => self.ready_bytes += held.batch.encoded().len(),
            Some(Fate::Gapped | Fate::Gone) => held.vouched_until_us = tempo.now.us + tempo.beat_us,
            _ => {}
        }
    }

    /// Promises to keep a batch for a while, if we still have it and there is room.
    pub(crate) fn vouch(&mut self, name: &Hash, share_bytes: usize, tempo: &Tempo) {
        let revived = self.retired.get(name).cloned();
        let revived =
            revived.is_some_and(|(it, account)| self.hold(&it, account, share_bytes, tempo.now));
        if let Some(held) = self.places.get(name).and_then(|place| self.held.get_mut(place)) {
            held.vouched_until_us = tempo.now.us + 2 * tempo.beat_us;
            held.reported_to.clear();
            if revived {
                (held.fate, held.live) = (Some(Fate::Gone), 0);
            }
        }
    }

    /// Asks the pool about each batch again, and retires those that it is done with.
    pub(crate) fn refresh(&mut self, now_us: u64, pool: &mut dyn Pool) {
        let mut done = Vec::new();
        self.ready_bytes = 0;
        for held in self.held.values_mut().filter(|held| held.fate.is_some()) {
            held.refresh(pool);
            self.ready_bytes += if held.is_ready() { held.batch.encoded().len() } else { 0 };
            if held.live == 0 && held.vouched_until_us <= now_us {
                done.push(held.batch.name());
            }
        }
        done.iter().for_each(|name| self.release(name));
    }

    /// Gives a batch's room back to its account, and retires it.
    pub(crate) fn release(&mut self, name: &Hash) {
        let held = self.places.remove(name).and_then(|place| self.held.remove(&place));
        let Some(Held { batch, account, .. }) = held else { return };
        let used_bytes = self.used_bytes.remove(&account).unwrap_or(0) - batch.memory_bytes();
        self.used_bytes.extend((used_bytes > 0).then_some((account, used_bytes)));
        self.retire(batch, account);
    }

    /// Keeps a batch until newer ones push it out.
    pub(crate) fn retire(&mut self, batch: Arc<Batch>, account: Account) {
        let (name, bytes) = (batch.name(), batch.memory_bytes());
        if self.retired.contains_key(&name) {
            return;
        }
        while self.retired_bytes + bytes > RETIRED_BYTES
            && let Some(oldest) = self.retired_order.pop_front()
        {
            self.retired_bytes -=
                self.retired.remove(&oldest).map_or(0, |(it, _)| it.memory_bytes());
        }
        self.retired.insert(name, (batch, account));
        self.retired_order.push_back(name);
        self.retired_bytes += bytes;
    }
}
