//! The devnet's nodes and signers as child processes.

use std::fs::{self, File};
use std::process::{ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{env, io};

use anyhow::{Context, bail};
use fhs_genesis::Home;
use fhs_rpc::{Client, ClientError};
use fhs_signer::SignerHome;
use futures::future::{join_all, select_all};
use tokio::process::{Child, ChildStdin, Command};
use tokio::time::{sleep, timeout};

use super::layout::{DevnetDir, Member, log_file};
use crate::output::{Output, program_name, shell_word};
use crate::run::SHUTDOWN_LIMIT;
use crate::signals::Signals;

const POLL: Duration = Duration::from_millis(25);
const STATUS_LIMIT: Duration = Duration::from_secs(2);
/// How long to wait for nodes that answer to find one another. A config may keep some apart.
const MESH_LIMIT: Duration = Duration::from_secs(10);

/// A node, or a signer.
#[derive(Clone, Copy)]
struct Part<'a> {
    name: &'a str,
    home: &'a Home,
    node: Option<&'a Member>,
}

impl Part<'_> {
    fn command(&self) -> &'static [&'static str] {
        if self.node.is_some() { &["run"] } else { &["signer", "run"] }
    }
}

pub(super) struct Processes<'a> {
    running: Vec<(Part<'a>, Child)>,
    /// A node stops when its pipe closes, and the kernel closes these even after `kill -9`.
    lifelines: Vec<ChildStdin>,
    validators: usize,
}

impl<'a> Processes<'a> {
    pub(super) fn spawn(devnet: &'a DevnetDir) -> anyhow::Result<Self> {
        let (mut running, mut lifelines) = (Vec::new(), Vec::new());
        let nodes =
            devnet.nodes.iter().map(|it| Part { name: &it.name, home: &it.home, node: Some(it) });
        let signers =
            devnet.signers.iter().map(|it| Part { name: &it.name, home: &it.home.0, node: None });
        for node in nodes.chain(signers) {
            let mut child = spawn(node).with_context(|| format!("cannot start {}", node.name))?;
            lifelines.extend(child.stdin.take());
            running.push((node, child));
        }
        Ok(Self { running, lifelines, validators: devnet.genesis.validators.len() })
    }

    /// Each node's process id and then each signer's, unless it has ended.
    pub(super) fn ids(&self) -> Vec<Option<u32>> {
        self.running.iter().map(|(_, child)| child.id()).collect()
    }

    /// Waits until each node answers calls and has its peers. One that fails to start is an error;
    /// one that somebody kills meanwhile is not.
    pub(super) async fn wait_until_up(&mut self) -> anyhow::Result<()> {
        let mut first_answer = None;
        for (node, child) in &mut self.running {
            let client = node.node.map(|node| Client::new(&node.rpc_url())).transpose()?;
            loop {
                if let Some(status) = child.try_wait()? {
                    if status.code().is_some_and(|code| code != 0) {
                        bail!("{} did not start: {}", node.name, last_words(*node));
                    }
                    break;
                }
                let Some(client) = &client else {
                    let waited = first_answer.get_or_insert_with(Instant::now).elapsed();
                    if is_signing(node.home).await || waited > MESH_LIMIT {
                        break;
                    }
                    sleep(POLL).await;
                    continue;
                };
                match timeout(STATUS_LIMIT, client.status()).await {
                    Ok(Ok(status)) => {
                        let waited = first_answer.get_or_insert_with(Instant::now).elapsed();
                        if status.peers + 1 >= self.validators as u64 || waited > MESH_LIMIT {
                            break;
                        }
                    }
                    // It wants a token, so it is up.
                    Ok(Err(ClientError::Refused(_))) => break,
                    _ => {}
                }
                sleep(POLL).await;
            }
        }
        Ok(())
    }

    /// Reports each node that ends, and carries on while any runs. None is restarted: killing one
    /// is how people try the chain out.
    pub(super) async fn watch(&mut self, out: &Output) -> anyhow::Result<()> {
        while !self.running.is_empty() {
            let exits = self.running.iter_mut().map(|(_, child)| Box::pin(child.wait()));
            let (status, position, _) = select_all(exits).await;
            // Ctrl-C reaches the nodes too. Give our own a moment to arrive, and end this watch.
            sleep(4 * POLL).await;
            let (node, _) = self.running.remove(position);
            out.note(obituary(node, status?));
        }
        bail!("every node has stopped")
    }

    /// Stops the nodes cleanly, or at once after another signal.
    pub(super) async fn stop(mut self, signals: &mut Signals) {
        self.lifelines.clear();
        let exits = join_all(self.running.iter_mut().map(|(_, child)| child.wait()));
        tokio::select! {
            _ = timeout(SHUTDOWN_LIMIT, exits) => {}
            _ = signals.next() => {}
        }
        join_all(self.running.iter_mut().map(|(_, child)| child.kill())).await;
    }
}

async fn is_signing(home: &Home) -> bool {
    let Ok(settings) = SignerHome(home.clone()).settings() else { return false };
    crate::health::ask_at(home, settings.metrics_listen).await.is_ok_and(|verdict| verdict.ready)
}

fn spawn(node: Part<'_>) -> io::Result<Child> {
    let log = File::options().create(true).append(true).open(log_file(node.home))?;
    let mut command = Command::new(env::current_exe()?);
    command.args(node.command()).arg("--home").arg(node.home.path()).arg("--stop-with-stdin");
    // One address cannot serve every node.
    for variable in ["FHS_NETWORK_LISTEN", "FHS_RPC_LISTEN", "FHS_METRICS_LISTEN"] {
        command.env_remove(variable);
    }
    command.stdin(Stdio::piped()).stdout(log.try_clone()?).stderr(log).kill_on_drop(true).spawn()
}

fn obituary(node: Part<'_>, status: ExitStatus) -> String {
    let failed = status.code().is_some_and(|code| code != 0);
    let cause = if failed { last_words(node) } else { status.to_string() };
    let home = shell_word(node.home.path());
    format!(
        "{} has stopped: {cause}\nTo bring it back: {} {} --home {home}",
        node.name,
        program_name(),
        node.command().join(" ")
    )
}

fn last_words(node: Part<'_>) -> String {
    let log = fs::read(log_file(node.home)).unwrap_or_default();
    let log = String::from_utf8_lossy(&log);
    let line = log.lines().next_back().unwrap_or_default().trim_start_matches("error: ");
    format!("{line} (see {})", log_file(node.home).display())
}
