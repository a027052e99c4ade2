//! Signs transactions for one account.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use fhs_consensus::{Hash, Transaction};
use fhs_evm::primitives::{self, U256};
use fhs_genesis::{AccountKey, Address};
use fhs_ledger::accounts::{Call, Unsigned};

/// Enough for a transfer to a contract that notes it down.
const ETHEREUM_GAS: u64 = 100_000;

enum Key {
    Accounts(AccountKey),
    /// With the chain's id and price.
    Ethereum(fhs_evm::Wallet, fhs_evm::Call),
}

/// An account's key on one chain, and its next nonce, which clones share.
#[derive(Clone)]
pub struct Wallet {
    key: Arc<Key>,
    genesis_hash: Hash,
    next_nonce: Arc<AtomicU64>,
}

impl Wallet {
    /// Starts at nonce 0.
    pub fn new(key: AccountKey, genesis_hash: Hash) -> Self {
        Self { key: Arc::new(Key::Accounts(key)), genesis_hash, next_nonce: Arc::default() }
    }

    /// For an `evm` chain. Its addresses are Ethereum's, padded on the left.
    pub(crate) fn ethereum(key: fhs_evm::Wallet, settings: &fhs_evm::Settings) -> Self {
        let (chain_id, gas_price) = (settings.chain_id, settings.gas_price.into());
        let call = fhs_evm::Call { chain_id, gas_price, gas: ETHEREUM_GAS, ..<_>::default() };
        let key = Arc::new(Key::Ethereum(key, call));
        Self { key, genesis_hash: Hash::default(), next_nonce: Arc::default() }
    }

    /// An Ethereum transaction with the next nonce, after `fill` has said what it does.
    pub fn call(&self, fill: impl FnOnce(&mut fhs_evm::Call)) -> Transaction {
        self.call_at(self.take_nonce(), fill)
    }

    fn call_at(&self, nonce: u64, fill: impl FnOnce(&mut fhs_evm::Call)) -> Transaction {
        let Key::Ethereum(key, call) = &*self.key else { panic!("this is no evm chain") };
        let mut call = fhs_evm::Call { nonce, ..call.clone() };
        fill(&mut call);
        key.sign(call)
    }

    /// The same key on another chain.
    pub fn on_chain(&self, genesis_hash: Hash) -> Self {
        Self { key: self.key.clone(), genesis_hash, next_nonce: Arc::default() }
    }

    /// The account's address.
    pub fn address(&self) -> Address {
        match &*self.key {
            Key::Accounts(key) => key.address(),
            Key::Ethereum(key, _) => fhs_evm::padded(key.address()),
        }
    }

    /// Signs `call` with this nonce. The wallet's own count stays as it is.
    pub fn sign(&self, nonce: u64, call: Call<'_>) -> Transaction {
        let key = match (&*self.key, call) {
            (Key::Accounts(key), _) => key,
            (_, Call::Transfer { to, amount }) => {
                let to = Some(primitives::Address::from_word(to.0.into()));
                return self
                    .call_at(nonce, |call| (call.to, call.value) = (to, U256::from(amount)));
            }
            _ => panic!("an evm chain has no records"),
        };
        let unsigned = Unsigned { nonce, expiry_us: None, call };
        unsigned.sign(&self.genesis_hash, key).expect("the record's key is out of range")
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
