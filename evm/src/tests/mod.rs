//! The application on a plain map, with no node.

mod blocks;
mod changes;
mod genesis;
mod validity;

use std::collections::BTreeMap;

use alloy_primitives::{Address, B256, Bytes, U256};
use fhs_consensus::{Hash, Height, Transaction};
use fhs_genesis::{Genesis, NetworkSecret, ValidatorSecret};
use fhs_ledger::{Application, Context, Details, Receipt, Rejection, StateRead};

use crate::state::{self, Account};
use crate::{Call, Evm, GenesisAccount, Outcome, Settings, Wallet};

const CHAIN_ID: u64 = 1337;
const CONTRACT: Address = Address::repeat_byte(0xcc);
const PRICE: u64 = 10;

fn wallet(number: u8) -> Wallet {
    Wallet::new(B256::repeat_byte(number + 1)).unwrap()
}

fn validator(number: u8) -> ValidatorSecret {
    ValidatorSecret::from_seed(&[number; 32])
}

/// Wallets 0 to 3 are funded, and `code` is at [`CONTRACT`].
fn settings(code: &str) -> Settings {
    let mut settings = Settings { gas_price: PRICE, ..Settings::new(CHAIN_ID) };
    let funded = GenesisAccount::funded(U256::from(10u64.pow(18)));
    settings.alloc.0.extend((0..4).map(|number| (wallet(number).address(), funded.clone())));
    let code = code.replace(' ', "").parse().unwrap();
    settings.alloc.0.insert(CONTRACT, GenesisAccount { code, ..<_>::default() });
    settings
}

fn genesis(settings: &Settings) -> Genesis {
    let entry = |number: u8| {
        let network_key = NetworkSecret::from_seed(&[number; 32]).network_key();
        validator(number).entry(&format!("node{number}"), "127.0.0.1:7600", network_key)
    };
    let mut genesis = Genesis::new("test", (0..4).map(entry).collect());
    (genesis.application, genesis.settings) = (Evm::NAME.into(), settings.to_json());
    genesis
}

/// A call of [`CONTRACT`].
fn call(nonce: u64) -> Call {
    let (chain_id, gas_price) = (CHAIN_ID, PRICE.into());
    Call { chain_id, nonce, to: Some(CONTRACT), gas: 200_000, gas_price, ..Call::default() }
}

fn word(number: u64) -> Bytes {
    U256::from(number).to_be_bytes_vec().into()
}

fn block_hash(number: u64) -> Hash {
    Hash::of(&number.to_le_bytes())
}

struct Chain {
    evm: Evm,
    state: BTreeMap<Vec<u8>, Vec<u8>>,
    context: Context,
}

impl Chain {
    fn new(settings: &Settings) -> Self {
        let (genesis, mut state) = (genesis(settings), BTreeMap::new());
        let evm = Evm::new(&genesis).unwrap();
        evm.genesis(&genesis, &mut state);
        Self { evm, state, context: Context::after(&genesis.chain_state().unwrap(), 0) }
    }

    /// Executes a block as a faulty primary could make it: nothing has been admitted.
    fn push(&mut self, transactions: &[Transaction]) -> Vec<(Receipt, Option<Outcome>)> {
        let mut execution = self.evm.begin_block(&self.context, &mut self.state);
        let results = Vec::from_iter(transactions.iter().map(|transaction| {
            let mut details = Details::default();
            let receipt = execution.execute(transaction, &mut details);
            (receipt, details.output.map(|output| Outcome::decode(&output).unwrap().1))
        }));
        drop(execution);
        self.context.parent = block_hash(self.context.height.0);
        self.context.height = Height(self.context.height.0 + 1);
        results
    }

    fn run(&mut self, transaction: &Transaction) -> Receipt {
        self.push(std::slice::from_ref(transaction)).remove(0).0
    }

    fn admit(&self, transaction: &Transaction) -> Result<(), Rejection> {
        let envelope = self.evm.inspect(&self.context, transaction)?;
        self.evm.authenticate(&self.context.genesis_hash, &[transaction]).remove(0)?;
        self.evm.admit_in(&self.context, &self.state, transaction, &envelope).map(drop)
    }

    /// Requires that admission and execution both refuse it for this reason, and change nothing.
    #[track_caller]
    fn assert_refuses(&mut self, transaction: &Transaction, reason: impl Into<Rejection>) {
        let (reason, before) = (reason.into(), self.contents());
        assert_eq!(self.admit(transaction), Err(reason.clone()));
        assert_eq!(self.push(std::slice::from_ref(transaction)), [(reason.into(), None)]);
        assert_eq!(self.contents(), before);
    }

    /// All but the blocks' hashes.
    fn contents(&self) -> BTreeMap<Vec<u8>, Vec<u8>> {
        self.state.clone().into_iter().filter(|(key, _)| key[0] != b'h').collect()
    }

    fn slot(&self, slot: u64) -> U256 {
        let incarnation = Account::read(&self.state, CONTRACT).incarnation;
        let key = state::storage_key(CONTRACT, incarnation, U256::from(slot));
        state::decode_word(StateRead::get(&self.state, &key).as_deref())
    }
}
