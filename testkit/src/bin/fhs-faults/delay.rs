//! Puts a delaying proxy on every link of a devnet, for as long as a command runs.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use fhs_genesis::{Genesis, Home};
use fhs_testkit::{Condition, Proxy, set_config};
use tokio::signal::unix::{SignalKind, signal};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A directory made by `fhs devnet --init-only`, whose nodes are not running
    #[arg(long)]
    dir: PathBuf,
    /// The delay in each direction
    #[arg(long, default_value_t = 50)]
    ms: u64,
    /// What starts the nodes, such as `fhs devnet --dir DIR`
    #[arg(last = true, required = true)]
    command: Vec<String>,
}

/// Puts a file's text back when dropped.
struct Restore(PathBuf, String);

impl Drop for Restore {
    fn drop(&mut self) {
        if let Err(error) = fs::write(&self.0, &self.1) {
            eprintln!("cannot restore {}: {error}", self.0.display());
        }
    }
}

pub(crate) fn run(arguments: &Arguments) -> Result<bool> {
    let validators = Genesis::read(arguments.dir.join("genesis.json"))?.validators;
    let mut targets = Vec::new();
    for validator in &validators {
        let address = validator.address.parse::<SocketAddr>().ok();
        let address = address.filter(|address| address.ip().is_loopback());
        targets.push(address.with_context(|| format!("{} is not on loopback", validator.name))?);
    }
    let config =
        |index: usize| Home::new(arguments.dir.join(&validators[index].name)).config_file();
    let mut originals = Vec::new();
    for path in (0..validators.len()).map(config) {
        let text = fs::read_to_string(&path).with_context(|| path.display().to_string())?;
        originals.push(Restore(path, text));
    }

    let proxy = Proxy::start(&targets)?;
    let condition = Condition::delayed(Duration::from_millis(arguments.ms));
    for (from, to) in proxy.links() {
        proxy.set(from, to, condition);
        let key = format!("network.addresses.{}", validators[to].name);
        set_config(&config(from), &key, proxy.address(from, to));
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(supervise(&arguments.command))
}

/// Runs `command` to its end, passing our own stop signals on to it.
async fn supervise(command: &[String]) -> Result<bool> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let child = tokio::process::Command::new(&command[0]).args(&command[1..]).spawn();
    let mut child = child.with_context(|| format!("cannot run {}", command[0]))?;
    tokio::select! {
        status = child.wait() => return Ok(status?.success()),
        _ = interrupt.recv() => {}
        _ = terminate.recv() => {}
    }
    if let Some(pid) = child.id().and_then(|id| rustix::process::Pid::from_raw(id.cast_signed())) {
        rustix::process::kill_process(pid, rustix::process::Signal::TERM)?;
    }
    Ok(child.wait().await?.success())
}
