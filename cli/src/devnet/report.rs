//! What a devnet tells its user: where the nodes are, and what to try.

use std::env;
use std::path::PathBuf;

use anyhow::ensure;
use fhs_consensus::Transaction;
use fhs_genesis::{AccountKey, KeyFile};
use fhs_ledger::accounts::{Call, Unsigned};
use fhs_rpc::Client;
use fhs_rpc::types::{Stage, TransactionStatus};
use serde_json::json;

use super::layout::{Devnet, Member};
use crate::args::local_url;
use crate::output::{Output, fields, shell_word, table};

/// Commits a transfer of 1 from dev0 to dev1, or one entry of a log.
pub(super) async fn demo(devnet: &Devnet) -> anyhow::Result<TransactionStatus> {
    let client = Client::new(&devnet.nodes[0].rpc_url())?;
    let transaction = if devnet.genesis.application == "log" {
        Transaction::new(format!("hello at {}", jiff::Timestamp::now()))
    } else {
        let key = AccountKey::read(devnet.account_file(0), None)?;
        let to = AccountKey::read(devnet.account_file(1), None)?.address();
        let nonce = client.account(key.address(), None).await?.nonce;
        let unsigned = Unsigned { nonce, expiry_us: None, call: Call::Transfer { to, amount: 1 } };
        unsigned.sign(&devnet.genesis_hash, &key)?
    };
    let status = client.send_transaction((&transaction).into(), Some(true), None).await?;
    let logs = devnet.dir.display();
    ensure!(
        status.status == Stage::Committed,
        "the first transaction is {}; see the logs in {logs}",
        status.status
    );
    Ok(status)
}

/// `process_ids` is `None` if the nodes were not started.
pub(super) fn print(
    devnet: &Devnet,
    process_ids: Option<&[Option<u32>]>,
    demo: Option<TransactionStatus>,
    out: &Output,
) -> anyhow::Result<()> {
    let genesis = &devnet.genesis;
    let header = ["node", "pid", "JSON-RPC and explorer", "/metrics and /health", "log"];
    let (mut rows, mut nodes) = (vec![header.map(String::from)], Vec::new());
    for (index, node) in devnet.nodes.iter().enumerate() {
        let Member { name, home, config } = node;
        let (pid, log) = (process_ids.and_then(|ids| ids[index]), node.log_file());
        let (rpc, metrics) = (node.rpc_url(), local_url(config.metrics.listen));
        nodes.push(json!({
            "name": name,
            "home": home.path().to_string_lossy(),
            "peer": config.network.listen,
            "rpc": rpc,
            "metrics": metrics,
            "log": log.to_string_lossy(),
            "pid": pid,
        }));
        let pid = pid.map_or("-".into(), |pid| pid.to_string());
        rows.push([name.clone(), pid, rpc, metrics, log.display().to_string()]);
    }
    let value = json!({
        "dir": devnet.dir.to_string_lossy(),
        "chain_id": genesis.chain_id,
        "genesis_hash": devnet.genesis_hash,
        "nodes": nodes,
        "monitoring": devnet.monitoring.to_string_lossy(),
        "demo": demo,
    });

    let (validators, count) = (genesis.validators.len(), devnet.nodes.len());
    let summary = fields(&[
        ("devnet", &devnet.dir.display()),
        ("genesis hash", &devnet.genesis_hash),
        ("application", &genesis.application),
        ("nodes", &format_args!("{count}, of which {validators} validate at genesis")),
    ]);
    let mut text = format!("{summary}\n{}\n", table(rows));
    if let Some(TransactionStatus { hash, height: Some(height), .. }) = demo {
        text += &format!("Committed transaction {hash} at height {height}.\n\n");
    }
    // The name by which we were called works again, whether or not we are on the PATH.
    let fhs = shell_word(&env::args_os().next().map_or("fhs".into(), PathBuf::from));
    text += &match process_ids {
        None => format!("Start it:\n  {fhs} devnet --dir {}", shell_word(&devnet.dir)),
        Some(_) => format!(
            "Try, in another terminal:\n  {fhs} {}\n\nStart Prometheus and Grafana:\n  {}\n\n\
             Ctrl-C stops the devnet. The same command resumes it.",
            suggestion(devnet),
            shell_word(&devnet.monitoring),
        ),
    };
    out.print(&value, text)
}

fn suggestion(devnet: &Devnet) -> String {
    let command = match KeyFile::read(devnet.account_file(1)) {
        _ if devnet.genesis.application == "log" => "tx log hello".into(),
        Ok(recipient) => {
            let key = shell_word(&devnet.account_file(0));
            format!("tx transfer --key {key} --to {} --amount 100", recipient.public())
        }
        Err(_) => "query status".into(),
    };
    format!("{command} --rpc {}", devnet.nodes[0].rpc_url())
}
