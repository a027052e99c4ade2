//! How accounts, code, storage and the chain's rules lie in the state.
//!
//! A key from here, given to a state proof, proves the same thing that an `eth_` method reads.

use alloy_primitives::{Address, B256, Bytes, KECCAK256_EMPTY, U256, keccak256};
use alloy_rlp::{RlpDecodable, RlpEncodable};
use borsh::{BorshDeserialize, BorshSerialize};
use fhs_ledger::{State, StateRead};

use crate::settings::MAX_TRANSACTION_GAS;

/// The key of the [`Rules`].
pub const RULES_KEY: &[u8] = b"r";

/// The key of an [`Account`].
pub fn account_key(address: Address) -> [u8; 21] {
    prefixed(b'a', address)
}

/// The key of a slot of storage. Its value is the word without its leading zeros; 0 has none.
pub fn storage_key(address: Address, incarnation: u64, slot: U256) -> Vec<u8> {
    let incarnation = incarnation.to_be_bytes();
    let incarnation = &incarnation[incarnation.iter().take_while(|byte| **byte == 0).count()..];
    [&prefixed(b's', address)[..], &slot.to_be_bytes::<32>(), incarnation].concat()
}

/// The key of the code that has this Keccak hash.
pub fn code_key(hash: B256) -> Vec<u8> {
    [b"c", &hash[..]].concat()
}

/// The state holds the last 256 blocks' hashes, so a node that joins by snapshot has them too.
pub(crate) fn block_hash_key(number: u64) -> [u8; 2] {
    [b'h', number as u8]
}

fn prefixed(prefix: u8, address: Address) -> [u8; 21] {
    let mut key = [prefix; 21];
    key[1..].copy_from_slice(&address[..]);
    key
}

/// An account. The state holds it as an RLP list, unless all of it is zero.
#[derive(Clone, Debug, Default, PartialEq, Eq, RlpEncodable, RlpDecodable)]
#[non_exhaustive]
pub struct Account {
    /// Its next nonce.
    pub nonce: u64,
    /// In wei.
    pub balance: U256,
    /// Empty if it has no code, which keeps most accounts short.
    code_hash: Bytes,
    /// How often its storage has been wiped, which before Cancun `SELFDESTRUCT` could do.
    pub incarnation: u64,
}

impl Account {
    /// Reads the value at an [`account_key`]. No value is an empty account.
    pub fn decode(value: Option<&[u8]>) -> Self {
        value.and_then(|bytes| alloy_rlp::decode_exact(bytes).ok()).unwrap_or_default()
    }

    /// The Keccak hash of its code, if it has any.
    pub fn code_hash(&self) -> Option<B256> {
        B256::try_from(&self.code_hash[..]).ok()
    }

    pub(crate) fn read(state: &dyn StateRead, address: Address) -> Self {
        Self::decode(state.get(&account_key(address)).as_deref())
    }

    pub(crate) fn write(&self, state: &mut dyn State, address: Address) {
        if *self == Self::default() {
            state.delete(&account_key(address));
        } else {
            state.put(&account_key(address), &alloy_rlp::encode(self));
        }
    }

    pub(crate) fn set_code_hash(&mut self, hash: B256) {
        self.code_hash = if hash == KECCAK256_EMPTY { Bytes::new() } else { hash.into() };
    }

    /// Stores `code`, and makes it this account's.
    pub(crate) fn set_code(&mut self, state: &mut dyn State, code: &[u8]) {
        self.set_code_hash(keccak256(code));
        if let Some(hash) = self.code_hash() {
            state.put(&code_key(hash), code);
        }
    }

    pub(crate) fn code(&self, state: &dyn StateRead) -> Bytes {
        let code = self.code_hash().and_then(|hash| state.get(&code_key(hash)));
        code.unwrap_or_default().into_owned().into()
    }
}

/// Reads the value at a [`storage_key`].
pub fn decode_word(value: Option<&[u8]>) -> U256 {
    value.and_then(U256::try_from_be_slice).unwrap_or_default()
}

pub(crate) fn write_word(state: &mut dyn State, key: &[u8], word: U256) {
    if word.is_zero() {
        state.delete(key);
    } else {
        state.put(key, &word.to_be_bytes::<32>()[32 - word.byte_len()..]);
    }
}

/// One of the two lists of who may do what.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Role {
    /// May send transactions.
    Sender = b'S',
    /// May create contracts.
    Deployer = b'D',
}

impl Role {
    /// The byte that starts its members' keys. A member's address follows it.
    pub fn prefix(self) -> u8 {
        self as u8
    }

    pub(crate) fn set(self, state: &mut dyn State, address: Address, is_member: bool) {
        let key = prefixed(self.prefix(), address);
        if is_member { state.put(&key, &[]) } else { state.delete(&key) }
    }
}

/// What gas costs, and how much a block has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub struct Gas {
    /// The base fee, in wei.
    pub price: u64,
    /// What a block's transactions may use together.
    pub block_limit: u64,
}

impl Gas {
    pub(crate) fn transaction_limit(self) -> u64 {
        self.block_limit.min(MAX_TRANSACTION_GAS)
    }
}

/// What the validators' quorum can change, besides the lists themselves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub struct Rules {
    /// How many changes there have been.
    pub changes: u64,
    /// Whether only listed accounts may send.
    pub restricts_senders: bool,
    /// Whether only listed accounts may create contracts.
    pub restricts_deployers: bool,
    /// For the blocks to come.
    pub gas: Gas,
    /// The block of the last change, which ran to its end with the gas as it was before.
    pub(crate) last_change: Option<(u64, Gas)>,
}

impl Rules {
    /// Reads the value at [`RULES_KEY`].
    pub fn decode(value: &[u8]) -> Option<Self> {
        borsh::from_slice(value).ok()
    }

    /// Only a failed read finds none, and then the node discards what was computed.
    pub(crate) fn read(state: &dyn StateRead) -> Self {
        state.get(RULES_KEY).and_then(|value| Self::decode(&value)).unwrap_or_default()
    }

    pub(crate) fn write(&self, state: &mut dyn State) {
        state.put(RULES_KEY, &fhs_consensus::encode(self));
    }

    /// For the block that these rules were read in or after, or for a later one.
    pub(crate) fn gas_in(&self, number: u64) -> Gas {
        self.last_change.filter(|(block, _)| *block == number).map_or(self.gas, |(_, gas)| gas)
    }

    pub(crate) fn allows(&self, state: &dyn StateRead, role: Role, address: Address) -> bool {
        let is_restricted = match role {
            Role::Sender => self.restricts_senders,
            Role::Deployer => self.restricts_deployers,
        };
        !is_restricted || state.get(&prefixed(role.prefix(), address)).is_some()
    }
}
