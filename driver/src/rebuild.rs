//! Outlines that wait for their batches.

use std::collections::BTreeSet;
use std::sync::Arc;

use fhs_consensus::limits::MAX_BLOCK_BYTES;
use fhs_consensus::{Block, Epoch, Hash, NetworkKey};

use crate::shelf::Shelf;
use crate::tempo::Tempo;
use crate::{Effect, Malformed, Outline};

/// How many outlines from one sender may wait. A newer one pushes the oldest out.
const MAX_WAITING_PER_SENDER: usize = 4;

/// For what share of a beat a certified block is not fetched whole, since its batches are coming.
const FETCH_DIVISOR: u64 = 2;

/// After how many beats an outline is given up. If its block is certified, that is fetched.
const EXPIRY_BEATS: u64 = 4;

pub(crate) struct Waiting {
    pub(crate) from: NetworkKey,
    pub(crate) outline: Arc<Outline>,
    block: Hash,
    lacking: BTreeSet<Hash>,
    since_us: u64,
    /// The peer that the replica wanted the block from, while we held that request back.
    fetch_from: Option<NetworkKey>,
}

#[derive(Default)]
pub(crate) struct Rebuilds {
    waiting: Vec<Waiting>,
}

/// The block of `outline`, or nothing if the shelf lacks one of its batches.
pub(crate) fn rebuild(
    outline: &Outline,
    shelf: &Shelf,
    epoch: &Epoch,
) -> Option<Result<Block, Malformed>> {
    let batches = outline.sources().iter().map(|source| shelf.find(&source.batch).map(|it| &**it));
    let batches: Vec<_> = batches.collect::<Option<_>>()?;
    let is_current = outline.signed_header().header.epoch == epoch.number();
    let max_bytes =
        if is_current { epoch.params().max_block_bytes } else { MAX_BLOCK_BYTES.into() };
    Some(outline.rebuild(&batches, max_bytes as usize))
}

impl Rebuilds {
    pub(crate) fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Each sender's copy waits by itself, or a faulty relay could push the author's out.
    pub(crate) fn holds(&self, from: NetworkKey, outline: &Outline) -> bool {
        self.waiting.iter().any(|waiting| waiting.from == from && *waiting.outline == *outline)
    }

    pub(crate) fn wait(
        &mut self,
        from: NetworkKey,
        outline: Arc<Outline>,
        lacking: BTreeSet<Hash>,
        now_us: u64,
    ) {
        let mut theirs = (0..self.waiting.len()).filter(|&at| self.waiting[at].from == from);
        if let Some(oldest) = theirs.next().filter(|_| theirs.count() + 1 >= MAX_WAITING_PER_SENDER)
        {
            self.waiting.remove(oldest);
        }
        let block = outline.signed_header().header.hash();
        self.waiting.push(Waiting {
            from,
            outline,
            block,
            lacking,
            since_us: now_us,
            fetch_from: None,
        });
    }

    /// Takes out the outlines that lacked only this batch.
    pub(crate) fn on_batch(&mut self, name: &Hash) -> Vec<Waiting> {
        let is_complete = |it: &mut Waiting| it.lacking.remove(name) && it.lacking.is_empty();
        self.waiting.extract_if(.., is_complete).collect()
    }

    pub(crate) fn on_block(&mut self, block: Hash) {
        self.waiting.retain(|waiting| waiting.block != block);
    }

    /// Says whether a request for `block` is held back for now.
    pub(crate) fn holds_back(&mut self, block: Hash, from: NetworkKey, tempo: &Tempo) -> bool {
        let first = self.waiting.iter_mut().find(|waiting| waiting.block == block);
        let first = first.filter(|waiting| waiting.is_fresh(tempo));
        first.map(|waiting| waiting.fetch_from = Some(from)).is_some()
    }

    /// Drops the outlines that have waited too long, and gives the requests that are now to go.
    pub(crate) fn tidy(&mut self, tempo: &Tempo) -> Vec<Effect> {
        let stale = self.waiting.iter_mut().filter(|waiting| !waiting.is_fresh(tempo));
        let fetch =
            |it: &mut Waiting| Some(Effect::Fetch { block: it.block, from: it.fetch_from.take()? });
        let fetches = stale.filter_map(fetch).collect();
        self.waiting.retain(|it| tempo.now.us - it.since_us < EXPIRY_BEATS * tempo.beat_us);
        fetches
    }
}

impl Waiting {
    fn is_fresh(&self, tempo: &Tempo) -> bool {
        tempo.now.us - self.since_us < tempo.beat_us / FETCH_DIVISOR
    }
}
