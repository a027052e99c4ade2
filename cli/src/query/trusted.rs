//! Answers taken on the node's word.

use anyhow::{Context, anyhow};
use fhs_consensus::{Hash, Transaction};
use fhs_genesis::Genesis;
use fhs_ledger::accounts;
use fhs_rpc::Client;
use fhs_rpc::types::{Base64, BlockTree, Detail, StateValue};
use serde::Serialize;
use serde_json::{Value, json};

use super::question::{Paging, Question};
use crate::answers;
use crate::output::table;
use crate::proof::evidence_in;
use crate::report::{Report, one_line};

const RECEIPT: &[&str] = &[
    "height",
    "position",
    "hash",
    "status",
    "kind",
    "sender",
    "recipient",
    "amount",
    "fee",
    "reason_name",
];
const NO_BLOCK: &str = "there is no such committed block";

pub(super) async fn ask(question: Question, client: &Client) -> anyhow::Result<Report> {
    Ok(match question {
        Question::Status => {
            let status = client.status().await?;
            let versions = table(status.peer_versions.iter().map(|(version, peers)| {
                [format!("peers on {version}"), peers.join(", ")].map(|it| one_line(it.as_bytes()))
            }));
            let report = Report::plain(status).paragraph(&versions);
            let reasons = crate::health::reasons(&report.json);
            report.paragraph(&reasons)
        }
        Question::Block { block, bodies } => {
            let block = client.block(block, bodies.then_some(Detail::Full)).await?;
            let Some(block) = block else { return Err(not_found(client, NO_BLOCK).await) };
            Report::plain(block).transactions()
        }
        Question::Blocks { from, to, page: Paging { cursor, limit } } => {
            let blocks = client.blocks(from, to, Some(Detail::Header), cursor, limit).await?;
            let columns = ["height", "view", "time", "proposer", "transaction_count", "hash"];
            page(blocks, &columns, "No blocks.")
        }
        Question::Receipts { block, page: Paging { cursor, limit } } => {
            let Some(receipts) = client.receipts(block, cursor, limit).await? else {
                return Err(not_found(client, NO_BLOCK).await);
            };
            page(receipts, RECEIPT, "No transactions.")
        }
        Question::Tx { hash } => {
            with_pruning(Report::plain(client.transaction(hash, None, None).await?))
        }
        Question::Account { address, height } => {
            Report::plain(client.account(address, height).await?)
        }
        Question::History { address, page: Paging { cursor, limit }, .. } => {
            let history = client.account_history(address, cursor, limit).await?;
            let if_empty = if history.oldest_height.is_some() { "" } else { "No transactions." };
            page(history, RECEIPT, if_empty)
        }
        Question::Record { address, key, reading } => {
            let key = key.read()?;
            let StateValue { value, height, .. } =
                client.record(address, key[..].into(), reading.height).await?;
            at_height(answers::entry(Some(&address), &key, value), height)
        }
        Question::Records { address, prefix, encoding, page: Paging { cursor, limit } } => {
            let prefix = prefix.map(|prefix| encoding.argument("--prefix", &prefix)).transpose()?;
            let records = client.records(address, prefix.map(Base64::from), cursor, limit).await?;
            page(records, &["key", "value"], "No records.")
        }
        Question::State { key, encoding, reading } => {
            let key = encoding.argument("KEY", &key)?;
            let StateValue { value, height, .. } =
                client.state(key[..].into(), reading.height).await?;
            at_height(answers::entry(None, &key, value), height)
        }
        Question::Supply => {
            let state = client.state(accounts::BURNED_KEY.into(), None).await?;
            let burned = state.value.and_then(|value| accounts::decode_burned(&value));
            at_height(answers::supply(&genesis(client).await?, burned.unwrap_or(0))?, state.height)
        }
        Question::Validators { epoch } => answers::validators(client.validators(epoch).await?),
        Question::Blacklist => answers::blacklist(Report::new(client.blacklist().await?), ""),
        Question::Evidence { hash } => evidence(client, hash).await?,
        Question::Primaries(Paging { cursor, limit }) => {
            page(client.primaries(cursor, limit.or(Some(16))).await?, &["view", "validator"], "")
        }
        Question::Tree => tree(client.block_tree().await?),
        Question::Mempool(Paging { cursor, limit }) => {
            let columns = ["hash", "size_bytes", "age_ms", "sender", "nonce", "behind_gap"];
            let report = Report::plain(client.mempool(cursor, limit).await?);
            with_cursor(report.rows("/items", &columns, ""))
        }
        Question::Peers(Paging { cursor, limit }) => {
            let columns =
                ["validator", "address", "inbound", "height", "clock_ahead_ms", "network_key"];
            page(client.peers(cursor, limit).await?, &columns, "No peers.")
        }
        Question::Genesis => {
            let report = Report::new(genesis(client).await?);
            let text = format!("{:#}", report.json);
            report.paragraph(&text)
        }
    })
}

