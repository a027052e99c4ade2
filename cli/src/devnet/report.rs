//! What a devnet tells its user: where the nodes are, and what to try.

use anyhow::ensure;
use fhs_rpc::types::{Stage, TransactionStatus};
use serde_json::json;

use super::layout::{DevnetDir, DevnetSigner, Member, log_file};
use crate::Plugin;
use crate::args::local_url;
use crate::output::{Output, fields, program_path, shell_word, table};

/// What there is to say once the nodes run.
pub(super) struct Started {
    /// Each node's process id and then each signer's, unless it has ended.
    pub(super) ids: Vec<Option<u32>>,
    pub(super) demo: Option<TransactionStatus>,
    pub(super) advice: String,
}

/// Commits the application's first transaction.
pub(super) async fn demo(
    devnet: &DevnetDir,
    plugin: &dyn Plugin,
) -> anyhow::Result<TransactionStatus> {
    let running = devnet.for_plugin()?;
    let transaction = plugin.demo(&running).await?;
    let status = running.client.send_transaction((&transaction).into(), Some(true), None).await?;
    let logs = devnet.dir.display();
    ensure!(
        status.status == Stage::Committed,
        "the first transaction is {}; see the logs in {logs}",
        status.status
    );
    Ok(status)
}

pub(super) fn print(
    devnet: &DevnetDir,
    started: Option<Started>,
    out: &Output,
) -> anyhow::Result<()> {
    let demo = started.as_ref().and_then(|started| started.demo.as_ref());
    let genesis = &devnet.genesis;
    let header = ["node", "pid", "JSON-RPC and explorer", "/metrics and /health", "log"];
    let (mut rows, mut nodes) = (vec![header.map(String::from)], Vec::new());
    for (index, node) in devnet.nodes.iter().enumerate() {
        let Member { name, home, config } = node;
        let (pid, log) = (started.as_ref().and_then(|started| started.ids[index]), log_file(home));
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
    let mut signers = Vec::new();
    for (index, DevnetSigner { name, home, settings }) in (nodes.len()..).zip(&devnet.signers) {
        let (pid, log) = (started.as_ref().and_then(|it| it.ids[index]), log_file(&home.0));
        let (home, metrics) = (home.0.path(), local_url(settings.metrics_listen));
        signers.push(json!({
            "name": name,
            "home": home.to_string_lossy(),
            "listen": settings.listen,
            "metrics": metrics,
            "log": log.to_string_lossy(),
            "pid": pid,
        }));
        let pid = pid.map_or("-".into(), |pid| pid.to_string());
        rows.push([name.clone(), pid, "-".into(), metrics, log.display().to_string()]);
    }
    let value = json!({
        "dir": devnet.dir.to_string_lossy(),
        "chain_id": genesis.chain_id,
        "genesis_hash": devnet.genesis_hash,
        "nodes": nodes,
        "signers": signers,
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
    let program = shell_word(&program_path());
    text += &match &started {
        None => format!("Start it:\n  {program} devnet --dir {}", shell_word(&devnet.dir)),
        Some(Started { advice, .. }) => format!(
            "{advice}\n\nStart Prometheus and Grafana:\n  {}\n\n\
             Ctrl-C stops the devnet. The same command resumes it.",
            shell_word(&devnet.monitoring),
        ),
    };
    out.print(&value, text)
}
