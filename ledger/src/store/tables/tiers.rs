//! The derived tables at the last committed block: two runs in memory, over the disk.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use fhs_consensus::{ChainState, Epoch, Hash, Height};
use fhs_genesis::Address;

use super::cache::NodeCache;
use super::filter::Filter;
use super::index::{Included, Indexed, taken_key};
use super::layer::{Layer, LongValue, OnDisk, StateVersion, Undo};
use super::postings::Subject;
use super::run::{Run, watermark};
use crate::state::tree::{LongId, Node, Nodes, Path};
use crate::store::disk::{BlockInfo, Change, Db, Family, Part, Roots, decode, heights, meta};
use crate::store::error::{Result, StoreError};
use crate::{DigestMap, Output, Receipt, to_warm};

/// What executing a block gave, as far as the indexes need it.
pub(crate) struct Effects<'a> {
    pub(crate) height: Height,
    pub(crate) system_count: u32,
    pub(crate) hashes: &'a [Hash],
    pub(crate) receipts: &'a [Receipt],
    pub(crate) touched: &'a [(u32, Address)],
    pub(crate) changes: &'a [Change],
    pub(crate) aliases: &'a [(u32, Hash)],
}

/// The second hashes among a block's outputs, each with its transaction's position.
pub(crate) fn aliases(outputs: &[(u32, Output)]) -> Vec<(u32, Hash)> {
    outputs.iter().filter_map(|(position, output)| Some((*position, output.alias?))).collect()
}

pub(crate) struct Tables {
    pub(crate) chain: ChainState,
    pub(crate) roots: Roots,
    /// The run that is growing.
    pub(crate) active: Run,
    /// The run before it, while that goes to disk.
    pub(crate) frozen: Option<Arc<Run>>,
    /// For each block above the height that the last header has executed, oldest first.
    pub(crate) undo: VecDeque<(Height, Undo)>,
    pub(crate) filter: Option<Arc<Filter>>,
    pub(crate) cache: NodeCache,
    cache_bytes: usize,
    pub(crate) db: Arc<Db>,
}

impl Tables {
    /// Catches the tables on disk up with the committed chain.
    pub(crate) fn load(db: &Arc<Db>, first_epoch: &Arc<Epoch>, cache_bytes: usize) -> Result<Self> {
        let missing = || StoreError::Missing { path: db.directory.path().into() };
        let tip = db.get(Family::Meta, meta::TIP)?.ok_or_else(missing)?;
        let roots: Roots = db.require(tip, Part::Roots)?;
        let chain = db.chain_state(first_epoch, &roots.summary)?;
        let written = watermark(db)?;
        let provable = chain.summary().executed.height.max(Height(db.oldest().since(Height(1))));
        let mut tables = Self {
            chain,
            roots,
            active: Run::default(),
            frozen: None,
            undo: VecDeque::new(),
            filter: None,
            cache: NodeCache::default(),
            cache_bytes,
            db: db.clone(),
        };
        tables.fit_cache();
        // Proofs need the tree as it was a few blocks ago, so the replay starts no later than that.
        for height in heights(provable, written).rev() {
            let mut layer = Layer::default();
            layer.revert(&tables, &db.require::<Vec<_>>(height, Part::Changes)?)?;
            tables.absorb(layer);
        }
        for height in heights(provable.min(written), tip) {
            let changes: Vec<Change> = db.require(height, Part::Changes)?;
            let mut layer = Layer::default();
            let undo = layer.apply(&tables, height, &changes)?;
            tables.absorb(layer);
            tables.undo.extend((height > provable).then_some((height, undo)));
            if height > written {
                tables.index(&Effects {
                    height,
                    system_count: db.require::<BlockInfo>(height, Part::Info)?.system_count,
                    hashes: &db.require::<Vec<_>>(height, Part::Hashes)?,
                    receipts: &db.require::<Vec<_>>(height, Part::Receipts)?,
                    touched: &db.require::<Vec<_>>(height, Part::Touched)?,
                    changes: &changes,
                    aliases: &aliases(&db.outputs(height)?),
                })?;
            }
        }
        let (found, expected) = (tables.root()?, tables.roots.tree_root);
        if found != expected {
            return Err(StoreError::corrupt(format!(
                "the state tree at height {tip} has the root {found}, not {expected}; \
                 `fhs db rebuild` computes it again"
            )));
        }
        Ok(tables)
    }

    /// Moves the state on by `layer`.
    pub(crate) fn absorb(&mut self, layer: Layer) {
        self.cache.settle();
        self.active.layer.absorb(layer, |path| self.cache.remove(path));
        self.fit_cache();
    }

    /// The cache gets the memory that the active run's nodes leave.
    fn fit_cache(&mut self) {
        let left_bytes = self.cache_bytes.saturating_sub(self.active.layer.node_bytes);
        self.cache.set_limit(left_bytes);
    }

