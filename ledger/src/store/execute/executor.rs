//! Takes a commit through its steps: signatures, execution, the write, and upkeep.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fhs_consensus::{Commit, Committed, Hash, Transaction};
use rayon::prelude::*;

use super::draft::{Draft, Executed, is_taken};
use super::working::WorkingState;
use crate::store::error::Result;
use crate::store::handle::Store;
use crate::{Application, Context, Receipt, Rejection};

/// Signatures are cheapest in batches of about this many, which also shares them out well.
const AUTHENTICATION_BATCH: usize = 512;

/// What [`Executor::commit`] did.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct CommitReport {
    /// The blocks that were new, oldest first.
    pub blocks: Vec<Arc<Executed>>,
    /// How long it took to check signatures, execute and hash.
    pub execute_time: Duration,
    /// How long it took to write and index.
    pub write_time: Duration,
}

/// Runs an application on a store.
#[derive(Clone)]
pub struct Executor {
    pub(crate) store: Arc<Store>,
    application: Arc<dyn Application>,
}

impl Executor {
    /// `application` must be the one that the store's genesis names.
    pub fn new(store: Arc<Store>, application: Arc<dyn Application>) -> Self {
        Self { store, application }
    }

    /// Executes the blocks that the store lacks, and saves them all or none.
    ///
    /// `are_verified` says of each transaction whether this node has already checked its signature.
    /// The write is synced only if it ends an epoch. After an error the node must stop.
    pub fn commit(
        &self,
        commit: &Commit,
        are_verified: impl FnOnce(&[Hash]) -> Vec<bool>,
    ) -> Result<CommitReport> {
        let store = &*self.store;
        let mut upkeep = store.upkeep.lock();
        let started = Instant::now();
        let tip = store.height();
        let blocks = &commit.blocks[commit.blocks.partition_point(|c| c.block.height() <= tip)..];
        let Some(last) = blocks.last() else {
            return Ok(CommitReport::default());
        };

        let mut verdicts = self.authenticate(blocks, are_verified).into_iter();
        let tables = store.tables.read();
        let mut draft = Draft::new(&tables, last.block.header().executed.height);
        for committed in blocks {
            draft.execute(&tables, &*self.application, committed, &mut verdicts)?;
        }
        drop(tables);
        let execute_time = started.elapsed();

        upkeep.check(&store.tables)?;
        draft.write(store, &commit.proof)?;
        let blocks = draft.publish(&store.tables)?;
        upkeep.advance(&store.tables, &store.options, store.pins.lowest())?;
        Ok(CommitReport { blocks, execute_time, write_time: started.elapsed() - execute_time })
    }

    /// For each application transaction in `blocks`, why it is not authentic.
    fn authenticate(
        &self,
        blocks: &[Committed],
        are_verified: impl FnOnce(&[Hash]) -> Vec<bool>,
    ) -> Vec<Option<Box<Rejection>>> {
        let all = blocks.iter().flat_map(|committed| &committed.block.body().transactions);
        let hashes = Vec::from_iter(all.clone().map(Transaction::hash));
        let (mut verdicts, verified) = (vec![None; hashes.len()], are_verified(&hashes));
        let (indices, unverified): (Vec<usize>, Vec<&Transaction>) =
            all.enumerate().filter(|(index, _)| !verified[*index]).unzip();
        let genesis_hash = self.store.genesis_hash();
        let check = |batch: &[&Transaction]| self.application.authenticate(&genesis_hash, batch);
        let checked: Vec<_> = match unverified.len() {
            0 => Vec::new(),
            1..=AUTHENTICATION_BATCH => vec![check(&unverified)],
            _ => unverified.par_chunks(AUTHENTICATION_BATCH).map(check).collect(),
        };
        assert_eq!(
            checked.iter().map(Vec::len).sum::<usize>(),
            indices.len(),
            "a verdict for each"
        );
        for (index, verdict) in indices.into_iter().zip(checked.into_iter().flatten()) {
            verdicts[index] = verdict.err().map(Box::new);
        }
        verdicts
    }

    /// The receipt that an application transaction would get in a block made at `now_us` on the
    /// latest state. Nothing is saved.
    pub fn dry_run(&self, transaction: &Transaction, now_us: u64) -> Result<Receipt> {
        let application = &self.application;
        let context = Context::after(&self.store.chain(), now_us);
        let checked = application.screen(&context, transaction).and_then(|_| {
            application.authenticate(&context.genesis_hash, &[transaction]).into_iter().collect()
        });
        if let Err::<(), _>(reason) = checked {
            return Ok(reason.into());
        }
        let tables = self.store.tables.read();
        if application.at_most_once() && is_taken(tables.transaction(&transaction.hash())?) {
            return Ok(Rejection::Duplicate.into());
        }
        let mut working = WorkingState::new(&*tables);
        let receipt = application.execute(&context, &mut working, transaction, &mut Vec::new());
        working.into_changes().map(|_| receipt)
    }
}
