//! All that a stretch of blocks did to the derived tables, and how it goes to disk.
//!
//! Writing each commit's rows straight to RocksDB would cost the store several times as much.

use fhs_consensus::{Hash, Height, encode};

use super::filter::Filter;
use super::index::Indexed;
use super::layer::Layer;
use super::postings::Postings;
use crate::digest_map::{DigestMap, in_order};
use crate::store::disk::{Db, END, Family};
use crate::store::error::{Result, StoreError};
use crate::store::options::Options;

/// Among the nodes, after them all: the height that the derived tables on disk have reached.
const WATERMARK: &[u8] = END.split_at(17).0;

#[derive(Default)]
pub(crate) struct Run {
    pub(crate) layer: Layer,
    pub(crate) transactions: DigestMap<Indexed>,
    pub(crate) postings: Postings,
    pub(crate) blocks: u64,
    pub(crate) change_bytes: usize,
}

impl Run {
    /// How many times over it has reached the size at which it should go to disk.
    pub(crate) fn fullness(&self, options: &Options) -> f64 {
        let shares = [
            self.transactions.len() as f64 / options.run_transactions as f64,
            self.blocks as f64 / options.run_blocks as f64,
            self.change_bytes as f64 / options.run_change_bytes as f64,
            self.postings.size_bytes() as f64 / options.run_change_bytes as f64,
            self.layer.node_bytes as f64 / (options.cache_bytes as f64 * 0.875),
        ];
        shares.into_iter().fold(0.0, f64::max)
    }

    /// Writes the run, which ends at `last`.
    ///
    /// The tree goes last, in one file with the watermark. A crash may leave the other tables ahead
    /// of it, which does no harm: replaying a block gives them the same rows again.
    pub(crate) fn write(&self, db: &Db, last: Height, filter: Option<&Filter>) -> Result<()> {
        self.write_all_but_tree(db, last, filter)?;
        let mut nodes = Vec::from_iter(self.layer.nodes.iter());
        nodes.sort_unstable_by_key(|(path, _)| *path);
        let watermark = encode(&last);
        let rows = nodes.into_iter().map(|(path, node)| {
            (path.to_bytes().to_vec(), (!node.is_empty()).then(|| node.bytes()))
        });
        db.ingest(Family::Nodes, rows.chain([(WATERMARK.to_vec(), Some(&watermark[..]))]))
    }

    pub(crate) fn write_all_but_tree(
        &self,
        db: &Db,
        last: Height,
        filter: Option<&Filter>,
    ) -> Result<()> {
        let transactions = sorted(self.transactions.iter().cloned()).inspect(|(hash, _)| {
            if let Some(filter) = filter {
                filter.insert(hash);
            }
        });
        db.ingest(Family::Transactions, transactions.map(|(hash, at)| (hash.0, Some(small(&at)))))?;
        self.postings.write(db, last)?;
        let Layer { preimages, values, .. } = &self.layer;
        let preimages = sorted(preimages.iter().map(|(hash, key)| (*hash, key.as_deref())));
        db.ingest(Family::Preimages, preimages.map(|(hash, key)| (hash.0, key)))?;
        db.ingest(Family::Values, values.iter().map(|(id, long)| (id, Some(encode(long)))))?;
        let keys = self.layer.keys.iter();
        db.ingest(Family::Keys, keys.map(|(key, came)| (listed_key(key), came.then_some([]))))
    }
}

pub(crate) fn watermark(db: &Db) -> Result<Height> {
    db.get(Family::Nodes, WATERMARK)?.ok_or_else(|| {
        StoreError::corrupt("the state tree is missing; `fhs db rebuild` computes it again")
    })
}

/// A state key as [`Family::Keys`] holds it.
pub(crate) fn listed_key(key: &[u8]) -> Vec<u8> {
    [&[0], key].concat()
}

/// [`encode`] without the kilobyte that it sets aside.
fn small(indexed: &Indexed) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(32);
    borsh::to_writer(&mut bytes, indexed).expect("encoding into memory cannot fail");
    bytes
}

fn sorted<V>(rows: impl Iterator<Item = (Hash, V)>) -> impl Iterator<Item = (Hash, V)> {
    let mut rows = Vec::from_iter(rows);
    rows.sort_unstable_by(|(a, _), (b, _)| in_order(a, b));
    rows.into_iter()
}
