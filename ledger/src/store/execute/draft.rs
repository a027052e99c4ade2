//! A commit's work, from execution until readers can see it.

use std::sync::Arc;

use fhs_consensus::{
    Block, ChainState, Committed, ExecutionResult, FinalityProof, Hash, Height, Invalid,
    Transaction, encode,
};
use fhs_genesis::Address;
use parking_lot::RwLock;

use super::working::WorkingState;
use crate::proof::EpochProof;
use crate::roots::BlockReceipts;
use crate::state::tree;
use crate::store::disk::{BlockInfo, Change, Family, Part, Roots, meta};
use crate::store::error::{Result, StoreError};
use crate::store::handle::Store;
use crate::store::tables::{
    Effects, Included, Layer, Overlay, StateVersion, Tables, Taken, Undo, aliases, taken_key,
};
use crate::{Application, Context, Details, DigestMap, Output, Receipt, Rejection};

/// A commit may hold hundreds of blocks, and tiny transactions can have large outputs. So a block's
/// go to disk at once if they pass this size. Nobody reads them before the rest is there.
const HELD_OUTPUT_BYTES: usize = 256 << 10;

/// A committed block with the outcome of executing it.
#[derive(Debug)]
#[non_exhaustive]
pub struct Executed {
    /// The block.
    pub block: Arc<Block>,
    /// The chain after it.
    pub state: ChainState,
    /// Its roots.
    pub result: ExecutionResult,
    /// A receipt for each transaction, system transactions first.
    pub receipts: Vec<Receipt>,
    /// The accounts whose history shows it, each with the transaction's position, in that order.
    pub touched: Vec<(u32, Address)>,
    /// The work that its transactions took, in the application's unit.
    pub work: u64,
}

/// Given what the index has for a transaction.
pub(crate) fn is_taken(earlier: Option<Included>) -> bool {
    earlier.is_some_and(|included| included.receipt.had_effect())
}

/// For each application transaction in turn, why it is not authentic.
type Verdicts<'a> = &'a mut dyn Iterator<Item = Option<Box<Rejection>>>;

struct Drafted {
    executed: Arc<Executed>,
    roots: Roots,
    hashes: Vec<Hash>,
    aliases: Vec<(u32, Hash)>,
    /// Encoded, unless they have been written.
    outputs: Option<Vec<u8>>,
    changes: Vec<Change>,
}

/// What the transactions of one block gave.
struct Results {
    receipts: Vec<Receipt>,
    touched: Vec<(u32, Address)>,
    outputs: Vec<(u32, Output)>,
    work: u64,
    changes: Vec<Change>,
}

pub(crate) struct Draft {
    blocks: Vec<Drafted>,
    chain: ChainState,
    roots: Roots,
    layer: Layer,
    /// What these blocks have taken, for an application that takes nothing twice.
    taken: DigestMap<()>,
    /// The height that proofs will be made at once this commit is done.
    provable: Height,
    undo: Vec<(Height, Undo)>,
}

impl Draft {
    pub(crate) fn new(tables: &Tables, provable: Height) -> Self {
        Self {
            blocks: Vec::new(),
            chain: tables.chain.clone(),
            roots: tables.roots.clone(),
            layer: Layer::default(),
            taken: DigestMap::default(),
            provable,
            undo: Vec::new(),
        }
    }

    /// Executes the next block.
    pub(crate) fn execute(
        &mut self,
        tables: &Tables,
        application: &dyn Application,
        Committed { block, state }: &Committed,
        verdicts: Verdicts<'_>,
    ) -> Result<()> {
        let height = block.height();
        if block.parent() != self.chain.summary().block || state.summary().block != block.hash() {
            return Err(Invalid::Unlinked { height }.into());
        }
        self.check_result(tables, block.header().executed)?;
        let hashes = Vec::from_iter(block.body().all().map(Transaction::hash));
        let Results { receipts, touched, outputs, work, changes } =
            self.run(tables, application, (block, &hashes), verdicts)?;
        let undo = self.layer.apply(tables, height, &changes)?;
        self.undo.extend((height > self.provable).then_some((height, undo)));

        let tree_root = Overlay(&self.layer, tables).root()?;
        let link = BlockReceipts::with_outputs(block, &receipts, &outputs);
        let mut encoded = Some(encode(&outputs));
        if let Some(large) = encoded.take_if(|bytes| bytes.len() > HELD_OUTPUT_BYTES) {
            let mut batch = tables.db.batch();
            batch.put_bytes(Family::Chain, &Part::Outputs.key(height), &large);
            batch.write()?;
        }
        self.roots = self.roots.next(state.summary().clone(), tree_root, link);
        self.chain = state.clone();
        let (state, result) = (state.clone(), self.roots.result);
        self.blocks.push(Drafted {
            hashes,
            aliases: aliases(&outputs),
            outputs: encoded,
            executed: Arc::new(Executed {
                block: block.clone(),
                state,
                result,
                receipts,
                touched,
                work,
            }),
            roots: self.roots.clone(),
            changes,
        });
        Ok(())
    }

    /// A committed header is certified, so if its result is not ours, we are the ones astray.
    fn check_result(&self, tables: &Tables, certified: ExecutionResult) -> Result<()> {
        let mut drafted = self.blocks.iter().rev().map(|drafted| drafted.roots.result);
        let ours = match drafted.find(|result| result.height == certified.height) {
            Some(result) => Some(result),
            // There is none below a snapshot.
            None => tables.db.part(certified.height, Part::Roots)?.map(|o: Roots| o.result),
        };
        match ours.filter(|ours| *ours != certified) {
            Some(ours) => {
                Err(StoreError::Diverged { ours: ours.into(), certified: certified.into() })
            }
            None => Ok(()),
        }
    }

