//! `fhs health`: a running node's own verdict, for probes, scripts and people.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::ensure;
use clap::Args;
use fhs_genesis::{Home, KeyFile, PublicKey};
use fhs_monitoring::{Code, Verdict};
use fhs_node::Config;
use fhs_signer::SignerHome;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep, timeout};

use crate::args::HomeArg;
use crate::exit::Exit;
use crate::output::{Output, table};
use crate::settings::SettingsArgs;

/// How long the node gets to answer.
const PATIENCE: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(200);

#[derive(Args)]
pub(crate) struct Command {
    #[command(flatten)]
    home: HomeArg,
    #[command(flatten)]
    settings: SettingsArgs,
    /// Pass if the node is live, even if it is not ready
    #[arg(long)]
    live: bool,
    /// Keep asking for this long, until the node passes
    #[arg(long, value_name = "SECONDS", default_value_t = 0)]
    wait: u32,
}

impl Command {
    pub(crate) async fn run(self, out: &Output) -> anyhow::Result<()> {
        let home = self.home.existing()?;
        let (what, listen) = match SignerHome::of(&home) {
            Some(signer) => ("signer", signer.settings()?.metrics_listen),
            None => ("node", self.settings.load(&home)?.0.metrics.listen),
        };
        let passes = |verdict: &Verdict| if self.live { verdict.live } else { verdict.ready };
        let deadline = Instant::now() + Duration::from_secs(self.wait.into());
        let mut answer = ask_at(&home, listen).await;
        while !answer.as_ref().is_ok_and(passes) && Instant::now() < deadline {
            sleep(POLL).await;
            answer = ask_at(&home, listen).await;
        }
        let verdict = answer.map_err(|cause| {
            Exit::Unreachable.error(format_args!("the {what} does not answer at {listen}: {cause}"))
        })?;
        let state = match (verdict.live, verdict.ready) {
            (_, true) => "ready",
            (true, _) => "not ready",
            _ => "not live",
        };
        let reasons = reasons(&json!(verdict));
        let height =
            if what == "node" { format!(", at height {}", verdict.height) } else { String::new() };
        out.print(&verdict, format_args!("{state}{height}\n\n{reasons}"))?;
        ensure!(passes(&verdict), "the {what} is {state}");
        Ok(())
    }
}

/// The verdict of `home`'s node. That of some other node on its port is an error.
pub(crate) async fn ask(home: &Home, config: &Config) -> io::Result<Verdict> {
    ask_at(home, config.metrics.listen).await
}

/// The same for a node or a signer that serves it at `listen`.
pub(crate) async fn ask_at(home: &Home, listen: SocketAddr) -> io::Result<Verdict> {
    let verdict = timeout(PATIENCE, fhs_monitoring::ask(listen)).await??;
    let link = KeyFile::read(home.link_key_file()).ok().map(|file| file.public());
    let ours = KeyFile::read(home.network_key_file()).ok().map(|file| file.public());
    match verdict.network_key.zip(ours) {
        Some((key, ours))
            if ![Some(ours), link].contains(&Some(PublicKey::Network(key)))
                && !verdict.has(Code::KeyFileGone) =>
        {
            Err(io::Error::other(format!("another node does, with network key {key}")))
        }
        _ => Ok(verdict),
    }
}

/// The `reasons` and `warnings` of a verdict or a status, each with its cure.
pub(crate) fn reasons(answer: &Value) -> String {
    let mut rows = Vec::new();
    for (list, kind) in [("reasons", "reason"), ("warnings", "warning")] {
        for reason in answer[list].as_array().into_iter().flatten() {
            let text = |field: &str| reason[field].as_str().unwrap_or_default().replace('\n', " ");
            rows.push([kind.to_owned(), text("code"), text("message")]);
            let cure = Some(text("cure")).filter(|cure| !cure.is_empty());
            rows.extend(cure.map(|cure| [String::new(), String::new(), format!("fix: {cure}")]));
        }
    }
    table(rows)
}
