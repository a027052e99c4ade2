//! `fhs run`: one node, until it is told to stop.

use std::time::{Duration, Instant};
use std::{future, io, thread};

use clap::Args;
use fhs_node::{Launch, LogFormat, Node};
use futures::FutureExt;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;
use tokio::sync::oneshot;

use crate::applications::Applications;
use crate::args::{HomeArg, read_genesis};
use crate::exit::{self, Exit};
use crate::output::Output;
use crate::passphrase::PassphraseArg;
use crate::settings::SettingsArgs;
use crate::signals::{self, Signals};
use crate::{logging, version};

/// How long a clean shutdown may take. Cutting it short loses nothing, as a crash would not.
pub(crate) const SHUTDOWN_LIMIT: Duration = Duration::from_secs(30);

/// A signal that follows another this soon is the same request, sent to the process and its group.
const ECHO: Duration = Duration::from_millis(500);

/// How long the last words may take, once the node has stopped.
const EXIT_LIMIT: Duration = Duration::from_secs(5);

#[derive(Args)]
pub(crate) struct Command {
    #[command(flatten)]
    home: HomeArg,
    #[command(flatten)]
    settings: SettingsArgs,
    #[command(flatten)]
    passphrase: PassphraseArg,
    /// Stop, with exit code 0, once exactly this block is executed
    #[arg(long, value_name = "N", env = "FHS_HALT_HEIGHT")]
    halt_height: Option<u64>,
    /// Stop when standard input closes, which it does however the parent process ends
    #[arg(long, hide = true)]
    stop_with_stdin: bool,
}

impl Command {
    pub(crate) async fn run(self, apps: &Applications, out: &Output) -> anyhow::Result<()> {
        let home = self.home.of_node()?;
        let (config, warnings) = self.settings.load(&home)?;
        // Before we take over SIGINT, so that it still ends a wait for the passphrase.
        let keys = self.passphrase.keys(&home)?;
        let mut stop = watch_for_stop(Signals::listen()?, self.stop_with_stdin);
        signals::outlast_others()?;
        let is_json = config.log.format == LogFormat::Json;
        logging::start(&config.log.level, is_json)?;
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        tracing::info!(home = %home.path().display(), "starting fhs {}", version::line());
        raise_open_file_limit();

        let running = async {
            let genesis = read_genesis(&home)?;
            let application = apps.of(&genesis)?;
            let methods = apps.plugin(&genesis.application)?.methods(&genesis)?;
            let launch = Launch { home, genesis, config, keys, application };
            // Starting may take long: it waits for peers if it needs a snapshot.
            tokio::select! {
                node = Node::start_until(launch, methods, self.halt_height) => node?.run_until(async { stop.await.unwrap_or(()) }).await?,
                _ = &mut stop => {}
            }
            anyhow::Ok(())
        };
        finish(running.await, is_json, out)
    }
}

/// Says how a node or a signer has ended.
pub(crate) fn finish(
    outcome: anyhow::Result<()>,
    logs_json: bool,
    out: &Output,
) -> anyhow::Result<()> {
    match &outcome {
        Ok(()) => tracing::info!("stopped"),
        Err(error) if logs_json => tracing::error!("{}", exit::describe(error)),
        Err(_) => {}
    }
    end_within(EXIT_LIMIT, if outcome.is_ok() { Exit::Done } else { Exit::Error });
    logging::flush();
    outcome?;
    if out.is_json() { out.print(&json!({ "stopped": true }), "") } else { Ok(()) }
}

/// Ends the process after `limit`, even if nobody reads what it still has to print.
fn end_within(limit: Duration, exit: Exit) {
    let end = move || {
        thread::sleep(limit);
        exit.without_flushing()
    };
    // Without the thread, the process still ends unless its output is blocked too.
    drop(thread::Builder::new().name("exit".into()).spawn(end));
}

/// Completes at the first request to stop. A second signal, or a stuck shutdown, ends the process.
pub(crate) fn watch_for_stop(mut signals: Signals, with_stdin: bool) -> oneshot::Receiver<()> {
    let (sender, receiver) = oneshot::channel();
    tokio::spawn(async move {
        let by = tokio::select! {
            signal = signals.next() => signal,
            () = stdin_closed(), if with_stdin => "the parent process",
        };
        tracing::info!(by, "asked to stop");
        // The node may have stopped by itself already.
        let _ = sender.send(());
        let asked = Instant::now();
        let insisted = async { while signals.next().map(|_| asked.elapsed() < ECHO).await {} };
        tokio::select! {
            // Under `fhs devnet`, one Ctrl-C arrives twice: as a signal, and through the pipe.
            () = insisted, if !with_stdin => tracing::warn!("stopping at once"),
            () = tokio::time::sleep(SHUTDOWN_LIMIT) => tracing::error!("shutdown is stuck"),
        }
        logging::flush();
        Exit::Error.without_flushing();
    });
    receiver
}

async fn stdin_closed() {
    let (sender, closed) = oneshot::channel();
    thread::spawn(move || sender.send(io::copy(&mut io::stdin(), &mut io::sink())));
    if closed.await.is_err() {
        future::pending().await
    }
}

/// The usual soft limit of 1,024 is less than the database and the connections may need together.
fn raise_open_file_limit() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.unwrap_or(u64::MAX).min(65_536);
    if current.is_some_and(|current| current < wanted)
        && let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum })
    {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
}
