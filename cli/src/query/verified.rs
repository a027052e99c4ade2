//! Answers that rest on a proof. The node is trusted with nothing.

use std::fs::File;
use std::io::Write;
use std::path::Path;

use anyhow::{Context, anyhow, ensure};
use fhs_consensus::limits::MAX_SYSTEM_TRANSACTIONS;
use fhs_consensus::{Hash, Header, SystemTransaction, Transaction, merkle};
use fhs_ledger::Description;
use fhs_ledger::proof::{Proof, ProofError};
use fhs_rpc::Client;
use fhs_rpc::types::{Amount, Base64, Block, BlockId, Detail};
use serde_json::json;

use super::question::{Question, Reading};
use crate::proof::{Fact, Subject, Verifier, evidence_in, unverified};
use crate::report::Report;

pub(super) async fn ask(
    question: Question,
    client: &Client,
    mut verifier: Verifier,
    save_to: Option<&Path>,
) -> anyhow::Result<Report> {
    // The proofs would fail anyway, but less plainly.
    let (found, expected) = (client.status().await?.genesis_hash, verifier.genesis_hash());
    ensure!(found == expected, unverified(ProofError::WrongChain { found, expected }));

    let (subject, proof) = match &question {
        Question::Block { block, .. }
            if [BlockId::Height(0), BlockId::Hash(expected)].contains(block) =>
        {
            ensure!(save_to.is_none(), "the genesis file itself is the proof of block 0");
            return Ok(Fact::genesis_block(verifier.genesis(), expected));
        }
        &Question::Validators { epoch: Some(number) } => {
            follow_epochs(client, &mut verifier).await?;
            let epoch = verifier.light().map_err(unverified)?.epoch(number).map_err(unverified)?;
            let report = Fact::validators(epoch);
            if let Some(path) = save_to {
                let proof = verifier.epoch_proof(number);
                save(
                    &verifier,
                    proof.context("the genesis file itself is the proof of epoch 0")?,
                    path,
                )?;
            }
            return Ok(report);
        }
        question => fetch(question, client).await?,
    };
    // After the proof, so that its epoch is among them.
    follow_epochs(client, &mut verifier).await?;
    let mut report = verifier.verify(&subject, &proof).map_err(unverified)?.report;
    if let Proof::Transaction(proof) = &proof
        && proof.receipt.had_effect()
        && let Some(application) = fhs_ledger::builtin(&verifier.genesis().application)
    {
        let transaction = transaction(client, proof.transaction).await?;
        let is_system = SystemTransaction::is_system(transaction.bytes());
        if let Some(description) = application.describe(&transaction).filter(|_| !is_system) {
            report = with_description(report, description);
        }
    }
    if let (Question::Block { bodies, .. }, Proof::Block(proof)) = (question, &proof) {
        let header = &proof.headers[0];
        let block =
            client.block(BlockId::Hash(header.hash()), bodies.then_some(Detail::Full)).await?;
        report = with_transactions(report, header, block, bodies).map_err(unverified)?;
    }
    save_to.map_or(Ok(()), |path| save(&verifier, proof, path))?;
    Ok(report)
}

/// What the proof must be about, and the proof that the node offers.
async fn fetch(question: &Question, client: &Client) -> anyhow::Result<(Subject, Proof)> {
    let subject = match *question {
        Question::Account { height: Some(_), .. }
        | Question::Record { reading: Reading { height: Some(_), .. }, .. }
        | Question::State { reading: Reading { height: Some(_), .. }, .. } => {
            return Err(unverified(anyhow!(
                "only the latest state has proofs; leave out --height"
            )));
        }
        Question::Status => Subject::Status,
        Question::Validators { .. } => Subject::Validators,
        Question::Blacklist => Subject::Blacklist,
        Question::Block { block, .. } => Subject::Block(block),
        Question::Tx { hash } => Subject::Transaction(hash),
        Question::Account { address, .. } => Subject::Account(address),
        Question::Record { address, ref key, .. } => Subject::Record(address, key.read()?),
        Question::State { ref key, encoding, .. } => Subject::State(encoding.argument("KEY", key)?),
        Question::Supply => Subject::Supply,
        Question::Evidence { hash } => {
            let evidence = evidence_in(&transaction(client, hash).await?).map_err(unverified)?;
            return Ok((Subject::Evidence, Proof::Evidence(evidence)));
        }
        _ => {
            return Err(unverified(anyhow!(
                "this answer has no proof; --verify works with status, block, tx, account, record, \
                 state, supply, validators, blacklist and evidence"
            )));
        }
    };
    let bytes = match (&subject, subject.state_key()) {
        (Subject::Block(block), _) => offered(client.block_proof(*block).await?)?,
        (Subject::Transaction(hash), _) => offered(client.transaction_proof(*hash).await?)?,
        (_, Some(key)) => client.state_proof(key.into()).await?,
        (_, None) => client.chain_proof().await?,
    };
    Ok((subject, Proof::decode(&bytes).map_err(unverified)?))
}

