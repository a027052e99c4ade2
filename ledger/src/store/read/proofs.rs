//! Reads epochs, and builds proofs.

use std::borrow::Cow;
use std::sync::Arc;

use fhs_consensus::{Epoch, EpochConfig, FinalityProof, Hash, Height, merkle};

use crate::proof::{ChainProof, EpochProof, OutputProof, StateProof, TransactionProof};
use crate::roots::leaves;
use crate::state::tree::{self, Node, Nodes, Path};
use crate::store::disk::{BlockInfo, Part, Roots, heights};
use crate::store::error::{Result, StoreError};
use crate::store::handle::Store;
use crate::store::tables::{StateVersion, Tables};
use crate::{Output, Receipt};

type ProvedOutput = Option<(Output, merkle::Path)>;

/// The tree at the height that the last committed header has executed.
struct Provable<'a>(&'a Tables);

impl Nodes for Provable<'_> {
    type Error = StoreError;

    fn node(&self, path: Path) -> Result<Cow<'_, Node>> {
        let mut replaced = self.0.undo.iter().flat_map(|(_, undo)| undo);
        match replaced.find(|(other, _)| *other == path) {
            Some((_, node)) => Ok(Cow::Borrowed(node)),
            None => self.0.node(path),
        }
    }
}

impl Store {
    /// An epoch's validators and parameters.
    pub fn epoch_config(&self, number: u64) -> Result<Option<EpochConfig>> {
        if number == 0 {
            return Ok(Some(self.first_epoch.config().clone()));
        }
        Ok(self.db.epoch_proof(number)?.map(|proof| proof.config))
    }

    /// An epoch, ready to check signatures. For any but the first and the last two, this checks
    /// each of its keys again.
    pub fn epoch(&self, number: u64) -> Result<Option<Arc<Epoch>>> {
        let chain = self.chain();
        let mut at_hand = chain.previous_epoch().into_iter().chain([chain.epoch()]);
        match at_hand.find(|epoch| epoch.number() == number) {
            Some(epoch) => Ok(Some(epoch.clone())),
            None => self.db.epoch(&self.first_epoch, number),
        }
    }

    /// The proofs of up to `limit` consecutive epochs, from the number `from` on. Epoch 0 has none,
    /// and a node that joined at a checkpoint may lack the early ones.
    pub fn epoch_proofs(&self, from: u64, limit: usize) -> Result<Vec<EpochProof>> {
        let numbers = (from.max(1)..=u64::MAX).take(limit);
        numbers.map_while(|number| self.db.epoch_proof(number).transpose()).collect()
    }

    /// Proof that the block at `height` is final.
    pub fn finality_proof(&self, height: Height) -> Result<Option<FinalityProof>> {
        let is_block = (Height(1)..=self.height()).contains(&height);
        is_block.then(|| self.db.finality(height)).transpose()
    }

    /// Proof of a transaction's place and receipt. `None` if it is unknown, or if no committed
    /// header has executed its block yet.
    pub fn transaction_proof(&self, hash: &Hash) -> Result<Option<TransactionProof>> {
        Ok(self.receipt_proof(hash)?.map(|(proof, _)| proof))
    }

    /// The same with the transaction's output. `None` also if it has none.
    pub fn output_proof(&self, hash: &Hash) -> Result<Option<OutputProof>> {
        Ok(self.receipt_proof(hash)?.and_then(|(transaction, output)| {
            output.map(|(output, path)| OutputProof { transaction, output, path })
        }))
    }

    fn receipt_proof(&self, hash: &Hash) -> Result<Option<(TransactionProof, ProvedOutput)>> {
        let Some(included) = self.transaction(hash)? else {
            return Ok(None);
        };
        let (height, db) = (included.height, &self.db);
        db.check_kept(height)?;
        let link = |height| {
            let roots: Roots = db.require(height, Part::Roots)?;
            roots.receipts.ok_or_else(|| db.missing(height, Part::Receipts))
        };
        for vouching in heights(height, self.height()) {
            let executed = db.header(vouching)?.executed.height;
            if executed < height {
                continue;
            }
            let block = db.block(height, &db.require::<BlockInfo>(height, Part::Info)?.hash)?;
            let later = heights(height, executed).map(|height| link(height).map(|link| link.1));
            let receipts: Vec<Receipt> = db.require(height, Part::Receipts)?;
            let (position, outputs) = (included.position, db.outputs(height)?);
            let leaves = Vec::from_iter(leaves(&block, &receipts, &outputs));
            let transaction = block.body().all().nth(position as usize);
            let Some((transaction, path)) = transaction.zip(merkle::Path::new(&leaves, position))
            else {
                return Ok(None);
            };
            let proof = TransactionProof {
                transaction: transaction.hash(),
                receipt: included.receipt,
                path,
                block: block.hash(),
                previous_root: link(height)?.0,
                later: later.collect::<Result<_>>()?,
                finality: db.finality(vouching)?,
            };
            let output = (receipts.len() as u32..).zip(outputs).find(|(_, it)| it.0 == position);
            let with_path = |(leaf, (_, output))| Some((output, merkle::Path::new(&leaves, leaf)?));
            return Ok(Some((proof, output.and_then(with_path))));
        }
        Ok(None)
    }

    /// Proof of a key's value or absence, at the height that the last committed header has
    /// executed. `None` while there is no such header, or we lack that height.
    pub fn state_proof(&self, key: &[u8]) -> Result<Option<StateProof>> {
        let tables = self.tables.read();
        let Some(ChainProof { summary, finality, .. }) = self.db.chain_proof(&tables.chain)? else {
            return Ok(None);
        };
        let (path, leaf) = tree::prove(&Provable(&tables), &Hash::of(key))?;
        let value = leaf.map(|leaf| tables.value_of(&leaf)).transpose()?;
        Ok(Some(StateProof {
            key: key.to_vec(),
            value,
            path,
            summary_hash: summary.hash(),
            finality,
        }))
    }

    /// Proof of the epoch and blacklist, at the same height as [`Store::state_proof`].
    pub fn chain_proof(&self) -> Result<Option<ChainProof>> {
        self.db.chain_proof(&self.tables.read().chain)
    }
}
