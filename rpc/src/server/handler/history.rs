//! Committed transactions as people read them back: who paid whom, how much, and when.

use bytes::Bytes;
use fhs_consensus::{Header, Height, SystemTransaction, Transaction};
use fhs_genesis::Address;
use fhs_ledger::{Application, Description, Receipt, Store, StoreError};

use super::paging::{ITEM_BYTES, Paging};
use crate::server::backend::Backend;
use crate::server::caller::Result;
use crate::server::reader::internal;
use crate::types::{Amount, Page, Stage, Time, TransactionStatus};

/// The status of the transaction at `position` in the block with `header`, with its description.
pub(super) fn described(
    application: &dyn Application,
    header: &Header,
    position: u32,
    transaction: &Transaction,
    receipt: &Receipt,
) -> TransactionStatus {
    let status = TransactionStatus::included(transaction.hash(), header.height, position, receipt);
    // One that had no effect may be forged, and name a sender who never signed it.
    let is_authentic = receipt.had_effect() && !SystemTransaction::is_system(transaction.bytes());
    match is_authentic.then(|| application.describe(transaction)).flatten() {
        Some(Description { kind, sender, recipient, amount, nonce, summary, .. }) => {
            let (time, kind, amount) = (Some(Time(header.time_us)), Some(kind), amount.map(Amount));
            TransactionStatus { time, kind, sender, recipient, amount, nonce, summary, ..status }
        }
        None => status,
    }
}

/// About the size of a described status's JSON.
pub(super) fn json_bytes(status: &TransactionStatus) -> usize {
    2 * ITEM_BYTES + status.summary.as_ref().map_or(0, |summary| 6 * summary.len())
}

/// One committed block's transactions and receipts.
pub(super) struct Contents {
    header: Header,
    transactions: Vec<Bytes>,
    receipts: Vec<Receipt>,
}

impl Contents {
    /// `None` for genesis, and above the chain.
    pub(super) fn read(
        store: &Store,
        height: Height,
    ) -> std::result::Result<Option<Self>, StoreError> {
        let parts = store.header(height)?.zip(store.transactions_bytes(height)?);
        Ok(parts.zip(store.receipts(height)?).map(|((info, transactions), receipts)| Self {
            header: info.signed.header,
            transactions,
            receipts,
        }))
    }

    /// For a height that an index names.
    pub(super) fn require(store: &Store, height: Height) -> Result<Self> {
        Self::read(store, height)?
            .ok_or_else(|| internal(format_args!("block {height} is missing")))
    }

    pub(super) fn count(&self) -> u32 {
        self.receipts.len() as u32
    }

    pub(super) fn status(&self, backend: &Backend, position: u32) -> Result<TransactionStatus> {
        let (height, at) = (self.header.height, position as usize);
        let missing = || internal(format_args!("block {height} has no transaction {position}"));
        let (bytes, receipt) =
            self.transactions.get(at).zip(self.receipts.get(at)).ok_or_else(missing)?;
        let transaction = Transaction::new(bytes.clone());
        Ok(described(&*backend.application, &self.header, position, &transaction, receipt))
    }
}

/// The oldest height kept, unless the store has every block.
pub(super) fn cut_at(store: &Store) -> Option<u64> {
    Some(store.oldest().0).filter(|oldest| *oldest > 1)
}

/// Adds to a status what its block tells, or that the search for it was cut short.
pub(super) fn complete(backend: &Backend, status: TransactionStatus) -> Result<TransactionStatus> {
    let Some((height, position)) = status.height.zip(status.position) else {
        let oldest_height = cut_at(&backend.store).filter(|_| status.status == Stage::Unknown);
        return Ok(TransactionStatus { oldest_height, ..status });
    };
    match Contents::read(&backend.store, Height(height)) {
        Ok(Some(contents)) => contents.status(backend, position),
        // The index entries of a log outlast their blocks.
        Ok(None) | Err(StoreError::Pruned { .. }) => Ok(status),
        Err(error) => Err(error.into()),
    }
}

/// Describes transactions whose bytes are at hand, so that no block need be read. It gives `None`
/// for one that is in no block that is kept.
pub(super) fn of_sent(
    Backend { store, application, .. }: &Backend,
    transactions: &[Transaction],
) -> Result<Vec<Option<TransactionStatus>>> {
    let mut last: Option<Header> = None;
    let describe = |transaction: &Transaction| {
        let Some(place) = store.transaction(&transaction.hash())? else { return Ok(None) };
        if last.as_ref().is_none_or(|header| header.height != place.height) {
            last = store.header(place.height).ok().flatten().map(|info| info.signed.header);
        }
        Ok(last.as_ref().map(|header| {
            described(&**application, header, place.position, transaction, &place.receipt)
        }))
    };
    transactions.iter().map(describe).collect()
}

pub(super) fn of_account(
    backend: &Backend,
    address: &Address,
    paging: &Paging,
) -> Result<Page<TransactionStatus>> {
    let store = &backend.store;
    let before = paging.cursor_with(|text| {
        let (height, position) = text.split_once('.')?;
        Some((Height(height.parse().ok()?), position.parse().ok()?))
    })?;
    let mut block: Option<Contents> = None;
    let read = |(height, position)| {
        let contents = match block.take().filter(|contents| contents.header.height == height) {
            Some(contents) => contents,
            None => Contents::require(store, height)?,
        };
        let status = block.insert(contents).status(backend, position)?;
        let size = json_bytes(&status);
        Ok((status, size))
    };
    let places = store.history(address, before, paging.limit + 1)?;
    let page =
        paging.fill(places, read, |(height, position)| format!("{height}.{}", position + 1))?;
    Ok(Page { oldest_height: cut_at(store).filter(|_| page.next.is_none()), ..page })
}
