//! Where accounts, records and the burned total lie in the state, and in what form.

use fhs_genesis::Address;

use crate::{Account, State, StateRead};

const ACCOUNT_PREFIX: u8 = b'a';
const RECORD_PREFIX: u8 = b'r';

/// The state key of the sum of all fees burned. It is absent until the first fee.
pub const BURNED_KEY: &[u8] = b"b";

/// The state key of the account at `address`.
pub fn account_key(address: &Address) -> [u8; 33] {
    let mut key = [ACCOUNT_PREFIX; 33];
    key[1..].copy_from_slice(&address.0);
    key
}

/// The state key of `owner`'s record at `key`. It keeps the order and the prefixes of `key`.
pub fn record_key(owner: &Address, key: &[u8]) -> Vec<u8> {
    [&[RECORD_PREFIX][..], &owner.0, key].concat()
}

/// The inverse of [`account_key`].
pub fn parse_account_key(state_key: &[u8]) -> Option<Address> {
    state_key.strip_prefix(&[ACCOUNT_PREFIX])?.try_into().ok().map(Address)
}

/// The inverse of [`record_key`].
pub fn parse_record_key(state_key: &[u8]) -> Option<(Address, &[u8])> {
    let (owner, key) = state_key.strip_prefix(&[RECORD_PREFIX])?.split_first_chunk()?;
    Some((Address(*owner), key))
}

/// Reads the value at an [`account_key`].
pub fn decode_account(value: &[u8]) -> Option<Account> {
    let (balance, nonce) = value.split_first_chunk()?;
    let nonce = u64::from_le_bytes(nonce.try_into().ok()?);
    Some(Account { balance: u128::from_le_bytes(*balance), nonce })
}

/// Reads the value at [`BURNED_KEY`].
pub fn decode_burned(value: &[u8]) -> Option<u128> {
    value.try_into().ok().map(u128::from_le_bytes)
}

/// The account at `address`, if genesis or a transfer has made one.
pub fn account(state: &dyn StateRead, address: &Address) -> Option<Account> {
    decode_account(&state.get(&account_key(address))?)
}

/// The value of `owner`'s record at `key`.
pub fn record(state: &dyn StateRead, owner: &Address, key: &[u8]) -> Option<Vec<u8>> {
    state.get(&record_key(owner, key)).map(Vec::from)
}

/// The sum of all fees burned.
pub fn burned(state: &dyn StateRead) -> u128 {
    state.get(BURNED_KEY).and_then(|value| decode_burned(&value)).unwrap_or(0)
}

pub(super) fn put_account(state: &mut dyn State, address: &Address, account: Account) {
    let mut value = [0; 24];
    value[..16].copy_from_slice(&account.balance.to_le_bytes());
    value[16..].copy_from_slice(&account.nonce.to_le_bytes());
    state.put(&account_key(address), &value);
}

pub(super) fn burn(state: &mut dyn State, fee: u128) {
    if fee > 0 {
        // Fees come out of the supply, which genesis keeps within a `u128`.
        let total = burned(state).saturating_add(fee);
        state.put(BURNED_KEY, &total.to_le_bytes());
    }
}
