//! Signs transactions for one account.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use fhs_consensus::{Hash, Transaction};
use fhs_genesis::{AccountKey, Address};
use fhs_ledger::accounts::{Call, Unsigned};

/// An account's key on one chain, and its next nonce, which clones share.
#[derive(Clone)]
pub struct Wallet {
    key: Arc<AccountKey>,
    genesis_hash: Hash,
    next_nonce: Arc<AtomicU64>,
}

impl Wallet {
    /// Starts at nonce 0.
    pub fn new(key: AccountKey, genesis_hash: Hash) -> Self {
        Self { key: Arc::new(key), genesis_hash, next_nonce: Arc::default() }
    }

    /// The same key on another chain.
    pub fn on_chain(&self, genesis_hash: Hash) -> Self {
        Self { key: self.key.clone(), genesis_hash, next_nonce: Arc::default() }
    }

    /// The account's address.
    pub fn address(&self) -> Address {
        self.key.address()
    }

    /// Signs `call` with this nonce. The wallet's own count stays as it is.
    pub fn sign(&self, nonce: u64, call: Call<'_>) -> Transaction {
        let unsigned = Unsigned { nonce, expiry_us: None, call };
        unsigned.sign(&self.genesis_hash, &self.key).expect("the record's key is out of range")
    }

    /// A transfer with this nonce. The wallet's own count stays as it is.
    pub fn transfer_at(&self, nonce: u64, to: Address, amount: u128) -> Transaction {
        self.sign(nonce, Call::Transfer { to, amount })
    }

    /// A transfer with the next nonce.
    pub fn transfer(&self, to: Address, amount: u128) -> Transaction {
        self.transfer_at(self.take_nonce(), to, amount)
    }

    /// A record, with the next nonce.
    pub fn put(&self, key: &[u8], value: &[u8]) -> Transaction {
        self.sign(self.take_nonce(), Call::Put { key, value })
    }

    fn take_nonce(&self) -> u64 {
        self.next_nonce.fetch_add(1, Ordering::Relaxed)
    }
}
