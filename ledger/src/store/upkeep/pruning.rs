//! Removes old blocks, and all that was kept for them.

use std::sync::atomic::Ordering::Relaxed;

use fhs_consensus::{ChainState, Height};

use crate::state::tree::LongId;
use crate::store::disk::{BlockInfo, Db, END, Family, Part, meta};
use crate::store::error::Result;
use crate::store::options::Options;
use crate::store::tables::{OnDisk, StateVersion};

/// These bound one job, when pruning is first turned on for a long chain.
const MAX_PRUNED_BLOCKS: u64 = 65_536;
const MAX_PRUNING_WRITE_BYTES: usize = 16 << 20;

/// Rewriting more than this in a job could keep commits waiting.
const MAX_COMPACTED_BYTES: u64 = 1 << 30;

/// The lowest height that must be kept: for the operator, for proofs, and for a peer that will go
/// on from the snapshot at `pinned`.
pub(crate) fn floor(chain: &ChainState, options: &Options, pinned: Option<Height>) -> Height {
    let Some(keep_blocks) = options.keep_blocks else {
        return Height(0);
    };
    let wanted = Height((chain.height() + 1).0.saturating_sub(keep_blocks));
    pinned.into_iter().fold(wanted.min(chain.summary().executed.height), Height::min)
}

/// Removes the blocks below `floor`, and the values that they replaced. Compactions drop their index
/// entries from then on.
pub(crate) fn prune(db: &Db, floor: Height) -> Result<()> {
    let oldest = db.oldest();
    let mut floor = floor.min(oldest + MAX_PRUNED_BLOCKS);
    if floor <= oldest {
        return Ok(());
    }
    let mut batch = db.batch();
    for height in (oldest.0..floor.0).map(Height) {
        if batch.size_bytes() > MAX_PRUNING_WRITE_BYTES {
            floor = height;
            break;
        }
        if let Some(BlockInfo { hash, .. }) = db.part(height, Part::Info)? {
            batch.delete(Family::Hashes, &hash.0);
        }
        for id in db.part::<Vec<LongId>>(height, Part::Replaced)?.unwrap_or_default() {
            if let Some(long) = OnDisk(db, None).long(&id)?.filter(|long| long.written < height) {
                batch.delete(Family::Values, &id);
                db.dead_value_bytes.fetch_add(long.value.len() as u64, Relaxed);
            }
        }
    }
    batch.put(Family::Meta, meta::OLDEST, &floor);
    batch.write_synced()?;
    // In this order, a reader that misses a record always finds that it was pruned.
    db.set_oldest(floor);
    let (mut batch, end) = (db.batch(), floor.0.to_be_bytes());
    batch.delete_below(Family::Chain, &end);
    batch.write()?;
    db.flush()?;
    db.compact(Family::Chain, &end);
    // RocksDB merges these files as new ones pile up, and takes no account of deletions.
    let value_bytes = db.number(Family::Values, "rocksdb.live-sst-files-size");
    if 2 * db.dead_value_bytes.load(Relaxed) > value_bytes && value_bytes <= MAX_COMPACTED_BYTES {
        db.dead_value_bytes.store(0, Relaxed);
        db.compact(Family::Values, &END);
    }
    tracing::debug!(oldest = floor.0, "pruned");
    Ok(())
}
