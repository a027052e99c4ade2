//! Cursors and limits.

use std::str::FromStr;
use std::time::{Duration, Instant};

use crate::server::caller::Result;
use crate::server::config::Config;
use crate::server::params::invalid;
use crate::types::Page;

const DEFAULT_ITEMS: usize = 100;
const MAX_ITEMS: usize = 1000;

/// A page ends with the item that takes it past this size, or past this time, so that no read
/// holds its thread for long.
const PAGE_BYTES: usize = 4 << 20;
const PAGE_TIME: Duration = Duration::from_millis(250);

/// Where a page starts, and how long it may be.
pub(super) struct Paging {
    cursor: Option<String>,
    pub(super) limit: usize,
    bytes: usize,
}

impl Paging {
    /// A limit above the highest is lowered to it, since the cursor leads on.
    pub(super) fn new(config: &Config, cursor: Option<String>, limit: Option<u32>) -> Result<Self> {
        let limit = match limit {
            Some(0) => return Err(invalid("limit", "it must be at least 1")),
            Some(limit) => MAX_ITEMS.min(limit as usize),
            None => DEFAULT_ITEMS,
        };
        Ok(Self {
            cursor,
            limit,
            bytes: PAGE_BYTES.min(config.max_response_bytes.get() as usize / 4),
        })
    }

    pub(super) fn cursor<T: FromStr>(&self) -> Result<Option<T>> {
        self.cursor_with(|text| text.parse().ok())
    }

    pub(super) fn cursor_with<T>(&self, parse: impl Fn(&str) -> Option<T>) -> Result<Option<T>> {
        let foreign = || invalid("cursor", "it is not the `next` of a page of this list");
        self.cursor.as_deref().map(|text| parse(text).ok_or_else(foreign)).transpose()
    }

    /// Makes a page from the first of `places`. `read` gives a place's item with about the size of
    /// its JSON, and `cursor` names the place that the next page starts with.
    pub(super) fn fill<P, T>(
        &self,
        places: impl IntoIterator<Item = P>,
        mut read: impl FnMut(P) -> Result<(T, usize)>,
        cursor: impl FnOnce(P) -> String,
    ) -> Result<Page<T>> {
        let (started, mut items, mut bytes) = (Instant::now(), Vec::new(), 0);
        for place in places {
            let is_full =
                items.len() == self.limit || bytes >= self.bytes || started.elapsed() > PAGE_TIME;
            if is_full && !items.is_empty() {
                return Ok(Page { items, next: Some(cursor(place)), oldest_height: None });
            }
            let (item, size) = read(place)?;
            items.push(item);
            bytes += size;
        }
        Ok(Page { items, next: None, oldest_height: None })
    }
}

/// About the size of the JSON of an item that has no part of open length.
pub(super) const ITEM_BYTES: usize = 256;
