//! `fhs doctor`: looks a node over, running or not, and says what to fix. It changes nothing.

mod files;
mod host;
mod peers;

use std::fmt::Display;
use std::time::Duration;

use anyhow::ensure;
use clap::Args;
use fhs_consensus::NetworkKey;
use fhs_genesis::text;
use fhs_node::Config;
use fhs_rpc::Client;
use fhs_rpc::types::Status;
use serde::Serialize;
use serde_json::json;
use tokio::time::timeout;

use crate::applications::Applications;
use crate::args::{HomeArg, local_url};
use crate::output::{Output, table};
use crate::passphrase::PassphraseArg;
use crate::settings::SettingsArgs;

/// How long the node, or a peer, gets to answer.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Args)]
pub(crate) struct Command {
    #[command(flatten)]
    home: HomeArg,
    #[command(flatten)]
    settings: SettingsArgs,
    #[command(flatten)]
    passphrase: PassphraseArg,
}

impl Command {
    pub(crate) async fn run(self, apps: &Applications, out: &Output) -> anyhow::Result<()> {
        let (home, mut report) = (self.home.existing()?, Report::default());
        let config = files::config(&home, &self.settings, &mut report);
        let genesis = files::genesis(&home, apps, &mut report);
        let identity = files::keys(&home, &self.passphrase, &mut report);
        host::disk(&home, &mut report);
        host::open_files(&mut report);
        let mut running = None;
        if let Some(config) = &config {
            running = find_running(config, identity.as_ref().map(|it| it.network_key)).await;
            host::ports(config, running.as_ref().map(|(_, status)| status), &mut report);
        }
        if let (Some(config), Some(genesis), Some(identity)) = (&config, &genesis, &identity) {
            // The genesis set may be long gone, and only a running node can tell us so.
            let mut validators = genesis.validators.clone();
            if let Some((client, _)) = &running
                && let Ok(Ok(epoch)) = timeout(PATIENCE, client.validators(None)).await
            {
                validators = epoch.config().validators;
            }
            files::role(identity, &validators, config, &mut report);
            peers::check(config, genesis, &validators, identity.network_key, &mut report).await;
        }
        report.print(out)
    }
}

/// This home's node, if it answers on its RPC port.
async fn find_running(config: &Config, key: Option<NetworkKey>) -> Option<(Client, Status)> {
    let token = config.rpc.token_file.as_ref().map(|it| text::read(it, text::SMALL_FILE_BYTES));
    let token = token.and_then(Result::ok);
    let client = Client::with_token(&local_url(config.rpc.listen), token.as_deref()).ok()?;
    let status = timeout(PATIENCE, client.status()).await.ok()?.ok()?;
    (Some(status.network_key) == key).then_some((client, status))
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Verdict {
    Ok,
    /// The node runs, and is worse off than it could be.
    Warning,
    /// The node does not start, or cannot do its job.
    Problem,
}

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    verdict: Verdict,
    detail: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    fix: Option<String>,
}

#[derive(Default)]
struct Report(Vec<Finding>);

impl Report {
    fn ok(&mut self, check: &'static str, detail: impl Display) {
        self.0.push(Finding { check, verdict: Verdict::Ok, detail: detail.to_string(), fix: None });
    }

    fn warning(&mut self, check: &'static str, detail: impl Display, fix: impl Display) {
        let (detail, fix) = (format!("{detail:#}"), Some(fix.to_string()));
        self.0.push(Finding { check, verdict: Verdict::Warning, detail, fix });
    }

    fn problem(&mut self, check: &'static str, detail: impl Display, fix: impl Display) {
        let (detail, fix) = (format!("{detail:#}"), Some(fix.to_string()));
        self.0.push(Finding { check, verdict: Verdict::Problem, detail, fix });
    }

    fn print(self, out: &Output) -> anyhow::Result<()> {
        let mut rows = Vec::new();
        for Finding { check, verdict, detail, fix } in &self.0 {
            let verdict = match verdict {
                Verdict::Ok => "ok",
                Verdict::Warning => "warning",
                Verdict::Problem => "PROBLEM",
            };
            rows.push([verdict.into(), check.to_string(), detail.clone()]);
            rows.extend(
                fix.iter().map(|fix| [String::new(), String::new(), format!("fix: {fix}")]),
            );
        }
        let problems = self.0.iter().filter(|it| it.verdict == Verdict::Problem).count();
        out.print(&json!({ "healthy": problems == 0, "findings": self.0 }), table(rows))?;
        ensure!(problems == 0, "found {problems} problem{}", if problems == 1 { "" } else { "s" });
        Ok(())
    }
}
