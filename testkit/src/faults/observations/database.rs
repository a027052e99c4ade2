//! What a stopped node has stored.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use fhs_consensus::{Hash, Height, SystemCall, SystemTransaction, Transaction};
use fhs_evm::Evm;
use fhs_genesis::{Address, Genesis, Home};
use fhs_ledger::accounts::{self, Accounts, Call, Signed};
use fhs_ledger::store::Options;
use fhs_ledger::{Account, Application, Receipt, Store};

use super::Signature;
use crate::Node;

const PAGE_ENTRIES: usize = 1024;

/// One node's chain and state.
#[derive(Clone, Debug)]
pub struct Database {
    /// The node's name.
    pub node: String,
    /// Its committed blocks, from height 1.
    pub chain: Vec<Entry>,
    /// Every account in its state.
    pub accounts: BTreeMap<Address, Account>,
    /// The fees that its state says were burned.
    pub burned: u128,
    /// Its bans, and the evidence that it has committed or still holds.
    pub accusations: Vec<String>,
}

/// A committed block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// Its hash.
    pub hash: Hash,
    /// Its parent's hash.
    pub parent: Hash,
    /// Its transactions.
    pub transactions: Vec<Included>,
}

/// A transaction in a block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Included {
    /// Its hash.
    pub hash: Hash,
    /// The sender, recipient and amount, if it is a transfer.
    pub transfer: Option<(Address, Address, u128)>,
    /// What the node made of it.
    pub receipt: Receipt,
}

impl Database {
    /// Also adds each signature in a stored header or certificate to `signatures`.
    pub(super) fn read(
        node: &Node,
        genesis: &Genesis,
        signatures: &mut Vec<Signature>,
    ) -> Result<Self> {
        let directory = Home::new(node.home()).data_dir();
        let evm = (genesis.application == Evm::NAME).then(|| Evm::new(genesis)).transpose()?;
        let application = evm.as_ref().map_or(&Accounts as &dyn Application, |evm| evm);
        let store = Store::open(&directory, genesis, application, Options::default())?;
        let recovered = store.recover()?;
        let mut accusations: Vec<_> = recovered.pending.iter().filter_map(accusation).collect();
        let mut headers: Vec<_> = store.uncommitted()?.into_iter().map(|one| one.header).collect();
        let mut qcs = Vec::from_iter(recovered.safety.high_qc);

        let mut chain = Vec::new();
        for height in (1..=store.height().0).map(Height) {
            let missing = || format!("height {height} is incomplete");
            let block = store.block(height)?.with_context(missing)?;
            let receipts = store.receipts(height)?.with_context(missing)?;
            let proof = store.finality_proof(height)?.with_context(missing)?;
            accusations.extend(block.body().system.iter().filter_map(accusation));
            headers.extend(proof.headers);
            qcs.push(proof.qc);
            let included = |pair| Included::new(pair, evm.as_ref());
            let transactions = block.body().all().zip(receipts).map(included).collect();
            chain.push(Entry { hash: block.hash(), parent: block.parent(), transactions });
        }
        headers.sort_by_cached_key(|header| header.hash());
        headers.dedup();

        let state = store.chain();
        let epochs = (0..=state.epoch().number())
            .map(|number| store.epoch_config(number)?.context("an epoch is missing"))
            .collect::<Result<Vec<_>>>()?;
        let epoch = |number: u64| epochs.get(number as usize).context("an unknown epoch");
        for header in &headers {
            signatures.extend(Signature::in_header(epoch(header.epoch)?, header));
        }
        for qc in &qcs {
            signatures.extend(Signature::in_qc(epoch(qc.ballot.epoch)?, qc));
        }
        let listings = state.summary().blacklist.listings(state.summary().view);
        accusations.extend(listings.filter(|one| one.is_ban()).map(|ban| format!("{ban:?}")));

        let (accounts, mut burned) = read_balances(&store, evm.is_some())?;
        if evm.is_some() {
            // Its state keeps no sum of fees.
            burned = chain.iter().flat_map(|it| &it.transactions).map(|it| it.receipt.fee()).sum();
        }
        Ok(Self { node: node.name().into(), chain, accounts, burned, accusations })
    }
}

impl Included {
    fn new((transaction, receipt): (&Transaction, Receipt), evm: Option<&Evm>) -> Self {
        let signed = Signed::parse(transaction.bytes()).ok();
        let transfer = signed.and_then(|signed| match signed.unsigned.call {
            Call::Transfer { to, amount } => Some((signed.sender, to, amount)),
            _ => None,
        });
        let transfer = evm.map_or(transfer, |evm| crate::evm::transfer(evm, transaction));
        Self { hash: transaction.hash(), transfer, receipt }
    }
}

fn accusation(transaction: &SystemTransaction) -> Option<String> {
    let SystemCall::Ban(evidence) = transaction.call() else { return None };
    let (offence, offender, round) = (evidence.offence(), evidence.offender(), evidence.round());
    Some(format!("evidence of {offence} by validator {offender} in {round}"))
}

fn read_balances(store: &Store, is_evm: bool) -> Result<(BTreeMap<Address, Account>, u128)> {
    let (mut balances, mut burned, mut after) = (BTreeMap::new(), 0, None);
    loop {
        let mut page = store.scan(b"", after.as_deref(), PAGE_ENTRIES)?;
        for (key, value) in &page.entries {
            if is_evm {
                balances.extend(crate::evm::account(key, value));
            } else if let Some(address) = accounts::parse_account_key(key) {
                balances.insert(address, accounts::decode_account(value).context("a bad account")?);
            } else if key == accounts::BURNED_KEY {
                burned = accounts::decode_burned(value).context("a bad sum of fees")?;
            }
        }
        if !page.has_more {
            return Ok((balances, burned));
        }
        after = page.entries.pop().map(|(key, _)| key);
    }
}
