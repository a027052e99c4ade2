//! Proofs, snapshots and exported blocks.

use std::fs;
use std::sync::Arc;

use anyhow::{Context as _, Result};
use fhs_consensus::{Hash, Height, encode};
use fhs_genesis::Address;
use fhs_ledger::accounts::{self, Accounts};
use fhs_ledger::proof::{Proof, ProofBundle, ProofError};
use fhs_ledger::store::{Download, Manifest, Options};
use fhs_ledger::{Executor, Store, StoreError};
use tempfile::TempDir;

use crate::chain::Chain;
use crate::target::{Target, Verdict, canonical, require, text};

pub(crate) fn target(chain: &Chain) -> Result<Target<'_>> {
    let target = with_proofs(Target::default(), chain)?;
    with_exports(with_snapshots(target, chain)?, chain)
}

fn with_proofs<'a>(target: Target<'a>, chain: &'a Chain) -> Result<Target<'a>> {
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
    let target = target.with(b'b', [bundle.encode()], |input| {
        canonical(input, ProofBundle::decode(input).map(|bundle| bundle.encode()))
    });
    Ok(target.with(b'p', proofs.iter().map(Proof::encode), |input| {
        let Ok(proof) = Proof::decode(input) else { return Ok(false) };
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

fn with_snapshots<'a>(target: Target<'a>, chain: &'a Chain) -> Result<Target<'a>> {
    let snapshot = chain.store.snapshot(None)?.context("there is no snapshot")?;
    let chunk = snapshot.chunk(Hash::default())?;
    let (epochs, manifest) = (chain.store.epoch_proofs(1, 8)?, snapshot.manifest().clone());
    let open = move || -> Result<_> {
        let directory = TempDir::with_prefix("fhs-fuzz-")?;
        let store = Store::open(directory.path(), &chain.genesis, &Accounts, Options::default())?;
        let download =
            Download::begin(store.clone(), manifest.clone(), &chain.client, epochs.clone())?;
        Ok((store, download, directory))
    };
    let (empty, mut fresh) = (open()?, open()?);
    let (epochs, manifest) = (chain.store.epoch_proofs(1, 8)?, snapshot.manifest().clone());

    let target = target.with(b'm', [encode(&manifest)], move |input| {
        let Ok(offered) = borsh::from_slice::<Manifest>(input) else { return Ok(false) };
        let ((store, ..), is_same) = (&empty, offered.chain.summary == manifest.chain.summary);
        let begun = Download::begin(store.clone(), offered, &chain.client, epochs.clone());
        require(is_same || begun.is_err(), "a false manifest passed").map(|()| begun.is_ok())
    });
    Ok(target.with(b'c', [chunk.clone()], move |input| {
        // An unchanged chunk would cost a new database, and teach nothing.
        if input == chunk {
            return Ok(true);
        }
        match fresh.1.add(input) {
            Err(StoreError::BadSnapshot { .. }) => Ok(false),
            Err(error) => Err(format!("a bad chunk was not blamed on its sender: {error}")),
            Ok(()) => {
                let (_, download, _directory) =
                    std::mem::replace(&mut fresh, open().map_err(text)?);
                complete(download, |from| snapshot.chunk(from))
            }
        }
    }))
}

/// A changed chunk that passes must be a shorter true one, so that the rest still gives the root.
fn complete(
    mut download: Download,
    chunk: impl Fn(Hash) -> Result<Vec<u8>, StoreError>,
) -> Verdict {
    while let Some(from) = download.next() {
        download.add(&chunk(from).map_err(text)?).map_err(text)?;
    }
    download.finish().map(|()| true).map_err(text)
}

fn with_exports<'a>(target: Target<'a>, chain: &'a Chain) -> Result<Target<'a>> {
    let directory = TempDir::with_prefix("fhs-fuzz-")?;
    let file = directory.path().join("blocks");
    chain.store.export(&file, Height(1)..=Height(2), &mut drop)?;
    let sample = fs::read(&file)?;
    let open = move || -> Result<_> {
        let data = TempDir::new_in(directory.path())?;
        Ok((Store::open(data.path(), &chain.genesis, &Accounts, Options::default())?, data))
    };
    let mut fresh = open()?;

    Ok(target.with(b'e', [sample], move |input| {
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
