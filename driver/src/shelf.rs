//! The batches that we hold. Each peer has a bounded share of the room.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use fhs_consensus::{Hash, NetworkKey};

use crate::tempo::{Moment, Tempo};
use crate::{Batch, Fate, Pool};

/// Batches that we have finished with stay a little longer, for peers that are behind us.
const RETIRED_BYTES: usize = 16 << 20;

/// Each held batch is looked at for each block, so a tiny one takes this much of its share.
const LEAST_COST_BYTES: usize = 16 << 10;

fn cost_bytes(batch: &Batch) -> usize {
    batch.memory_bytes().max(LEAST_COST_BYTES)
}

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
    /// Until when we report it though our own pool has no use for it. Another's may have.
    pub(crate) vouched_until_us: u64,
    /// Until when we keep it all the same. Only whoever it is charged to can prolong that.
    kept_until_us: u64,
    pub(crate) reported_to: BTreeSet<NetworkKey>,
    /// Whether all validators that take batches have been sent it.
    pub(crate) is_spread: bool,
    pub(crate) sent_to: BTreeSet<NetworkKey>,
    /// When we last looked at whether it is overdue.
    pub(crate) reviewed: Moment,
    pub(crate) times_overdue: u32,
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
    retired: BTreeMap<Hash, Arc<Batch>>,
    retired_order: VecDeque<Hash>,
    retired_bytes: usize,
    /// What the held batches take in memory.
    pub(crate) held_bytes: usize,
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

    /// Whether the pool has yet to see any batch.
    pub(crate) fn has_unchecked(&self) -> bool {
        self.held.values().any(|held| held.fate.is_none())
    }

    pub(crate) fn held(&self, name: &Hash) -> Option<&Held> {
        self.held.get(self.places.get(name)?)
    }

    /// A batch that is held or retired.
    pub(crate) fn find(&self, name: &Hash) -> Option<&Arc<Batch>> {
        self.held(name).map(|held| &held.batch).or_else(|| self.retired.get(name))
    }

    pub(crate) fn used_bytes(&self, account: Account) -> usize {
        self.used_bytes.get(&account).copied().unwrap_or(0)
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
        *self.used_bytes.entry(account).or_default() += cost_bytes(batch);
        self.held_bytes += batch.memory_bytes();
        self.arrivals += 1;
        self.places.insert(batch.name(), self.arrivals);
        let held = Held {
            batch: batch.clone(),
            account,
            arrived: now,
            fate: None,
            live: batch.transactions().len(),
            vouched_until_us: 0,
            kept_until_us: 0,
            reported_to: BTreeSet::new(),
            is_spread: false,
            sent_to: BTreeSet::new(),
            reviewed: now,
            times_overdue: 0,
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
            Some(Fate::Gapped | Fate::Gone) => {
                held.vouched_until_us = tempo.now.us + tempo.beat_us;
                held.kept_until_us = held.vouched_until_us;
            }
            _ => {}
        }
    }

    /// Reports a batch again for `peer`'s sake. One that we have no use for moves to its account.
    pub(crate) fn vouch(
        &mut self,
        name: &Hash,
        peer: NetworkKey,
        share_bytes: usize,
        tempo: &Tempo,
    ) {
        let (account, until_us) = (Account::Answered(peer), tempo.now.us + 2 * tempo.beat_us);
        let is_spent = self.held(name).is_none_or(|it| it.live == 0 && it.account != account);
        if is_spent
            && self.used_bytes(account) < share_bytes
            && let Some(batch) = self.find(name).cloned()
        {
            self.release(name);
            self.hold(&batch, account, share_bytes, tempo.now);
            self.held_mut(name)
                .into_iter()
                .for_each(|it| (it.fate, it.live) = (Some(Fate::Gone), 0));
        }
        let Some(held) = self.held_mut(name) else { return };
        if held.account == account {
            held.kept_until_us = until_us;
        }
        if held.vouched_until_us + tempo.beat_us / 2 <= until_us {
            held.vouched_until_us = until_us;
            held.reported_to.clear();
        }
    }

    fn held_mut(&mut self, name: &Hash) -> Option<&mut Held> {
        self.held.get_mut(self.places.get(name)?)
    }

    /// Asks the pool about each batch again, and retires those that it is done with.
    pub(crate) fn refresh(&mut self, now_us: u64, pool: &mut dyn Pool) {
        let mut done = Vec::new();
        self.ready_bytes = 0;
        for held in self.held.values_mut().filter(|held| held.fate.is_some()) {
            held.refresh(pool);
            self.ready_bytes += if held.is_ready() { held.batch.encoded().len() } else { 0 };
            if held.live == 0 && held.kept_until_us <= now_us {
                done.push(held.batch.name());
            }
        }
        done.iter().for_each(|name| self.release(name));
    }

    /// Gives a batch's room back to its account, and retires it.
    pub(crate) fn release(&mut self, name: &Hash) {
        let held = self.places.remove(name).and_then(|place| self.held.remove(&place));
        let Some(Held { batch, account, .. }) = held else { return };
        let used_bytes = self.used_bytes.remove(&account).unwrap_or(0) - cost_bytes(&batch);
        self.held_bytes -= batch.memory_bytes();
        self.used_bytes.extend((used_bytes > 0).then_some((account, used_bytes)));
        self.retire(batch);
    }

    /// Keeps a batch until newer ones push it out.
    pub(crate) fn retire(&mut self, batch: Arc<Batch>) {
        let (name, bytes) = (batch.name(), batch.memory_bytes());
        if self.retired.contains_key(&name) {
            return;
        }
        while self.retired_bytes + bytes > RETIRED_BYTES
            && let Some(oldest) = self.retired_order.pop_front()
        {
            self.retired_bytes -= self.retired.remove(&oldest).map_or(0, |it| it.memory_bytes());
        }
        self.retired.insert(name, batch);
        self.retired_order.push_back(name);
        self.retired_bytes += bytes;
    }
}

#[cfg(test)]
mod tests {
    use fhs_consensus::Transaction;

    use super::*;

    const SHARE_BYTES: usize = 4 * LEAST_COST_BYTES;

    fn batch(byte: u8) -> Arc<Batch> {
        Arc::new(Batch::new(vec![Transaction::new(vec![byte])]))
    }

    #[test]
    fn tiny_batches_use_up_a_share_too() {
        let (mut shelf, account) = (Shelf::default(), Account::Pushed(NetworkKey([1; 32])));
        let held =
            (0..100).filter(|&it| shelf.hold(&batch(it), account, SHARE_BYTES, Moment::default()));
        assert_eq!(held.count(), 4);
    }

    #[test]
    fn whoever_calls_an_old_batch_overdue_pays_for_keeping_it() {
        let (mut shelf, tempo, liar) = (Shelf::default(), Tempo::default(), NetworkKey([1; 32]));
        for batch in (0..100).map(batch) {
            shelf.hold(&batch, Account::Own, usize::MAX, tempo.now);
            shelf.release(&batch.name());
            shelf.vouch(&batch.name(), liar, SHARE_BYTES, &tempo);
        }
        assert_eq!(shelf.used_bytes(Account::Own), 0);
        assert_eq!(shelf.used_bytes(Account::Answered(liar)), SHARE_BYTES);
    }
}
