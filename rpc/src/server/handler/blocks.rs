//! Blocks and receipts, from the store or from memory, in their JSON form.

use fhs_consensus::{self as consensus, Hash, Header, Height, Signers, Transition, Validator};
use fhs_ledger::store::Executed as ExecutedBlock;
use fhs_ledger::{Receipt, Store};

use super::chain::missing_epoch;
use super::history::{self, Contents};
use super::paging::{ITEM_BYTES, Paging};
use crate::server::backend::Backend;
use crate::server::caller::Result;
use crate::server::node::Tree;
use crate::server::params::invalid;
use crate::server::reader::pruned;
use crate::types::{
    AggQc, Base64, Block, BlockId, BlockTree, Detail, Executed, Page, Qc, Time, TransactionStatus,
};

/// The height that `id` names. It may lie above the chain, or be pruned.
pub(super) fn height_of(store: &Store, id: BlockId) -> Result<Option<Height>> {
    Ok(match id {
        BlockId::Height(height) => Some(Height(height)),
        BlockId::Hash(hash) => store.height_of(&hash)?,
        BlockId::Latest => Some(store.height()),
    })
}

/// For a part of a committed block that has gone since the block was found.
pub(super) fn kept<T>(store: &Store, height: Height, part: Option<T>) -> Result<T> {
    part.ok_or_else(|| pruned(height.0, store.oldest().0))
}

pub(super) fn by_id(backend: &Backend, id: BlockId, detail: Detail) -> Result<Option<Block>> {
    let height = height_of(&backend.store, id)?.filter(|&height| height <= backend.store.height());
    height.map(|height| stored(backend, height, detail)).transpose()
}

pub(super) fn range(
    backend: &Backend,
    from: Option<u64>,
    to: Option<u64>,
    detail: Detail,
    paging: &Paging,
) -> Result<Page<Block>> {
    if from.zip(to).is_some_and(|(from, to)| from > to) {
        return Err(invalid("to", "it is below `from`"));
    }
    let first = paging.cursor()?.or(from).unwrap_or(backend.store.oldest().0);
    let last = to.unwrap_or(u64::MAX).min(backend.store.height().0);
    let read = |height| {
        let block = stored(backend, Height(height), detail)?;
        let size = json_bytes(&block);
        Ok((block, size))
    };
    let is_open_ended = from.is_none() && first == backend.store.oldest().0;
    let oldest_height = history::cut_at(&backend.store).filter(|_| is_open_ended);
    Ok(Page { oldest_height, ..paging.fill(first..=last, read, |height| height.to_string())? })
}

/// About the size of a block's JSON.
pub(super) fn json_bytes(block: &Block) -> usize {
    let signers = block.qc.as_ref().map_or(0, |qc| qc.signers.len());
    let hashes = block.transactions.as_ref().map_or(0, Vec::len);
    let bodies = if block.bodies.is_some() { block.size_bytes as usize } else { 0 };
    3 * ITEM_BYTES + 32 * signers + 67 * hashes + bodies / 3 * 4
}

pub(super) fn receipts(
    backend: &Backend,
    id: BlockId,
    paging: &Paging,
) -> Result<Option<Page<TransactionStatus>>> {
    let (store, first) = (&backend.store, paging.cursor()?.unwrap_or(0));
    let Some(height) = height_of(store, id)?.filter(|&height| height <= store.height()) else {
        return Ok(None);
    };
    let Some(contents) = Contents::read(store, height)? else {
        return Ok(Some(Page { items: Vec::new(), next: None, oldest_height: None }));
    };
    let read = |position| {
        let status = contents.status(backend, position)?;
        let size = history::json_bytes(&status);
        Ok((status, size))
    };
    paging.fill((0..contents.count()).skip(first), read, |position| position.to_string()).map(Some)
}

