//! Filters that clients poll. Each is only a place in the chain, so none can pile anything up.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use alloy_primitives::{B256, U128};
use parking_lot::Mutex;
use serde::Serialize;

use super::chain::Reader;
use super::error::{Error, Result};
use super::logs::{Criteria, MAX_BLOCKS, Matches};
use super::objects::LogObject;
use super::params::BlockId;
use super::pending::Pending;

/// A filter that nobody polls for this long is forgotten.
const IDLE_LIMIT: Duration = Duration::from_secs(300);

/// A filter counts as this many addresses and topics more than it holds.
const FILTER_WEIGHT: usize = 100;
const MAX_TOTAL_WEIGHT: usize = 500_000;

#[derive(Clone)]
pub(super) enum Wanted {
    Blocks,
    Logs(Arc<Criteria>),
    Transactions,
}

struct Filter {
    wanted: Wanted,
    /// The first block, or the first transaction of [`Pending`], that it has not given yet.
    next: u64,
    polled: Instant,
}

impl Filter {
    fn weight(&self) -> usize {
        FILTER_WEIGHT + if let Wanted::Logs(criteria) = &self.wanted { criteria.size() } else { 0 }
    }
}

#[derive(Serialize)]
#[serde(untagged)]
pub(super) enum Changes {
    Hashes(Vec<B256>),
    Logs(Vec<LogObject>),
}

#[derive(Default)]
pub(super) struct Filters(Mutex<HashMap<U128, Filter>>);

impl Filters {
    /// The id is random, so that no client can guess another's.
    pub(super) fn install(&self, wanted: Wanted, next: u64) -> Result<U128> {
        let (filter, mut filters) =
            (Filter { wanted, next, polled: Instant::now() }, self.0.lock());
        filters.retain(|_, filter| filter.polled.elapsed() < IDLE_LIMIT);
        if filters.values().chain([&filter]).map(Filter::weight).sum::<usize>() > MAX_TOTAL_WEIGHT {
            return Err(Error::limit("too many filters are installed on this node"));
        }
        let id = U128::from(rand::random::<u128>() | 1 << 127);
        filters.insert(id, filter);
        Ok(id)
    }

    pub(super) fn uninstall(&self, id: U128) -> bool {
        self.0.lock().remove(&id).is_some()
    }

    fn touch(&self, id: U128) -> Result<(Wanted, u64)> {
        let mut filters = self.0.lock();
        let filter = filters.get_mut(&id).filter(|filter| filter.polled.elapsed() < IDLE_LIMIT);
        let filter = filter.ok_or_else(not_found)?;
        filter.polled = Instant::now();
        Ok((filter.wanted.clone(), filter.next))
    }

    pub(super) fn logs(&self, reader: &Reader<'_>, id: U128) -> Result<Vec<LogObject>> {
        match self.touch(id)? {
            (Wanted::Logs(criteria), _) => criteria.all(reader),
            _ => Err(not_found()),
        }
    }

    /// What is too much for one answer comes in the next.
    pub(super) fn changes(
        &self,
        reader: &Reader<'_>,
        pending: &Pending,
        id: U128,
    ) -> Result<Changes> {
        let (wanted, from) = self.touch(id)?;
        let (changes, next) = match wanted {
            Wanted::Transactions => {
                let (hashes, next) = pending.since(from);
                (Changes::Hashes(hashes), next)
            }
            Wanted::Blocks => {
                let next = (reader.latest + 1).clamp(from, from + MAX_BLOCKS);
                let hashes = (from..next).map(|number| Ok(reader.head(number)?.hash));
                (Changes::Hashes(hashes.collect::<Result<_>>()?), next)
            }
            Wanted::Logs(criteria) => {
                let number = |id| if let Some(BlockId::Number(it)) = id { Some(it) } else { None };
                let first = from.max(number(criteria.from_block).unwrap_or(0));
                let to = reader.latest.min(number(criteria.to_block).unwrap_or(u64::MAX));
                if first > to {
                    return Ok(Changes::Logs(Vec::new()));
                }
                let Matches { logs, rest } = criteria.search(reader, first, to)?;
                (Changes::Logs(logs), rest.map_or(to + 1, |(next, _)| next))
            }
        };
        // Of two polls at once, only one may give these changes.
        match self.0.lock().get_mut(&id).filter(|filter| filter.next == from) {
            Some(filter) => filter.next = next,
            None => return Ok(Changes::Hashes(Vec::new())),
        }
        Ok(changes)
    }
}

fn not_found() -> Error {
    Error::refused("filter not found")
}