    /// Adds the next block to the indexes.
    pub(crate) fn index(&mut self, effects: &Effects<'_>) -> Result<()> {
        let (height, taken_key) = (effects.height, taken_key(effects.height));
        let lists_taken = effects.changes.iter().any(|change| change.key == taken_key);
        for ((position, hash), receipt) in (0..).zip(effects.hashes).zip(effects.receipts) {
            self.active.transactions.warm(to_warm(effects.hashes, position as usize));
            if receipt.had_effect() || self.transaction(hash)?.is_none() {
                let is_permanent =
                    lists_taken && receipt.had_effect() && position >= effects.system_count;
                let indexed = Indexed { height, is_permanent, position, receipt: receipt.into() };
                self.active.transactions.insert(*hash, indexed);
            }
        }
        let run = &mut self.active;
        for &(position, alias) in effects.aliases {
            if let Some(receipt) = effects.receipts.get(position as usize).map(Into::into) {
                run.transactions
                    .insert(alias, Indexed { height, is_permanent: false, position, receipt });
            }
        }
        for (position, address) in effects.touched {
            run.postings.push(Subject::account(address), (height, *position));
        }
        for (position, change) in (0..).zip(effects.changes) {
            run.postings.push(Subject::key(&change.key_hash), (height, position));
            run.change_bytes += change.size_bytes();
        }
        run.blocks += 1;
        Ok(())
    }

    /// Starts a new run, and returns the last. The one before must have been retired.
    pub(crate) fn freeze(&mut self) -> Arc<Run> {
        let run = Arc::new(std::mem::take(&mut self.active));
        self.active.transactions = DigestMap::with_capacity(run.transactions.len());
        self.frozen = Some(run.clone());
        run
    }

    /// Lets go of the frozen run, which is on disk and in `filter`.
    pub(crate) fn retire(&mut self, filter: Option<Arc<Filter>>) -> Option<Arc<Run>> {
        self.filter = filter;
        let run = self.frozen.take()?;
        self.fit_cache();
        for (path, node) in run.layer.nodes.iter() {
            if self.active.layer.nodes.get(path).is_none() {
                self.cache.insert(path, node.clone());
            }
        }
        Some(run)
    }

    /// The runs in memory, newest first.
    pub(crate) fn runs(&self) -> impl DoubleEndedIterator<Item = &Run> {
        std::iter::once(&self.active).chain(self.frozen.as_deref())
    }

    /// What the newest run that knows of it has.
    pub(crate) fn in_runs<'a, T>(&'a self, find: impl Fn(&'a Run) -> Option<T>) -> Option<T> {
        find(&self.active).or_else(|| find(self.frozen.as_deref()?))
    }

    /// [`Tables::transaction`] for each, in less time.
    pub(crate) fn transactions(
        &self,
        hashes: &[Hash],
    ) -> impl Iterator<Item = Result<Option<Included>>> {
        hashes.iter().enumerate().map(|(position, hash)| {
            if let next @ [_, ..] = to_warm(hashes, position) {
                self.runs().for_each(|run| run.transactions.warm(next));
                self.filter.iter().for_each(|filter| filter.warm(next));
            }
            self.transaction(hash)
        })
    }

    pub(crate) fn transaction(&self, hash: &Hash) -> Result<Option<Included>> {
        if let Some(indexed) = self.in_runs(|run| run.transactions.get(hash)) {
            return Ok(indexed.included(self.db.oldest()));
        }
        if self.filter.as_ref().is_some_and(|filter| !filter.may_hold(hash)) {
            return Ok(None);
        }
        let indexed =
            OnDisk(&self.db, None).read(Family::Transactions, &hash.0, decode::<Indexed>)?;
        Ok(indexed.and_then(|indexed| indexed.included(self.db.oldest())))
    }
}

impl Nodes for Tables {
    type Error = StoreError;

    fn node(&self, path: Path) -> Result<Cow<'_, Node>> {
        if let Some(node) = self.in_runs(|run| run.layer.nodes.get(path)) {
            return Ok(Cow::Borrowed(node));
        }
        self.cache.get(path, || OnDisk(&self.db, None).node(path).map(Cow::into_owned))
    }
}

impl StateVersion for Tables {
    fn preimage(&self, key_hash: &Hash) -> Result<Option<Bytes>> {
        match self.in_runs(|run| run.layer.preimages.get(key_hash)) {
            Some(key) => Ok(key.clone()),
            None => OnDisk(&self.db, None).preimage(key_hash),
        }
    }

    fn long(&self, id: &LongId) -> Result<Option<LongValue>> {
        match self.in_runs(|run| run.layer.values.get(id)) {
            Some(long) => Ok(Some(long.clone())),
            None => OnDisk(&self.db, None).long(id),
        }
    }
}
