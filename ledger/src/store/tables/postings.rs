//! Where in the chain each account was touched, and each key of the state changed.
//!
//! Subjects are dealt by hash to shards, and a run has one row for each shard: its postings in the
//! order of the chain. A query reads one shard's rows and skips the other subjects in them. A row
//! for each posting would be about as fast to write, but this layout is what databases hold.

use fhs_consensus::{Hash, Height};
use fhs_genesis::Address;

use crate::store::disk::{Db, Family};
use crate::store::error::Result;

const SHARDS: u16 = 1 << 14;
const TAG_BYTES: usize = 12;
const POSTING_BYTES: usize = TAG_BYTES + 8 + 4;

/// A height, and a position in that block's transactions or changes.
pub(crate) type Place = (Height, u32);

#[derive(Clone, Copy)]
pub(crate) struct Subject {
    shard: u16,
    tag: [u8; TAG_BYTES],
}

impl Subject {
    /// Hashed, since anyone can send to an address that nearly matches another.
    pub(crate) fn account(address: &Address) -> Self {
        Self::new(0, &Hash::of(&address.0))
    }

    pub(crate) fn key(key_hash: &Hash) -> Self {
        Self::new(SHARDS, key_hash)
    }

    fn new(first_shard: u16, hash: &Hash) -> Self {
        let shard = first_shard + u16::from_be_bytes([hash.0[0], hash.0[1]]) % SHARDS;
        Self { shard, tag: std::array::from_fn(|index| hash.0[2 + index]) }
    }

    /// Its places among a row's postings, oldest first.
    fn places(self, row: &[u8]) -> impl DoubleEndedIterator<Item = Place> {
        row.as_chunks::<POSTING_BYTES>().0.iter().filter_map(move |posting| {
            let (height, position) = posting.strip_prefix(&self.tag)?.split_first_chunk()?;
            let position = u32::from_le_bytes(position.try_into().ok()?);
            Some((Height(u64::from_le_bytes(*height)), position))
        })
    }
}

/// A row's key: its shard, and the last height of its run.
fn row_key(shard: u16, last: Height) -> Vec<u8> {
    [&shard.to_be_bytes()[..], &last.0.to_be_bytes()].concat()
}

/// One run's postings, in memory. They lie in the order of the chain, so adding one is cheap, and
/// each shard's are linked from its newest back.
#[derive(Default)]
pub(crate) struct Postings {
    all: Vec<Linked>,
    /// The number of each shard's newest, or 0.
    newest: Vec<u32>,
}

struct Linked {
    posting: [u8; POSTING_BYTES],
    shard: u16,
    /// The number of the one before it in its shard. Numbers start at 1.
    before: u32,
}

impl Postings {
    pub(crate) fn push(&mut self, subject: Subject, (height, position): Place) {
        let mut posting = [0; POSTING_BYTES];
        posting[..TAG_BYTES].copy_from_slice(&subject.tag);
        posting[TAG_BYTES..][..8].copy_from_slice(&height.0.to_le_bytes());
        posting[TAG_BYTES + 8..].copy_from_slice(&position.to_le_bytes());
        self.newest.resize(2 * usize::from(SHARDS), 0);
        let number = self.all.len() as u32 + 1;
        let before = std::mem::replace(&mut self.newest[usize::from(subject.shard)], number);
        self.all.push(Linked { posting, shard: subject.shard, before });
    }

    pub(crate) fn size_bytes(&self) -> usize {
        size_of_val(&self.all[..])
    }

    fn row(&self, shard: u16) -> Vec<u8> {
        let at = |number: u32| self.all.get((number as usize).checked_sub(1)?);
        let newest = self.newest.get(usize::from(shard)).and_then(|number| at(*number));
        let linked = std::iter::successors(newest, |it| at(it.before));
        let mut row = Vec::from_iter(linked.map(|it| it.posting));
        row.reverse();
        row.into_flattened()
    }

    /// Oldest first.
    pub(crate) fn places(&self, subject: Subject) -> std::vec::IntoIter<Place> {
        Vec::from_iter(subject.places(&self.row(subject.shard))).into_iter()
    }

    pub(crate) fn write(&self, db: &Db, last: Height) -> Result<()> {
        // Following each shard's links would miss the cache at every step, so they are dealt out.
        let mut ends = vec![0; self.newest.len()];
        self.all.iter().for_each(|it| ends[usize::from(it.shard)] += 1);
        let counts = ends.clone();
        ends.iter_mut().fold(0, |start, end| start + std::mem::replace(end, start));
        let mut dealt = vec![[0; POSTING_BYTES]; self.all.len()];
        for Linked { posting, shard, .. } in &self.all {
            let end = &mut ends[usize::from(*shard)];
            dealt[*end] = *posting;
            *end += 1;
        }
        let used = (0..).zip(ends.into_iter().zip(counts)).filter(|(_, (_, count))| *count > 0);
        let rows = used.map(|(shard, (end, count))| {
            (row_key(shard, last), Some(dealt[end - count..end].as_flattened()))
        });
        db.ingest(Family::Postings, rows)
    }
}

/// Gathers a subject's places, newest first.
pub(crate) struct Backwards {
    pub(crate) places: Vec<Place>,
    pub(crate) before: Place,
    pub(crate) oldest: Height,
    pub(crate) limit: usize,
}

impl Backwards {
    /// A run can be seen twice, in memory and on disk or after a crash, so only progress counts.
    pub(crate) fn take(&mut self, oldest_first: impl DoubleEndedIterator<Item = Place>) {
        for place in oldest_first.rev() {
            if self.places.len() == self.limit {
                return;
            }
            if place < self.before && place.0 >= self.oldest {
                self.places.push(place);
                self.before = place;
            }
        }
    }

    pub(crate) fn take_from_disk(&mut self, db: &Db, subject: Subject) -> Result<()> {
        let mut cursor = db.cursor(Family::Postings, &subject.shard.to_be_bytes());
        cursor.seek(row_key(subject.shard, self.before.0));
        cursor.status()?;
        if !cursor.valid() {
            cursor.seek_to_last();
        }
        while let Some(row) = cursor.value().filter(|_| self.places.len() < self.limit) {
            if cursor.key().is_some_and(|key| *key < *row_key(subject.shard, self.oldest)) {
                break;
            }
            self.take(subject.places(row));
            cursor.prev();
        }
        Ok(cursor.status()?)
    }
}

/// The subject's first place on disk that is above `height`.
pub(crate) fn first_above(db: &Db, subject: Subject, height: Height) -> Result<Option<Place>> {
    let mut cursor = db.cursor(Family::Postings, &subject.shard.to_be_bytes());
    cursor.seek(row_key(subject.shard, height + 1));
    while let Some(row) = cursor.value() {
        if let Some(place) = subject.places(row).find(|place| place.0 > height) {
            return Ok(Some(place));
        }
        cursor.next();
    }
    cursor.status()?;
    Ok(None)
}