    fn run(
        &mut self,
        tables: &Tables,
        application: &dyn Application,
        (block, hashes): (&Block, &[Hash]),
        verdicts: Verdicts<'_>,
    ) -> Result<Results> {
        let (body, context) = (block.body(), Context::of_block(&self.chain, block.header()));
        let source = Overlay(&self.layer, tables);
        let mut working = WorkingState::foreseeing(&source, |note| {
            body.transactions.iter().for_each(|it| application.foresee(it, note));
        })?;
        let mut receipts = vec![Receipt::SUCCESS; body.system.len()];
        receipts.reserve_exact(body.transactions.len());
        let (mut touched, mut outputs, mut taken) = (Vec::new(), Vec::new(), Vec::new());
        let at_most_once = application.at_most_once();
        let mut earlier =
            tables.transactions(if at_most_once { &hashes[body.system.len()..] } else { &[] });

        let mut execution = application.begin_block(&context, &mut working);
        let (mut details, mut work) = (Details::default(), 0u64);
        for (transaction, verdict) in body.transactions.iter().zip(verdicts) {
            let (hash, position) = (transaction.hash(), receipts.len() as u32);
            let earlier = earlier.next().transpose()?.flatten();
            let receipt = if let Some(reason) = verdict {
                Receipt::from(*reason)
            } else if at_most_once && (self.taken.holds(&hash) || is_taken(earlier)) {
                Receipt::from(Rejection::Duplicate)
            } else {
                execution.execute(transaction, &mut details)
            };
            touched.extend(details.touched.drain(..).map(|address| (position, address)));
            work = work.saturating_add(std::mem::take(&mut details.work));
            let output = details.output.take().filter(|_| receipt.had_effect());
            outputs.extend(output.map(|output| (position, output)));
            if at_most_once && receipt.had_effect() {
                self.taken.insert(hash, ());
                taken.push(Taken { hash, position, receipt: (&receipt).into() });
            }
            receipts.push(receipt);
        }
        drop(execution);
        if !taken.is_empty() {
            working.put_reserved(&taken_key(block.height()), encode(&taken));
        }
        Ok(Results { receipts, touched, outputs, work, changes: working.into_changes()? })
    }

    /// Saves the blocks' records in one write. `proof` is of the last.
    pub(crate) fn write(&self, store: &Store, proof: &FinalityProof) -> Result<()> {
        let bytes = |Drafted { hashes, changes, .. }: &Drafted| {
            128 * hashes.len() + changes.iter().map(|it| 16 + it.size_bytes()).sum::<usize>()
        };
        let mut batch = store.db.batch_for(self.blocks.iter().map(bytes).sum());
        for Drafted { executed, roots, hashes, outputs, changes, .. } in &self.blocks {
            let height = executed.block.height();
            batch.put_part(height, Part::Info, &BlockInfo::of(&executed.block));
            batch.put_part(height, Part::Roots, roots);
            batch.put_part(height, Part::Hashes, hashes);
            batch.put_part(height, Part::Receipts, &executed.receipts);
            batch.put_part(height, Part::Touched, &executed.touched);
            batch.put_part(height, Part::Changes, changes);
            if let Some(outputs) = outputs {
                batch.put_bytes(Family::Chain, &Part::Outputs.key(height), outputs);
            }
            let replaced = changes.iter().filter_map(|change| change.old_leaf()?.value().err());
            batch.put_part(height, Part::Replaced, &Vec::from_iter(replaced));
        }
        let (tip, epoch) = (self.chain.height(), self.chain.epoch());
        batch.put_part(tip, Part::Proof, proof);
        batch.put(Family::Meta, meta::TIP, &tip);
        let ends_epoch = epoch.anchor().height == tip;
        if ends_epoch {
            let began = EpochProof { config: epoch.config().clone(), finality: proof.clone() };
            batch.put(Family::Meta, &meta::epoch(epoch.number()), &began);
        }

        let mut tree = store.voting.uncommitted.lock();
        tree.settle(&mut batch, self.blocks.iter().map(|drafted| &*drafted.executed.block), tip);
        if ends_epoch { batch.write_synced() } else { batch.write() }
    }

    /// Shows the blocks to readers.
    pub(crate) fn publish(self, tables: &RwLock<Tables>) -> Result<Vec<Arc<Executed>>> {
        let mut tables = tables.write();
        tables.absorb(self.layer);
        for Drafted { executed, hashes, aliases, changes, .. } in &self.blocks {
            tables.index(&Effects {
                height: executed.block.height(),
                system_count: executed.block.body().system.len() as u32,
                hashes,
                receipts: &executed.receipts,
                touched: &executed.touched,
                changes,
                aliases,
            })?;
        }
        (tables.chain, tables.roots) = (self.chain, self.roots);
        let stale_count = tables.undo.partition_point(|(height, _)| *height <= self.provable);
        let stale = Vec::from_iter(tables.undo.drain(..stale_count));
        tables.undo.extend(self.undo);
        // Readers need not wait while the old nodes are freed.
        drop(tables);
        tree::release(stale.into_iter().flat_map(|(_, undo)| undo).map(|(_, node)| node).collect());
        Ok(self.blocks.into_iter().map(|drafted| drafted.executed).collect())
    }
}
