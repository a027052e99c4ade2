//! Checks a proof against the question asked, and reports nothing that the proof does not show.
//!
//! Each report has the field names of the unverified answer, less those that cannot be proved.

use anyhow::{Context, bail, ensure};
use fhs_consensus::{ChainSummary, Epoch, Evidence, Hash, Header, Transition};
use fhs_genesis::{Address, Genesis};
use fhs_ledger::proof::{OutputProof, Proof, ProofError, StateProof, TransactionProof};
use fhs_ledger::{LightClient, accounts};
use fhs_rpc::types::{self, Amount, Base64, BlockId, Stage, Time};
use serde_json::{Value, json};

use crate::answers;
use crate::builtin;
use crate::report::Report;

/// What a proof has to be about.
pub(crate) enum Subject {
    Block(BlockId),
    Transaction(Hash),
    Account(Address),
    Record(Address, Vec<u8>),
    Supply,
    State(Vec<u8>),
    Status,
    /// The status, the validators and the blacklist together.
    Chain,
    Validators,
    Blacklist,
    Epoch(u64),
    Evidence,
}

/// What a proof showed.
pub(crate) struct Fact {
    pub(crate) report: Report,
    /// For a fact that later blocks may change, when it held, in microseconds since 1970.
    pub(crate) time_us: Option<u64>,
}

impl Subject {
    /// What `proof` itself claims to be about.
    pub(crate) fn of(proof: &Proof, application: &str) -> anyhow::Result<Self> {
        Ok(match proof {
            Proof::Block(_) => Self::Block(BlockId::Latest),
            Proof::Transaction(proof) => Self::Transaction(proof.transaction),
            Proof::Output(OutputProof { transaction, output, .. }) => {
                Self::Transaction(output.alias.unwrap_or(transaction.transaction))
            }
            Proof::State(StateProof { key, .. }) if application == "accounts" => {
                match (accounts::parse_account_key(key), accounts::parse_record_key(key)) {
                    (Some(address), _) => Self::Account(address),
                    (_, Some((owner, key))) => Self::Record(owner, key.to_vec()),
                    _ if key == accounts::BURNED_KEY => Self::Supply,
                    _ => Self::State(key.clone()),
                }
            }
            Proof::State(proof) => Self::State(proof.key.clone()),
            Proof::Chain(_) => Self::Chain,
            Proof::Epoch(proof) => Self::Epoch(proof.config.number),
            Proof::Evidence(_) => Self::Evidence,
            _ => bail!("this kind of proof cannot be shown"),
        })
    }

    /// The key of the application's state that holds it, if one does.
    pub(crate) fn state_key(&self) -> Option<Vec<u8>> {
        match self {
            Self::Account(address) => Some(accounts::account_key(address).to_vec()),
            Self::Record(owner, key) => Some(accounts::record_key(owner, key)),
            Self::Supply => Some(accounts::BURNED_KEY.to_vec()),
            Self::State(key) => Some(key.clone()),
            _ => None,
        }
    }
}

pub(super) fn establish(
    light: &LightClient,
    genesis: &Genesis,
    subject: &Subject,
    proof: &Proof,
) -> anyhow::Result<Fact> {
    let lasting = |report| Ok(Fact { report, time_us: None });
    match (subject, proof, subject.state_key()) {
        (Subject::Block(id), Proof::Block(proof), _) => {
            let header = light.verify_block(proof)?;
            let time_us = (*id == BlockId::Latest).then_some(header.time_us);
            Ok(Fact { report: block(light, *id, header)?, time_us })
        }
        (Subject::Transaction(hash), Proof::Transaction(proof), _) => {
            lasting(transaction(light, *hash, proof)?)
        }
        (Subject::Transaction(name), Proof::Output(proof), _) => {
            lasting(output(light, genesis, *name, proof)?)
        }
        (Subject::Epoch(number), Proof::Epoch(proof), _) if proof.config.number == *number => {
            lasting(Fact::validators(&*light.verify_epoch(proof)?))
        }
        (Subject::Evidence, Proof::Evidence(proof), _) => lasting(evidence(light, proof)?),
        (_, Proof::State(proof), Some(key)) => {
            let as_of = light.verify_state(proof, &key)?;
            let mut answer = state(genesis, subject, proof.value.as_deref())?;
            answer["height"] = json!(as_of.height);
            answer["time"] = json!(Time(as_of.time_us));
            Ok(Fact {
                report: Report::plain(verified(answer)).fields("/meaning"),
                time_us: Some(as_of.time_us),
            })
        }
        (_, Proof::Chain(proof), _) => {
            let time_us = Some(light.verify_chain(proof)?.time_us);
            Ok(Fact { report: chain(light, genesis, subject, &proof.summary)?, time_us })
        }
        _ => Err(other("question")),
    }
}

impl Fact {
    /// The report on an epoch that is verified.
    pub(crate) fn validators(epoch: &Epoch) -> Report {
        let mut answer = json!(types::Epoch::from(epoch));
        answer["checkpoint"] = json!(epoch.anchor().block);
        answers::validators(verified(answer))
    }

    /// The report on block 0, which the genesis file is proof of.
    pub(crate) fn genesis_block(genesis: &Genesis, hash: Hash) -> Report {
        Report::plain(verified(json!({
            "hash": hash, "height": 0, "view": 0, "epoch": 0, "parent": null, "proposer": null,
            "time": Time(genesis.time_us), "transactions": [],
        })))
    }
}

