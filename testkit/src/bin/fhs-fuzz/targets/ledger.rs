//! Transactions, proofs, snapshots and exported blocks.

use std::collections::BTreeMap;
use std::fs;
use std::sync::Arc;

use anyhow::{Context as _, Result};
use fhs_consensus::{Hash, Height, SystemCall, SystemTransaction, Transaction, View};
use fhs_genesis::Address;
use fhs_ledger::accounts::{self, Accounts};
use fhs_ledger::proof::{Proof, ProofBundle, ProofError};
use fhs_ledger::store::{Manifest, Options, Restore};
use fhs_ledger::{Application, Context, Executor, Store, StoreError};
use tempfile::TempDir;

use super::{canonical, require};
use crate::chain::Chain;
use crate::engine::{Target, Verdict};
use crate::mutate::Sample;

type State = BTreeMap<Vec<u8>, Vec<u8>>;

/// The prefix and the version, which come before a value's Borsh form.
fn prefix(bytes: &[u8]) -> [u8; 9] {
    *bytes.first_chunk().expect("the format has a prefix")
}

fn supply(state: &State) -> u128 {
    let accounts = state.iter().filter(|(key, _)| accounts::parse_account_key(key).is_some());
    let balances = accounts.filter_map(|(_, value)| accounts::decode_account(value));
    balances.map(|account| account.balance).sum::<u128>() + accounts::burned(state)
}

pub(super) fn transactions(chain: &Chain) -> Result<Target<'_>> {
    let signed = &chain.blocks[0].body().transactions;
    let changes = chain.blocks.iter().flat_map(|block| &block.body().system);
    let changes = changes.filter_map(|one| one.change().cloned()).map(SystemCall::Change);
    let calls = chain.evidence.iter().cloned().map(SystemCall::Ban).chain(changes);
    let mut samples: Vec<_> = signed.iter().map(|one| Sample::opaque(one.bytes())).collect();
    samples.extend(calls.map(|call| {
        let system = SystemTransaction::new(call);
        Sample::of(&(prefix(system.transaction().bytes()), system.call()))
    }));
    let (at_genesis, mut opening) = (chain.genesis.chain_state()?, State::new());
    Accounts.genesis(&chain.genesis, &mut opening);
    let (application, context): (&dyn Application, _) = (&Accounts, Context::after(&at_genesis, 1));

    Ok(Target::new(samples, move |input| {
        let transaction = Transaction::new(input.to_vec());
        if SystemTransaction::is_system(input) {
            let Ok(system) = SystemTransaction::parse(&transaction) else {
                return Ok(false);
            };
            let _ = at_genesis.verify_system(&system, View(2));
            let again = SystemTransaction::new(system.call().clone());
            return canonical::<()>(input, Ok(again.transaction().bytes().to_vec()));
        }
        // Execution must be total, and a faulty primary need not screen what it proposes.
        let mut state = opening.clone();
        let receipt = application.execute(&context, &mut state, &transaction, &mut Vec::new());
        require(receipt.had_effect() || state == opening, "a write with no effect")?;
        require(supply(&state) == supply(&opening), "the supply changed")?;
        let Ok(envelope) = application.screen(&context, &transaction) else {
            return Ok(false);
        };
        let _ = application.admit(&opening, &transaction, &envelope);
        let is_authentic =
            application.authenticate(&context.genesis_hash, &[&transaction])[0].is_ok();
        require(
            is_authentic == signed.contains(&transaction),
            "a changed transaction is authentic",
        )?;
        Ok(true)
    }))
}

pub(super) fn proofs(chain: &Chain) -> Result<Target<'_>> {
    let (store, epochs) = (&chain.store, chain.store.epoch_proofs(1, 8)?);
    let mut proofs = vec![Proof::Chain(store.chain_proof()?.context("no chain proof")?)];
    for block in &chain.blocks {
        proofs.push(Proof::Block(chain.finality(block.height())?));
        for transaction in block.body().all().take(2) {
            proofs.extend(store.transaction_proof(&transaction.hash())?.map(Proof::Transaction));
        }
    }
    for seed in [0, 7, 200] {
        proofs.extend(
            store.state_proof(&accounts::account_key(&Address([seed; 32])))?.map(Proof::State),
        );
    }
    proofs.extend(epochs.iter().cloned().map(Proof::Epoch));
    proofs.extend(chain.evidence.iter().cloned().map(Proof::Evidence));
    let bundle =
        ProofBundle { genesis_hash: chain.genesis.hash(), epochs, proof: proofs[0].clone() };
    let mut samples: Vec<_> =
        proofs.iter().map(|p| Sample::of(&(prefix(&p.encode()), p))).collect();
    samples.push(Sample::of(&(prefix(&bundle.encode()), &bundle)));

    Ok(Target::new(samples, |input| {
        let Ok(proof) = Proof::decode(input) else {
            return canonical(input, ProofBundle::decode(input).map(|bundle| bundle.encode()));
        };
        require(is_true(chain, &proof).unwrap_or(true), "a false statement was proved")?;
        canonical::<()>(input, Ok(proof.encode()))
    }))
}

