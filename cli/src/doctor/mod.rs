//! `fhs doctor`: looks a node over, running or not, and says what to fix. It changes nothing.

mod files;
mod host;
mod node;
mod peers;

use std::fmt::Display;
use std::time::Duration;

use anyhow::ensure;
use clap::Args;
use serde::Serialize;
use serde_json::json;

use self::node::Process;
use crate::applications::Applications;
use crate::args::HomeArg;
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
        let mut process = Process::Stopped;
        if let Some(config) = &config {
            process = node::check(&home, config, &mut report).await;
            host::ports(config, &process, &mut report);
        }
        let chain = genesis.and_then(|genesis| node::chain(&home, &genesis, &mut report));
        if let (Some(config), Some(chain), Some(identity)) = (&config, &chain, &identity) {
            host::mark(&home, config, chain, &mut report);
            files::role(identity, chain.epoch().validators(), config, &mut report);
            peers::check(config, chain, identity.network_key, &process, &mut report).await;
        }
        report.print(out)
    }
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Grade {
    Ok,
    /// The node runs, and is worse off than it could be.
    Warning,
    /// The node does not start, or cannot do its job.
    Problem,
}

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    verdict: Grade,
    detail: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    fix: Option<String>,
}

#[derive(Default)]
struct Report(Vec<Finding>);

impl Report {
    fn ok(&mut self, check: &'static str, detail: impl Display) {
        self.0.push(Finding { check, verdict: Grade::Ok, detail: detail.to_string(), fix: None });
    }

    fn warning(&mut self, check: &'static str, detail: impl Display, fix: impl Display) {
        let (detail, fix) = (format!("{detail:#}"), Some(fix.to_string()));
        self.0.push(Finding { check, verdict: Grade::Warning, detail, fix });
    }

    fn problem(&mut self, check: &'static str, detail: impl Display, fix: impl Display) {
        let (detail, fix) = (format!("{detail:#}"), Some(fix.to_string()));
        self.0.push(Finding { check, verdict: Grade::Problem, detail, fix });
    }

    fn print(self, out: &Output) -> anyhow::Result<()> {
        let mut rows = Vec::new();
        for Finding { check, verdict, detail, fix } in &self.0 {
            let verdict = match verdict {
                Grade::Ok => "ok",
                Grade::Warning => "warning",
                Grade::Problem => "PROBLEM",
            };
            rows.push([verdict.into(), check.to_string(), detail.clone()]);
            rows.extend(
                fix.iter().map(|fix| [String::new(), String::new(), format!("fix: {fix}")]),
            );
        }
        let problems = self.0.iter().filter(|it| it.verdict == Grade::Problem).count();
        out.print(&json!({ "healthy": problems == 0, "findings": self.0 }), table(rows))?;
        ensure!(problems == 0, "found {problems} problem{}", if problems == 1 { "" } else { "s" });
        Ok(())
    }
}
