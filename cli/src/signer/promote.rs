//! `fhs signer status` and `promote`, which call the signer with a node's link key.

use std::time::Duration;

use anyhow::ensure;
use clap::Args;
use fhs_consensus::{Call, DeskStatus, NetworkKey};
use fhs_genesis::Home;
use fhs_monitoring::{Code, Verdict};
use fhs_node::Config;
use fhs_signer::link::Dialer;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep};

use super::attach::dialer;
use crate::args::{HomeArg, read_genesis};
use crate::exit::Exit;
use crate::health;
use crate::key::public_key;
use crate::output::{Output, fields, table};
use crate::passphrase::PassphraseArg;
use crate::settings::SettingsArgs;

const POLL: Duration = Duration::from_millis(50);

const LAGGING: [Code; 5] =
    [Code::Syncing, Code::Behind, Code::CannotCatchUp, Code::NoPeers, Code::CutOff];

#[derive(Args)]
pub(crate) struct Status {
    #[command(flatten)]
    home: HomeArg,
    #[command(flatten)]
    settings: SettingsArgs,
    #[command(flatten)]
    passphrase: PassphraseArg,
}

#[derive(Args)]
pub(crate) struct Promote {
    #[command(flatten)]
    node: Status,
    /// Promote it even if it is not running, or lacks the validator's network key
    #[arg(long)]
    force: bool,
    /// Wait this long for the node to be ready to vote; 0 does not wait
    #[arg(long, value_name = "SECONDS", default_value_t = 15)]
    wait: u32,
}

/// A node's home, and the way to its signer.
struct Node {
    home: Home,
    config: Config,
    dialer: Dialer,
}

impl Node {
    fn link_key(&self) -> NetworkKey {
        self.dialer.secret.network_key()
    }

    async fn call(&self, call: Call) -> anyhow::Result<DeskStatus> {
        let address = &self.dialer.address;
        self.dialer.call(call).await.map_err(|cause| {
            Exit::Unreachable.error(format_args!("no link to the signer at {address}: {cause}"))
        })
    }

    /// Its verdict, once that says that it is ready as the validator, or else the last one.
    async fn wait_voting(&self, limit: Duration) -> anyhow::Result<(bool, Option<Verdict>)> {
        let identity = Some(public_key(&self.home.network_key_file())?);
        let deadline = Instant::now() + limit;
        loop {
            let verdict = health::ask(&self.home, &self.config).await.ok();
            let is_voting =
                verdict.as_ref().is_some_and(|it| it.ready && it.network_key == identity);
            if is_voting || Instant::now() >= deadline {
                return Ok((is_voting, verdict));
            }
            sleep(POLL).await;
        }
    }
}

impl Status {
    fn open(&self) -> anyhow::Result<Node> {
        let home = self.home.of_node()?;
        let (config, _) = self.settings.load(&home)?;
        let dialer = dialer(&config, &self.passphrase.keys(&home)?, read_genesis(&home)?.hash())?;
        Ok(Node { home, config, dialer })
    }

    pub(super) async fn run(self, out: &Output) -> anyhow::Result<()> {
        let node = self.open()?;
        let (value, text) = describe(&node.call(Call::Look).await?, &node);
        out.print(&value, text)
    }
}

fn describe(status: &DeskStatus, node: &Node) -> (Value, String) {
    let role = |key| if status.active == Some(key) { "active" } else { "standby" };
    let (mut rows, mut nodes) = (vec![["link key", "role", "link", ""].map(String::from)], vec![]);
    for &key in &status.nodes {
        let is_connected = status.connected.contains(&key);
        nodes.push(json!({ "link_key": key, "role": role(key), "connected": is_connected }));
        let link = if is_connected { "connected" } else { "away" };
        let note = if key == node.link_key() { "this node" } else { "" };
        rows.push([key.to_string(), role(key).into(), link.into(), note.into()]);
    }
    let signed = status.record.safety.mark().signed;
    let keys: Vec<_> = status.keys.iter().map(|(_, proposal_key)| proposal_key).collect();
    let summary = fields(&[
        ("signer", &node.dialer.address),
        ("validator keys", &keys.len()),
        ("signed through", &signed),
    ]);
    let mut text = format!("{summary}\n{}", table(rows));
    if let Some(cause) = fhs_signer::describe_wait(status) {
        text += &format!("\nNothing is signed: {cause}.");
    }
    let value = json!({
        "role": role(node.link_key()),
        "nodes": nodes,
        "awaited": status.awaited,
        "proposal_keys": keys,
        "signed": { "epoch": signed.epoch, "view": signed.view.0 },
    });
    (value, text)
}

impl Promote {
    pub(super) async fn run(self, out: &Output) -> anyhow::Result<()> {
        let node = self.node.open()?;
        let (before, own) = (node.call(Call::Look).await?, node.link_key());
        let is_running = before.connected.contains(&own);
        ensure!(
            is_running || self.force || before.active == Some(own),
            Exit::Refused.error(
                "this node is not connected to the signer, so the validator would not vote; start \
                 it first, or give --force"
            )
        );
        let verdict = health::ask(&node.home, &node.config).await.ok();
        let reasons = verdict.iter().flat_map(|verdict| &verdict.reasons);
        if let Some(reason) =
            reasons.filter(|_| !self.force).find(|it| it.code == Code::NoKey.name())
        {
            let message = format_args!("this node {}; mend that, or give --force", reason.message);
            return Err(Exit::Refused.error(message));
        }
        let status = node.call(Call::Promote).await?;
        ensure!(
            !status.record.is_doubted,
            Exit::Refused.error(format_args!(
                "nothing was promoted: {}; {}",
                fhs_signer::describe_wait(&status).unwrap_or_default(),
                Code::SignerWaiting.cure()
            ))
        );

        let mut warnings = Vec::new();
        if let Some(old) = before.active.filter(|it| *it != own && before.connected.contains(it)) {
            warnings.push(format!(
                "the node {old} was active and still connected. It gets no more signatures, and the \
                 validator misses its votes until this node has taken over"
            ));
        }
        let lags = |it: &&Verdict| LAGGING.iter().any(|code| it.has(*code));
        if let Some(Verdict { height, .. }) = verdict.as_ref().filter(lags) {
            warnings.push(format!(
                "this node lags or is cut off, at height {height}. The validator misses its votes until it has \
                 caught up"
            ));
        }
        warnings.iter().for_each(|warning| out.note(format_args!("warning: {warning}.")));

        let (is_voting, verdict) = node.wait_voting(Duration::from_secs(self.wait.into())).await?;
        let reasons =
            verdict.map_or("It does not answer.".into(), |it| health::reasons(&json!(it)));
        let text = match is_voting {
            true => "This node is active, and ready.".into(),
            false if self.wait == 0 => "This node is active.".into(),
            false => format!("This node is active, but not ready.\n{reasons}"),
        };
        let value = json!({ "active": own, "previous": before.active, "ready": is_voting, "warnings": warnings });
        out.print(&value, text)?;
        ensure!(is_voting || self.wait == 0, Exit::Pending.error("the node is not ready yet"));
        Ok(())
    }
}
