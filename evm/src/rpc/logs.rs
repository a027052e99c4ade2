//! Searches the chain for logs, within bounds.

use std::collections::BTreeSet;
use std::time::Instant;

use alloy_primitives::{Address, B256, Log};
use fhs_consensus::Height;
use serde::de::{self, DeserializeOwned};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use super::chain::Reader;
use super::error::{Error, Result};
use super::objects::LogObject;
use super::params::BlockId;
use super::sandbox::TIME_LIMIT;
use crate::outcome::CROWD;

/// How many blocks one search may read. Those that the index rules out do not count.
pub(super) const MAX_BLOCKS: u64 = 10_000;
const MAX_LOGS: usize = 10_000;
const MAX_LOG_DATA_BYTES: usize = 4 << 20;
/// An answer takes a block whole, but the largest block could hold 800,000 logs.
const MAX_BLOCK_LOGS: usize = 100_000;
const MAX_READ_BYTES: usize = 256 << 20;

/// Addresses, or topics in one position.
const MAX_CHOICES: usize = 1000;

/// Reading this few blocks is quicker than asking the index.
const SHORT_RANGE: u64 = 32;
const MAX_INDEXED_CHOICES: usize = 32;
const MAX_INDEXED_PLACES: usize = 100_000;

/// Any of these values, in order. With none, anything matches.
#[derive(Clone, Default)]
struct Choices<T>(Vec<T>);

impl<T: Ord> Choices<T> {
    fn admits(&self, value: &T) -> bool {
        self.0.is_empty() || self.0.binary_search(value).is_ok()
    }
}

impl<'de, T: DeserializeOwned + Ord> Deserialize<'de> for Choices<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        let json = Box::<RawValue>::deserialize(deserializer)?;
        if json.get().bytes().filter(|byte| *byte == b',').count() >= MAX_CHOICES {
            return Err(de::Error::custom("a list has more than 1000 addresses or topics"));
        }
        let values: serde_json::Result<Vec<Option<T>>> = match json.get().starts_with('[') {
            true => serde_json::from_str(json.get()),
            false => serde_json::from_str(json.get()).map(|value| vec![value]),
        };
        // A null among them matches anything too.
        let values: Option<Vec<T>> = values.map_err(de::Error::custom)?.into_iter().collect();
        let mut values = values.unwrap_or_default();
        values.sort_unstable();
        Ok(Self(values))
    }
}

#[derive(Clone, Default, Deserialize)]
#[serde(expecting = "a list of at most four topics")]
struct Topics(
    #[serde(default)] Option<Choices<B256>>,
    #[serde(default)] Option<Choices<B256>>,
    #[serde(default)] Option<Choices<B256>>,
    #[serde(default)] Option<Choices<B256>>,
);

/// Which logs are wanted.
#[derive(Clone, Default, Deserialize)]
#[serde(rename_all = "camelCase", default, expecting = "a filter object")]
pub(super) struct Criteria {
    pub(super) from_block: Option<BlockId>,
    pub(super) to_block: Option<BlockId>,
    block_hash: Option<B256>,
    address: Choices<Address>,
    topics: Option<Topics>,
}

/// What a search found, in whole blocks.
pub(super) struct Matches {
    pub(super) logs: Vec<LogObject>,
    /// If it met a bound: the first block that it left out, and which bound that was.
    pub(super) rest: Option<(u64, &'static str)>,
}

/// Refuses to put this many of one block's logs in an answer.
pub(super) fn check_block_logs(number: u64, count: usize) -> Result<()> {
    if count <= MAX_BLOCK_LOGS {
        return Ok(());
    }
    Err(Error::limit(format_args!(
        "block {number:#x} has over {MAX_BLOCK_LOGS} logs; ask for its receipts one by one"
    )))
}

impl Criteria {
    fn topics(&self) -> impl DoubleEndedIterator<Item = (usize, &Choices<B256>)> {
        let all =
            self.topics.iter().flat_map(|Topics(a, b, c, d)| [(0, a), (1, b), (2, c), (3, d)]);
        all.filter_map(|(at, choices)| Some((at, choices.as_ref().filter(|it| !it.0.is_empty())?)))
    }

    /// How many addresses and topics it holds.
    pub(super) fn size(&self) -> usize {
        self.address.0.len() + self.topics().map(|(_, choices)| choices.0.len()).sum::<usize>()
    }

    fn matches(&self, log: &Log) -> bool {
        let has = |(at, choices): (usize, &Choices<B256>)| {
            log.topics().get(at).is_some_and(|topic| choices.admits(topic))
        };
        self.address.admits(&log.address) && self.topics().all(has)
    }