fn other(what: &'static str) -> anyhow::Error {
    ProofError::OtherSubject { what }.into()
}

fn verified(mut answer: Value) -> Value {
    answer["verified"] = true.into();
    answer
}

fn block(light: &LightClient, id: BlockId, header: &Header) -> anyhow::Result<Report> {
    let is_asked_for = match id {
        BlockId::Height(height) => header.height.0 == height,
        BlockId::Hash(hash) => header.hash() == hash,
        BlockId::Latest => true,
    };
    ensure!(is_asked_for, other("block"));
    let executed = header.executed;
    Ok(Report::plain(verified(json!({
        "hash": header.hash(),
        "height": header.height,
        "view": header.view,
        "epoch": header.epoch,
        "parent": header.parent.block(),
        "proposer": light.epoch(header.epoch)?.validator(header.author).ok().map(|it| &it.name),
        "time": Time(header.time_us),
        "ends_epoch": matches!(header.transition, Transition::Change(_)),
        "executed": {
            "height": executed.height,
            "state_root": executed.state_root,
            "receipts_root": executed.receipts_root,
        },
    }))))
}

fn transaction(
    light: &LightClient,
    hash: Hash,
    proof: &TransactionProof,
) -> anyhow::Result<Report> {
    let (height, receipt) = (light.verify_transaction(proof, hash)?, &proof.receipt);
    let mut answer = json!({
        "hash": hash,
        "status": if receipt.is_success() { Stage::Committed } else { Stage::Failed },
        "height": height,
        "block": proof.block,
        "position": proof.path.index,
        "fee": Amount(receipt.fee()),
    });
    if let Some(reason) = receipt.reason() {
        answer["reason"] = reason.to_string().into();
        answer["reason_name"] = reason.name().into();
        answer["had_effect"] = receipt.had_effect().into();
    }
    let caveat = "It had no effect in this block. That does not rule out an effect in another.";
    Ok(Report::plain(verified(answer)).paragraph(if receipt.had_effect() { "" } else { caveat }))
}

fn output(
    light: &LightClient,
    genesis: &Genesis,
    name: Hash,
    proof: &OutputProof,
) -> anyhow::Result<Report> {
    light.verify_output(proof, name)?;
    let mut answer = transaction(light, proof.transaction.transaction, &proof.transaction)?.json;
    answer["alias"] = json!(proof.output.alias);
    answer["output"] = builtin::explain_output(&genesis.application, &proof.output)
        .unwrap_or_else(|| json!(Base64::from(&proof.output.data[..])));
    Ok(Report::plain(answer).fields("/output").rows(
        "/output/logs",
        &["address", "topics", "data"],
        "",
    ))
}

fn state(genesis: &Genesis, subject: &Subject, value: Option<&[u8]>) -> anyhow::Result<Value> {
    const FOREIGN: &str = "the value is not in the format of the accounts application";
    if value.is_none() && matches!(subject, Subject::Account(_) | Subject::Record(..)) {
        answers::require_known_layout(genesis)?;
    }
    Ok(match subject {
        Subject::Account(address) => {
            let account = value.map(|value| accounts::decode_account(value).context(FOREIGN));
            let account = account.transpose()?.unwrap_or_default();
            let (balance, nonce) = (Amount(account.balance), account.nonce);
            json!({ "address": address, "exists": value.is_some(), "balance": balance, "nonce": nonce })
        }
        Subject::Supply => {
            let burned = value.map_or(Some(0), accounts::decode_burned).context(FOREIGN)?;
            answers::supply(genesis, burned)?
        }
        Subject::Record(owner, key) => answers::entry(Some(owner), key, value.map(Base64::from)),
        _ => {
            let key = subject.state_key().unwrap_or_default();
            let mut entry = answers::entry(None, &key, value.map(Base64::from));
            if let Some(meaning) = builtin::explain_state(&genesis.application, &key, value) {
                entry["meaning"] = meaning;
            }
            entry
        }
    })
}

fn chain(
    light: &LightClient,
    genesis: &Genesis,
    subject: &Subject,
    summary: &ChainSummary,
) -> anyhow::Result<Report> {
    let listings = types::Blacklist::from(summary).listings;
    let epoch = || {
        let epoch = light.epoch(summary.epoch.number)?;
        ensure!(epoch.id() == summary.epoch, other("epoch"));
        Ok(epoch)
    };
    let mut status = verified(json!({
        "chain_id": genesis.chain_id,
        "genesis_hash": light.latest().spec().genesis_hash(),
        "application": genesis.application,
        "protocol": genesis.protocol,
        "height": summary.height,
        "block": summary.block,
        "time": Time(summary.time_us),
        "view": summary.view,
        "epoch": summary.epoch.number,
    }));
    Ok(match subject {
        Subject::Status => Report::plain(status),
        Subject::Validators => Fact::validators(epoch()?),
        Subject::Blacklist => answers::blacklist(Report::new(listings), "").paragraph(&format!(
            "Verified as of height {}, {}.",
            summary.height,
            Time(summary.time_us)
        )),
        Subject::Chain => {
            status["validators"] = json!(epoch()?.validators());
            status["blacklist"] = json!(listings);
            answers::blacklist(answers::validators(status), "/blacklist")
        }
        _ => return Err(other("question")),
    })
}

fn evidence(light: &LightClient, evidence: &Evidence) -> anyhow::Result<Report> {
    let offender = light.verify_evidence(evidence)?;
    Ok(Report::plain(verified(answers::evidence(&offender.name, evidence))))
}
