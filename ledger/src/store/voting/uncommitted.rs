//! The blocks that are saved but not committed.

use std::collections::BTreeMap;

use fhs_consensus::{Block, Hash, Height, SignedHeader};

use crate::store::disk::{Batch, Db, Family, body_key, decode, meta};
use crate::store::error::Result;

/// The blocks that are saved but not committed. Its lock is held across each write that changes it.
pub(crate) struct Uncommitted {
    headers: BTreeMap<(Height, Hash), SignedHeader>,
    /// The committed blocks up to here have their bodies saved, and no rivals.
    settled: Height,
}

impl Uncommitted {
    pub(crate) fn load(db: &Db, settled: Height) -> Result<Self> {
        let mut headers = BTreeMap::new();
        db.for_each(Family::Meta, meta::UNCOMMITTED, |_, value| {
            let signed: SignedHeader = decode(value)?;
            headers.insert((signed.header.height, signed.header.hash()), signed);
            Ok(())
        })?;
        Ok(Self { headers, settled })
    }

    /// For a rebuild, which commits blocks that are there already.
    pub(crate) fn holds_bodies_through(&mut self, height: Height) {
        self.settled = height;
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &(Height, Hash)> {
        self.headers.keys()
    }

    pub(crate) fn headers(&self) -> Vec<SignedHeader> {
        self.headers.values().cloned().collect()
    }

    /// Keeps the bodies of `committed`, and drops every other block up to `tip`.
    pub(crate) fn settle<'a>(
        &mut self,
        batch: &mut Batch<'_>,
        committed: impl IntoIterator<Item = &'a Block>,
        tip: Height,
    ) {
        for block in committed {
            let (height, hash) = (block.height(), block.hash());
            if self.headers.remove(&(height, hash)).is_some() {
                batch.delete(Family::Meta, &meta::uncommitted(height, &hash));
            } else if height > self.settled {
                batch.put_body(block);
            }
        }
        let above = self.headers.split_off(&(tip + 1, Hash::default()));
        for (height, hash) in std::mem::replace(&mut self.headers, above).into_keys() {
            batch.delete(Family::Meta, &meta::uncommitted(height, &hash));
            batch.delete(Family::Chain, &body_key(height, &hash));
            batch.delete(Family::Hashes, &hash.0);
        }
        self.settled = self.settled.max(tip);
    }

    pub(crate) fn add(&mut self, batch: &mut Batch<'_>, block: &Block) {
        let (height, hash, signed) = (block.height(), block.hash(), block.signed_header());
        if height > self.settled && self.headers.insert((height, hash), signed.clone()).is_none() {
            batch.put_body(block);
            batch.put(Family::Meta, &meta::uncommitted(height, &hash), signed);
        }
    }
}
