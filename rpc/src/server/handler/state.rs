//! Accounts, and the application's state.

use bytes::Bytes;
use fhs_consensus::Height;
use fhs_genesis::Address;
use fhs_ledger::{StateRead, Store};

use super::paging::Paging;
use crate::server::backend::Backend;
use crate::server::caller::Result;
use crate::types::{Account, Amount, Base64, Entry, Page, StatePage, StateValue};

/// Reads the state at `height`, or the latest, and says which height that was.
fn read<T>(
    store: &Store,
    height: Option<u64>,
    read: impl FnOnce(&dyn StateRead) -> T,
) -> Result<(T, u64)> {
    Ok(match height {
        Some(height) => (store.read_at(Height(height), read)?, height),
        None => store.read(|view| (read(view), view.chain().height().0))?,
    })
}

pub(super) fn account(backend: &Backend, address: Address, height: Option<u64>) -> Result<Account> {
    // The mempool comes first, so that a transaction that commits meanwhile is counted by the store.
    let pending_nonce = if height.is_none() { backend.node.next_nonce(&address) } else { 0 };
    let (found, height) =
        read(&backend.store, height, |state| backend.application.account(state, &address))?;
    let fhs_ledger::Account { balance, nonce } = found.unwrap_or_default();
    Ok(Account {
        address,
        exists: found.is_some(),
        balance: Amount(balance),
        nonce,
        pending_nonce: pending_nonce.max(nonce),
        height,
    })
}

pub(super) fn value(backend: &Backend, key: &[u8], height: Option<u64>) -> Result<StateValue> {
    let (value, height) = read(&backend.store, height, |state| state.get(key).map(Vec::from))?;
    Ok(StateValue { value: value.map(Base64::from), height })
}

/// The entries under `space` + `prefix`, with `space` taken off their keys. The cursor is the last
/// key given, so it stays good whatever is written between pages.
pub(super) fn entries(
    backend: &Backend,
    space: &[u8],
    prefix: &[u8],
    paging: &Paging,
) -> Result<StatePage> {
    let after =
        paging.cursor_with(|text| Base64::decode(text).filter(|key| key.starts_with(prefix)))?;
    let after = after.map(|key| [space, &key].concat());
    let found = backend.store.scan(&[space, prefix].concat(), after.as_deref(), paging.limit)?;
    let read = |(key, value): (Vec<u8>, Vec<u8>)| {
        let size = 24 + (key.len() + value.len()) / 3 * 4;
        Ok((
            Entry { key: Base64(Bytes::from(key).slice(space.len()..)), value: value.into() },
            size,
        ))
    };
    let Page { items, next, .. } = paging.fill(found.entries, read, |_| String::new())?;
    let last = items.last().filter(|_| found.has_more || next.is_some());
    Ok(StatePage { next: last.map(|entry| entry.key.to_string()), items, height: found.height.0 })
}
