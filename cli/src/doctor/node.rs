//! The node itself: its own verdict if it runs, and how far its database has come.

use std::time::Duration;

use fhs_consensus::ChainState;
use fhs_genesis::{Genesis, Home, text};
use fhs_ledger::{Store, StoreError};
use fhs_monitoring::{Code, Reason, Verdict};
use fhs_node::Config;
use fhs_rpc::{Client, ClientError};
use tokio::time::timeout;

use super::findings::Findings;
use crate::args::local_url;
use crate::health;

/// A running node may delete a file just as we come to read it.
const PEEKS: usize = 3;

/// How long the node, or a peer, gets to answer.
pub(super) const PATIENCE: Duration = Duration::from_secs(10);

/// Whether a home's node runs.
pub(super) enum Process {
    Stopped,
    /// Something holds the database, and does not answer.
    Silent,
    Running(Verdict),
}

/// Reports the node's verdict as it stands, so that a node that is not ready never passes.
pub(super) async fn check(home: &Home, config: &Config, report: &mut Findings) -> Process {
    let (answer, listen) = (health::ask(home, config).await, config.metrics.listen);
    let verdict = match (answer, Store::is_in_use(&home.data_dir())) {
        (Err(_), false) => {
            report.ok("node", "not running, so only its files and its peers are checked");
            return Process::Stopped;
        }
        (Err(cause), true) => {
            report.problem(
                "node",
                format_args!("its database is in use, but it does not answer at {listen}: {cause}"),
                "if it is suspended or hung, resume or restart it; if it runs with flags or \
                 variables, give the same to doctor",
            );
            return Process::Silent;
        }
        (Ok(verdict), false) if verdict.network_key.is_none() => {
            report.ok("node", "not running; some node of an older release has its port");
            return Process::Stopped;
        }
        (Ok(verdict), false) if !verdict.has(Code::FilesReplaced) => {
            report.problem(
                "node",
                format_args!("a node with this home's key answers at {listen}, from another home"),
                "never start both; to make a second node, run fhs init",
            );
            return Process::Stopped;
        }
        (Ok(verdict), _) => verdict,
    };
    if verdict.ready {
        report.ok("node", format_args!("running and ready, at height {}", verdict.height));
        rpc(config, report).await;
    }
    for Reason { code, message, cure, .. } in &verdict.reasons {
        report.problem("node", format_args!("not ready ({code}): {message}"), cure);
    }
    for Reason { code, message, cure, .. } in &verdict.warnings {
        if code == Code::ClockBehindChain.name() {
            // The node can still vote, but every block that it makes bears a false time.
            report.problem("clock", message, cure);
        } else if code != Code::DiskLow.name() {
            report.warning("node", format_args!("{message} ({code})"), cure);
        }
    }
    Process::Running(verdict)
}

async fn rpc(config: &Config, report: &mut Findings) {
    let token = config.rpc.token_file.as_ref().map(|it| text::read(it, text::SMALL_FILE_BYTES));
    let (token, url) = (token.and_then(Result::ok), local_url(config.rpc.listen));
    let call = async { Client::with_token(&url, token.as_deref())?.status().await };
    let fix = "if the node runs with flags or variables, give the same to doctor; or restart it";
    match timeout(PATIENCE, call).await {
        Ok(Ok(status)) => {
            report.ok("node", format_args!("release {} answers at {url}", status.version));
            if let Some(height) = status.halt_height {
                report.ok("node", format_args!("it will stop after block {height}"));
            }
        }
        Ok(Err(error @ ClientError::Refused(_))) => {
            report.warning("node", format_args!("{url} turns a call away: {error}"), fix);
        }
        Ok(Err(error)) => report.problem("node", format_args!("JSON-RPC fails: {error}"), fix),
        Err(_) => report.problem("node", format_args!("{url} does not answer in time"), fix),
    }
}

/// The chain as the database has it, or else as genesis does.
pub(super) fn chain(home: &Home, genesis: &Genesis, report: &mut Findings) -> Option<ChainState> {
    let peek = || Store::peek(&home.data_dir(), genesis);
    match (1..PEEKS).find_map(|_| peek().ok()).map_or_else(peek, Ok) {
        Ok(chain) => {
            let (height, epoch) = (chain.height(), chain.epoch().number());
            report.ok("database", format_args!("at height {height}, in epoch {epoch}"));
            return Some(chain);
        }
        Err(StoreError::Missing { .. }) => {
            report.ok("database", "none yet, so the node is judged by the genesis validators");
        }
        Err(error @ StoreError::OtherGenesis { .. }) => {
            let fix = "put the right genesis.json back, or make a new home for the new chain";
            report.problem("database", error, fix);
        }
        Err(error) => report.problem("database", error, "see docs/storage.md"),
    }
    genesis.chain_state().ok()
}