fn page(page: impl Serialize, columns: &[&str], if_empty: &str) -> Report {
    with_pruning(with_cursor(Report::new(page).rows("/items", columns, if_empty)))
}

fn with_pruning(report: Report) -> Report {
    let note = report.json["oldest_height"].as_u64().map(answers::pruning_note);
    report.paragraph(&note.unwrap_or_default())
}

/// The error for something that the node did not find, perhaps because it has pruned it.
async fn not_found(client: &Client, cause: &str) -> anyhow::Error {
    let first = client.blocks(None, None, Some(Detail::Header), None, Some(1)).await;
    match first.ok().and_then(|page| page.oldest_height) {
        Some(oldest) => anyhow!("{cause} from height {oldest} on, the oldest that this node keeps"),
        None => anyhow!("{cause}"),
    }
}

fn with_cursor(report: Report) -> Report {
    let next = report.json["next"].as_str().map(|cursor| one_line(cursor.as_bytes()));
    report.paragraph(
        &next.map(|cursor| format!("For more, add: --cursor {cursor}")).unwrap_or_default(),
    )
}

fn at_height(mut answer: Value, height: u64) -> Report {
    answer["height"] = json!(height);
    Report::plain(answer)
}

fn tree(tree: BlockTree) -> Report {
    let high_qc = format!("The highest QC is for view {}.", tree.high_qc.view);
    let columns = ["height", "view", "proposer", "transaction_count", "hash", "parent"];
    Report::plain(tree).rows("/blocks", &columns, "No uncommitted blocks.").paragraph(&high_qc)
}

async fn evidence(client: &Client, hash: Hash) -> anyhow::Result<Report> {
    let Some(bytes) = client.raw_transaction(hash).await? else {
        return Err(not_found(client, "no committed block holds that transaction").await);
    };
    let evidence = evidence_in(&Transaction::new(bytes.0.clone()))?;
    let epoch = client.validators(Some(evidence.round().epoch)).await?;
    let offender = epoch.validators.get(usize::from(evidence.offender()));
    let mut answer =
        answers::evidence(&offender.context("it accuses no validator")?.name, &evidence);
    answer["transaction"] = json!(bytes);
    Ok(Report::plain(answer))
}

/// Joins the pages of the genesis file.
async fn genesis(client: &Client) -> anyhow::Result<Genesis> {
    let read = |page: serde_json::Map<_, _>| {
        serde_json::from_value::<Genesis>(page.into()).context("cannot read the node's genesis")
    };
    let first = client.genesis(None, Some(1000)).await?;
    let (mut genesis, mut cursor) = (read(first.genesis)?, first.next);
    while cursor.is_some() {
        let page = client.genesis(cursor, Some(1000)).await?;
        genesis.accounts.extend(read(page.genesis)?.accounts);
        cursor = page.next;
    }
    Ok(genesis)
}