    /// All the logs in its own range, or an error that says how far a range could go.
    pub(super) fn all(&self, reader: &Reader<'_>) -> Result<Vec<LogObject>> {
        let (from, to) = self.range(reader)?;
        let Matches { logs, rest } = self.search(reader, from, to)?;
        let Some((next, bound)) = rest else { return Ok(logs) };
        let advice = format!("Try with this block range [{from:#x}, {:#x}]", next - 1);
        Err(Error::limit(format_args!("{bound}. {advice}")))
    }

    fn range(&self, reader: &Reader<'_>) -> Result<(u64, u64)> {
        if let Some(hash) = self.block_hash {
            if self.from_block.or(self.to_block).is_some() {
                return Err(Error::invalid("cannot specify both blockHash and fromBlock/toBlock"));
            }
            let number = reader.number(BlockId::Hash(hash))?;
            return number.map(|it| (it, it)).ok_or_else(|| Error::refused("unknown block"));
        }
        let end = |id: Option<BlockId>| {
            let beyond = || Error::invalid("block range extends beyond current head block");
            reader.number(id.unwrap_or_default())?.ok_or_else(beyond)
        };
        let (from, to) = (end(self.from_block)?, end(self.to_block)?);
        if from > to { Err(Error::invalid("invalid block range params")) } else { Ok((from, to)) }
    }

    /// Goes through the blocks `from..=to` until it meets a bound. It always takes the first whole.
    pub(super) fn search(&self, reader: &Reader<'_>, from: u64, to: u64) -> Result<Matches> {
        let numbers: Box<dyn Iterator<Item = u64>> = match self.candidates(reader, from, to)? {
            Some(numbers) => Box::new(numbers.into_iter()),
            None => Box::new(from..=to),
        };
        // The index forgets pruned blocks, and their logs must not go missing in silence.
        if from.max(1) < reader.committed.oldest().0 {
            return Err(Error::pruned(format_args!(
                "the oldest block kept is {}",
                reader.oldest()
            )));
        }
        let (started, mut logs) = (Instant::now(), Vec::new());
        let (mut read_bytes, mut data_bytes) = (0, 0);
        for (count, number) in (0..).zip(numbers) {
            let is_spent = read_bytes > MAX_READ_BYTES || started.elapsed() > TIME_LIMIT;
            if count == MAX_BLOCKS || (count > 0 && is_spent) {
                let bound = "query exceeds max block range: it may read 10000 blocks, for 5 s";
                return Ok(Matches { logs, rest: Some((number, bound)) });
            }
            let (before, mut head) = (logs.len(), None);
            for mined in reader.mined(number)? {
                read_bytes += mined.output_bytes;
                for (offset, log) in (0..).zip(&mined.outcome.logs).filter(|it| self.matches(it.1))
                {
                    let head = match &head {
                        Some(head) => head,
                        None => head.insert(reader.head(number)?),
                    };
                    check_block_logs(number, logs.len() + 1 - before)?;
                    data_bytes += log.data.data.len();
                    logs.push(LogObject::new(head, &mined, offset, log));
                }
            }
            let is_over = logs.len() > MAX_LOGS || data_bytes > MAX_LOG_DATA_BYTES;
            if is_over && (1..logs.len()).contains(&before) {
                logs.truncate(before);
                let bound = "query returned more than 10000 results, or 4 MiB of data";
                return Ok(Matches { logs, rest: Some((number, bound)) });
            }
        }
        Ok(Matches { logs, rest: None })
    }

    /// The blocks that may have a match, if the index can tell. An indexed argument picks out fewer
    /// than a contract's address does, and an event's signature is not indexed at all.
    fn candidates(&self, reader: &Reader<'_>, from: u64, to: u64) -> Result<Option<BTreeSet<u64>>> {
        let arguments = self.topics().rev().filter(|(at, _)| *at > 0).map(|(_, it)| it.0.clone());
        let addresses = Vec::from_iter(self.address.0.iter().map(Address::into_word));
        let is_usable = |words: &Vec<B256>| (1..=MAX_INDEXED_CHOICES).contains(&words.len());
        let words = arguments.chain([addresses]).find(is_usable);
        let Some(words) = words.filter(|_| to.saturating_sub(from) >= SHORT_RANGE) else {
            return Ok(None);
        };
        let (mut numbers, mut room) = (BTreeSet::new(), MAX_INDEXED_PLACES);
        for word in words.into_iter().chain([CROWD]) {
            let (subject, heights) = (fhs_genesis::Address(word.0), Height(from)..=Height(to));
            let places = reader.committed.history(&subject, heights, room)?;
            room -= places.len();
            if room == 0 {
                return Ok(None);
            }
            numbers.extend(places.into_iter().map(|(height, _)| height.0));
        }
        Ok(Some(numbers))
    }
}
