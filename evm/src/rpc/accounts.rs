//! An account's balance, nonce, code and storage, after any block that is kept.

use alloy_primitives::{Address, B256, Bytes, U64, U256};
use fhs_ledger::StateRead;
use fhs_rpc::extension::Chain;

use super::chain::Reader;
use super::error::Result;
use super::params::{Arguments, BlockId, quantity};
use crate::application::padded;
use crate::state::{self, Account};

/// The first argument is the address, and the one at `block_at` names the block.
fn read<T>(
    (reader, arguments): (&Reader<'_>, &Arguments<'_>),
    block_at: usize,
    read: impl FnOnce(&dyn StateRead, Address, Account) -> T,
) -> Result<T> {
    let (address, number) = (arguments.get(0)?, reader.require(arguments.or_default(block_at)?)?);
    reader.state(number, |state| read(state, address, Account::read(state, address)))
}

pub(super) fn balance(reader: &Reader<'_>, arguments: &Arguments<'_>) -> Result<U256> {
    read((reader, arguments), 1, |_, _, account| account.balance)
}

pub(super) fn code(reader: &Reader<'_>, arguments: &Arguments<'_>) -> Result<Bytes> {
    read((reader, arguments), 1, |state, _, account| account.code(state))
}

pub(super) fn storage(reader: &Reader<'_>, arguments: &Arguments<'_>) -> Result<B256> {
    let slot = arguments.get(1)?;
    read((reader, arguments), 2, |state, address, account| {
        let value = state.get(&state::storage_key(address, account.incarnation, slot));
        state::decode_word(value.as_deref()).into()
    })
}

pub(super) fn nonce(chain: &Chain, reader: &Reader<'_>, arguments: &Arguments<'_>) -> Result<U64> {
    if arguments.or_default::<BlockId>(1)? != BlockId::Pending {
        return read((reader, arguments), 1, |_, _, account| quantity(account.nonce));
    }
    // The mempool comes first, and then the newest state, so that nothing slips between the two.
    let address = arguments.get(0)?;
    let after_pending = chain.next_nonce(&padded(address));
    let account = reader.state(reader.committed.height().0, |it| Account::read(it, address))?;
    Ok(quantity(after_pending.max(account.nonce)))
}