/// The committed block at `height`.
pub(super) fn stored(
    Backend { store, genesis, .. }: &Backend,
    height: Height,
    detail: Detail,
) -> Result<Block> {
    let chain = store.chain();
    let mut block = if height == Height(0) {
        Block {
            hash: chain.epoch().spec().genesis_hash(),
            time: Time(genesis.time_us),
            ..Block::default()
        }
    } else {
        let info = kept(store, height, store.header(height)?)?;
        let header = &info.signed.header;
        let block = if header.epoch == chain.epoch().number() {
            describe(info.hash, header, chain.epoch().validators())
        } else {
            let config =
                store.epoch_config(header.epoch)?.ok_or_else(|| missing_epoch(header.epoch))?;
            describe(info.hash, header, &config.validators)
        };
        let (system_count, size_bytes) = (info.system_count, info.size_bytes.into());
        Block {
            transaction_count: system_count + info.transaction_count,
            system_count,
            size_bytes,
            ..block
        }
    };
    let is_empty = block.transaction_count == 0;
    if detail != Detail::Header {
        block.failed = Some(failures(&store.receipts(height)?.unwrap_or_default()));
        block.transactions = Some(store.transaction_hashes(height)?.unwrap_or_default());
    }
    if detail == Detail::Full {
        block.bodies = Some(if is_empty {
            Vec::new()
        } else {
            bodies(&kept(store, height, store.block(height)?)?)
        });
    }
    Ok(block)
}

/// A block that has just been executed.
pub(super) fn executed(
    ExecutedBlock { block, state, receipts, .. }: &ExecutedBlock,
    detail: Detail,
) -> Block {
    // The state after an epoch's last block is already in the next.
    let previous = state.previous_epoch().filter(|epoch| epoch.number() == block.header().epoch);
    let has_hashes = detail != Detail::Header;
    Block {
        transactions: has_hashes
            .then(|| block.body().all().map(|transaction| transaction.hash()).collect()),
        failed: has_hashes.then(|| failures(receipts)),
        bodies: (detail == Detail::Full).then(|| bodies(block)),
        ..outline(block, previous.unwrap_or(state.epoch()).validators())
    }
}

pub(super) fn tree(Tree { committed, mut blocks, high_qc, view }: Tree) -> BlockTree {
    let validators = committed.epoch().validators();
    blocks.sort_by_key(|block| (block.view(), block.hash()));
    BlockTree {
        root: committed.summary().block,
        root_height: committed.height().0,
        view: view.0,
        high_qc: qc(&high_qc, validators),
        blocks: blocks.iter().map(|block| outline(block, validators)).collect(),
    }
}

fn outline(block: &consensus::Block, validators: &[Validator]) -> Block {
    let system_count = block.body().system.len() as u32;
    Block {
        size_bytes: block.encoded().len() as u64,
        transaction_count: system_count + block.body().transactions.len() as u32,
        system_count,
        ..describe(block.hash(), block.header(), validators)
    }
}

fn describe(hash: Hash, header: &Header, validators: &[Validator]) -> Block {
    let consensus::ExecutionResult { height, state_root, receipts_root } = header.executed;
    Block {
        hash,
        height: header.height.0,
        view: header.view.0,
        epoch: header.epoch,
        parent: Some(header.parent.block()),
        proposer: validators.get(usize::from(header.author)).map(|author| author.name.clone()),
        time: Time(header.time_us),
        ends_epoch: matches!(header.transition, Transition::Change(_)),
        qc: Some(qc(&header.parent, validators)),
        agg_qc: header.agg_qc.as_ref().map(|agg_qc| AggQc {
            view: agg_qc.view.0,
            signers: names(&agg_qc.signers, validators),
            claims: agg_qc.claims.iter().map(|view| view.0).collect(),
        }),
        executed: Some(Executed { height: height.0, state_root, receipts_root }),
        ..Block::default()
    }
}

fn qc(qc: &consensus::Qc, validators: &[Validator]) -> Qc {
    Qc { block: qc.block(), view: qc.view().0, signers: names(&qc.signers, validators) }
}

fn names(signers: &Signers, validators: &[Validator]) -> Vec<String> {
    let signers = signers.iter().filter_map(|index| validators.get(usize::from(index)));
    signers.map(|signer| signer.name.clone()).collect()
}

fn failures(receipts: &[Receipt]) -> Vec<u32> {
    (0..).zip(receipts).filter(|(_, receipt)| !receipt.is_success()).map(|(at, _)| at).collect()
}

fn bodies(block: &consensus::Block) -> Vec<Base64> {
    block.body().all().map(Base64::from).collect()
}