/// The bytes that have this hash.
async fn transaction(client: &Client, hash: Hash) -> anyhow::Result<Transaction> {
    let transaction = Transaction::new(offered(client.raw_transaction(hash).await?)?.0);
    let is_asked_for = transaction.hash() == hash;
    ensure!(is_asked_for, unverified(ProofError::OtherSubject { what: "transaction" }));
    Ok(transaction)
}

fn with_description(mut report: Report, description: Description) -> Report {
    let Description { kind, sender, recipient, amount, nonce, summary, .. } = description;
    let fields = [
        ("kind", json!(kind)),
        ("sender", json!(sender)),
        ("recipient", json!(recipient)),
        ("amount", json!(amount.map(Amount))),
        ("nonce", json!(nonce)),
        ("summary", json!(summary)),
    ];
    for (name, value) in fields.into_iter().filter(|(_, value)| !value.is_null()) {
        report.json[name] = value;
    }
    Report::plain(report.json)
}

fn offered(bytes: Option<Base64>) -> anyhow::Result<Base64> {
    bytes.ok_or_else(|| {
        unverified(anyhow!("the node has nothing of the kind in its committed chain"))
    })
}

async fn follow_epochs(client: &Client, verifier: &mut Verifier) -> anyhow::Result<()> {
    loop {
        let page = client.epoch_proofs(Some(verifier.next_epoch()), None, None).await?;
        for bytes in &page.items {
            let Proof::Epoch(proof) = Proof::decode(bytes).map_err(unverified)? else {
                return Err(unverified(anyhow!(
                    "the node sent another proof in place of an epoch's"
                )));
            };
            verifier.advance(proof).map_err(unverified)?;
        }
        if page.items.is_empty() || page.next.is_none() {
            return Ok(());
        }
    }
}

/// Adds the block's transactions, if they are the ones that its verified header commits to.
fn with_transactions(
    mut report: Report,
    header: &Header,
    block: Option<Block>,
    with_bodies: bool,
) -> anyhow::Result<Report> {
    let block = block.context("the node withholds the block")?;
    let hashes = block.transactions.unwrap_or_default();
    let system_count = (block.system_count as usize).min(MAX_SYSTEM_TRANSACTIONS).min(hashes.len());
    let (system, application) = hashes.split_at(system_count);
    let root = |hashes: &[Hash]| merkle::root(hashes.iter().copied());
    let matches =
        (root(system), root(application)) == (header.system_root, header.transactions_root);
    ensure!(matches, "the node's list of transactions is not the one in the block");
    report.json["transaction_count"] = json!(hashes.len());
    report.json["system_count"] = json!(system_count);
    report.json["transactions"] = json!(hashes);
    if with_bodies {
        let bodies = block.bodies.unwrap_or_default();
        let matches = bodies.iter().map(|body| Hash::of(body)).eq(hashes);
        ensure!(matches, "the node's transactions are not the ones in the block");
        report.json["bodies"] = json!(bodies);
    }
    Ok(Report::plain(report.json).transactions())
}

fn save(verifier: &Verifier, proof: Proof, path: &Path) -> anyhow::Result<()> {
    let bytes = verifier.bundle(proof).encode();
    let write = |mut file: File| file.write_all(&bytes).and_then(|()| file.sync_all());
    File::create_new(path)
        .and_then(write)
        .with_context(|| format!("cannot write {}", path.display()))
}