/// Whether what `proof` proves is so, by the chain's own store. An error is a refusal.
fn is_true(
    Chain { client, store, blocks, evidence, .. }: &Chain,
    proof: &Proof,
) -> Result<bool, ProofError> {
    Ok(match proof {
        Proof::Block(proof) => {
            let header = client.verify_block(proof)?;
            blocks.iter().any(|block| block.header() == header)
        }
        Proof::Transaction(proof) => {
            let height = client.verify_transaction(proof, proof.transaction)?;
            let stored = store.transaction(&proof.transaction).ok().flatten();
            stored
                .is_some_and(|stored| (stored.height, &stored.receipt) == (height, &proof.receipt))
        }
        Proof::State(proof) => {
            let height = client.verify_state(proof, &proof.key)?.height;
            let stored = store.read_at(height, |state| state.get(&proof.key).map(Vec::from));
            stored.is_ok_and(|value| value == proof.value)
        }
        Proof::Chain(proof) => {
            let height = client.verify_chain(proof)?.height;
            store.summary(height).ok().flatten().as_ref() == Some(&proof.summary)
        }
        Proof::Epoch(proof) => {
            client.verify_epoch(proof)?.config() == store.chain().epoch().config()
        }
        Proof::Evidence(shown) => {
            client.verify_evidence(shown)?;
            evidence.iter().any(|known| known.offender() == shown.offender())
        }
        _ => true,
    })
}

pub(super) fn snapshots(chain: &Chain) -> Result<Target<'_>> {
    let snapshot = chain.store.snapshot(None)?.context("there is no snapshot")?;
    let chunk = snapshot.chunk(Hash::default())?;
    let samples =
        vec![Sample::of(snapshot.manifest()), Sample::opaque(&chunk), Sample::opaque(&chunk)];
    let (epochs, manifest) = (chain.store.epoch_proofs(1, 8)?, snapshot.manifest().clone());
    let open = move || -> Result<_> {
        let directory = TempDir::with_prefix("fhs-fuzz-")?;
        let store = Store::open(directory.path(), &chain.genesis, &Accounts, Options::default())?;
        let restore =
            Restore::begin(store.clone(), manifest.clone(), &chain.client, epochs.clone())?;
        Ok((store, restore, directory))
    };
    let (mut fresh, epochs) = (open()?, chain.store.epoch_proofs(1, 8)?);

    Ok(Target::new(samples, move |input| {
        if let Ok(manifest) = borsh::from_slice::<Manifest>(input) {
            let is_same = manifest.chain.summary == snapshot.manifest().chain.summary;
            let begun = Restore::begin(fresh.0.clone(), manifest, &chain.client, epochs.clone());
            return require(is_same || begun.is_err(), "a false manifest passed").map(|()| true);
        }
        // An unchanged chunk would cost a new database, and teach nothing.
        if input == chunk {
            return Ok(true);
        }
        match fresh.1.add(input) {
            Err(StoreError::BadSnapshot { .. }) => Ok(false),
            Err(error) => Err(format!("a bad chunk was not blamed on its sender: {error}")),
            Ok(()) => {
                let (_, restore, _directory) = std::mem::replace(&mut fresh, open().map_err(text)?);
                complete(restore, |from| snapshot.chunk(from))
            }
        }
    }))
}

/// A changed chunk that passes must be a shorter true one, so that the rest still gives the root.
fn complete(mut restore: Restore, chunk: impl Fn(Hash) -> Result<Vec<u8>, StoreError>) -> Verdict {
    while let Some(from) = restore.next() {
        restore.add(&chunk(from).map_err(text)?).map_err(text)?;
    }
    restore.finish().map(|()| true).map_err(text)
}

pub(super) fn exports(chain: &Chain) -> Result<Target<'_>> {
    let directory = TempDir::with_prefix("fhs-fuzz-")?;
    let file = directory.path().join("blocks");
    chain.store.export(&file, Height(1)..=Height(2), &mut drop)?;
    let samples = vec![Sample::opaque(&fs::read(&file)?)];
    let open = move || -> Result<_> {
        let data = TempDir::new_in(directory.path())?;
        Ok((Store::open(data.path(), &chain.genesis, &Accounts, Options::default())?, data))
    };
    let mut fresh = open()?;

    Ok(Target::new(samples, move |input| {
        fs::write(&file, input).map_err(text)?;
        let outcome = Executor::new(fresh.0.clone(), Arc::new(Accounts)).import(&file, &mut drop);
        for height in 1..=fresh.0.height().0 {
            let block = |store: &Store| store.block(Height(height)).map_err(text);
            require(block(&fresh.0)? == block(&chain.store)?, "a false block was imported")?;
        }
        if fresh.0.height() > Height(0) {
            fresh = open().map_err(text)?;
        }
        Ok(outcome.is_ok())
    }))
}

fn text(error: impl ToString) -> String {
    error.to_string()
}
