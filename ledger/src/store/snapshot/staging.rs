//! Checks a snapshot's chunks, keeps them on disk, and builds the tables from them.

use std::ops::ControlFlow;
use std::vec;

use borsh::{BorshDeserialize, BorshSerialize};
use fhs_consensus::{Hash, Height, Invalid};

use super::format::{Chunk, Entry, MAX_CHUNK_BYTES, Manifest};
use crate::proof::EpochProof;
use crate::state::Leaf;
use crate::state::tree::{self, Node, Path, Walker};
use crate::store::disk::{Db, END, Family, Part, Roots, decode, meta};
use crate::store::error::{Result, StoreError};
use crate::store::tables::Loader;
use crate::store::voting::Uncommitted;

/// A checked chunk's keys and values.
type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

#[derive(BorshSerialize, BorshDeserialize)]
pub(crate) struct Target {
    pub(crate) manifest: Manifest,
    pub(crate) epochs: Vec<EpochProof>,
}

/// What the staged chunks are of. If the chain has passed that by other means, they are freed.
pub(crate) fn staged_above(db: &Db, tip: Height) -> Result<Option<Manifest>> {
    match db.get(Family::Meta, meta::SNAPSHOT)? {
        Some(Target { manifest, .. }) if manifest.height() > tip => Ok(Some(manifest)),
        Some(_) => discard_staged(db).map(|()| None),
        None => Ok(None),
    }
}

/// Builds the derived tables from the saved chunks, if a finished download has asked for that.
pub(crate) fn finish_installing(db: &Db) -> Result<()> {
    if db.get::<()>(Family::Meta, meta::SNAPSHOT_INSTALLING)?.is_none() {
        return Ok(());
    }
    let Target { manifest, epochs } = db
        .get(Family::Meta, meta::SNAPSHOT)?
        .ok_or_else(|| StoreError::corrupt("the snapshot's manifest is missing"))?;
    let (height, chain) = (manifest.height(), manifest.chain);
    let derived = || Family::ALL.into_iter().filter(|family| family.is_derived());
    let mut batch = db.batch();
    derived().for_each(|family| batch.delete_below(family, &END));
    batch.write()?;
    db.flush()?;
    derived().for_each(|family| db.compact(family, &END));

    let mut loader = Loader::new(db, height);
    db.for_each(Family::Staging, &[], |_, pairs| {
        decode::<Pairs>(pairs)?.into_iter().try_for_each(|(key, value)| loader.add(key, value))
    })?;
    if loader.finish()? != chain.tree_root {
        return Err(StoreError::corrupt("the saved snapshot does not give its root"));
    }

    let (mut batch, end) = (db.batch(), (height + 1).0.to_be_bytes());
    batch.delete_below(Family::Chain, &end);
    batch.delete_below(Family::Hashes, &END);
    let mut tree = Uncommitted::load(db, height)?;
    tree.settle(&mut batch, [], height);
    tree.keys().for_each(|(height, hash)| batch.put(Family::Hashes, &hash.0, height));
    let vouching = chain.finality.headers.first().ok_or(Invalid::NotFinal)?;
    let roots = Roots::given(chain.summary, chain.tree_root, vouching.executed.receipts_root);
    batch.put_part(height, Part::Roots, &roots);
    batch.put_part(height, Part::Proof, &manifest.finality);
    epochs
        .iter()
        .for_each(|proof| batch.put(Family::Meta, &meta::epoch(proof.config.number), proof));
    batch.put(Family::Meta, meta::TIP, &height);
    batch.put(Family::Meta, meta::OLDEST, &(height + 1));
    batch.delete(Family::Meta, meta::SNAPSHOT_INSTALLING);
    db.set_oldest(height + 1);
    batch.write()?;
    discard_staged(db)?;
    db.compact(Family::Chain, &end);
    Ok(())
}

pub(crate) fn discard_staged(db: &Db) -> Result<()> {
    let mut batch = db.batch();
    batch.delete(Family::Meta, meta::SNAPSHOT);
    batch.delete(Family::Meta, meta::SNAPSHOT_NEXT);
    batch.delete_below(Family::Staging, &END);
    batch.write()?;
    db.flush()?;
    db.compact(Family::Staging, &END);
    Ok(())
}

/// Returns the chunk's keys and values, and where the next chunk starts.
pub(crate) fn check_chunk(bytes: &[u8], root: &Hash, from: &Hash) -> Result<(Pairs, Option<Hash>)> {
    if bytes.len() > MAX_CHUNK_BYTES {
        return Err(StoreError::bad_snapshot("a chunk is too large"));
    }
    let Chunk { nodes, entries } = borsh::from_slice(bytes).map_err(StoreError::bad_snapshot)?;
    let (nodes, entries) = (nodes.into_iter(), entries.into_iter());
    let mut checker = Checker { nodes, entries, pairs: Vec::new() };
    let next = tree::walk(&mut checker, root, from)?;
    if checker.nodes.len() + checker.entries.len() > 0 {
        return Err(StoreError::bad_snapshot("a chunk has parts left over"));
    }
    if next.is_some() && checker.pairs.is_empty() {
        return Err(StoreError::bad_snapshot("a chunk is empty"));
    }
    Ok((checker.pairs, next))
}

struct Checker {
    nodes: vec::IntoIter<Vec<u8>>,
    entries: vec::IntoIter<Entry>,
    pairs: Pairs,
}

impl Walker for Checker {
    type Error = StoreError;

    fn node(&mut self, _: Path, expected: &Hash) -> Result<Option<Node>> {
        let Some(bytes) = self.nodes.next() else {
            return Ok(None);
        };
        let node = Node::parse(&bytes).filter(|node| node.hash() == *expected);
        node.map(Some).ok_or_else(|| StoreError::bad_snapshot("a node is not in the proved tree"))
    }

    fn leaf(&mut self, leaf: &Leaf) -> Result<ControlFlow<()>> {
        let Some(entry) = self.entries.next() else {
            return Ok(ControlFlow::Break(()));
        };
        let value = match leaf.value() {
            Ok(value) => [value, &entry.long_value].concat(),
            Err(_) => entry.long_value,
        };
        if Leaf::new(&Hash::of(&entry.key), &value) != *leaf {
            return Err(StoreError::bad_snapshot("an entry is not its leaf's"));
        }
        self.pairs.push((entry.key, value));
        Ok(ControlFlow::Continue(()))
    }
}
