//! A queue that serves whoever has cost us least, so that one peer's work never holds up another's.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use fhs_consensus::NetworkKey;

/// Who pays for a piece of work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Payer {
    /// This node and its clients.
    Local,
    Validator(NetworkKey),
    /// All other peers together, since anyone can make more keys.
    Others,
}

struct Account<T> {
    items: VecDeque<T>,
    /// The time spent on it, on a clock that all accounts share.
    spent: Duration,
}

/// Each payer's items stay in order.
pub(super) struct FairQueue<T> {
    accounts: BTreeMap<Payer, Account<T>>,
    /// What the last payer to be served had spent. Nobody saves up time from before that.
    clock: Duration,
}

impl<T> Default for FairQueue<T> {
    fn default() -> Self {
        Self { accounts: BTreeMap::new(), clock: Duration::ZERO }
    }
}

impl<T> FairQueue<T> {
    fn account(&mut self, payer: Payer) -> &mut Account<T> {
        let fresh = || Account { items: VecDeque::new(), spent: Duration::ZERO };
        let account = self.accounts.entry(payer).or_insert_with(fresh);
        account.spent = account.spent.max(self.clock);
        account
    }

    pub(super) fn push(&mut self, payer: Payer, item: T) {
        self.account(payer).items.push_back(item);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.accounts.values().all(|account| account.items.is_empty())
    }

    pub(super) fn pop(&mut self) -> Option<(Payer, T)> {
        let clock = self.clock;
        self.accounts.retain(|_, account| !account.items.is_empty() || account.spent > clock);
        let waiting = self.accounts.iter_mut().filter(|(_, account)| !account.items.is_empty());
        let (payer, account) = waiting.min_by_key(|(_, account)| account.spent)?;
        self.clock = account.spent.max(clock);
        Some((*payer, account.items.pop_front()?))
    }

    /// The next item of one payer, out of turn.
    pub(super) fn pop_from(&mut self, payer: Payer) -> Option<T> {
        self.accounts.get_mut(&payer)?.items.pop_front()
    }

    pub(super) fn charge(&mut self, payer: Payer, took: Duration) {
        self.account(payer).spent += took;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cheap_work_waits_for_at_most_one_item_of_a_costly_flood() {
        let [flooder, honest] = [0, 1].map(|byte| Payer::Validator(NetworkKey([byte; 32])));
        let mut queue = FairQueue::default();
        (0..100).for_each(|item| queue.push(flooder, item));
        let serve = |queue: &mut FairQueue<_>| {
            let (payer, _) = queue.pop().unwrap();
            queue.charge(payer, Duration::from_micros(if payer == flooder { 50_000 } else { 100 }));
            payer
        };
        for _ in 0..10 {
            assert_eq!(serve(&mut queue), flooder);
            (0..20).for_each(|item| queue.push(honest, item));
            assert!((0..20).all(|_| serve(&mut queue) == honest));
        }
    }
}
