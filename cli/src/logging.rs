//! Logs, on standard error. They pass through a queue, so that a slow reader holds nothing up.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::time::Duration;
use std::{panic, thread};

use anyhow::Context;
use fhs_monitoring::log;
use tracing_subscriber::EnvFilter;

/// libp2p reports a peer's ordinary comings and goings as warnings; we log them ourselves. jsonrpsee
/// reports each answer that is too large as an error, so any client could fill the log.
const QUIET_LIBRARIES: &str =
    "libp2p=warn,libp2p_gossipsub=error,yamux=off,jsonrpsee=warn,jsonrpsee-core=off";

/// How long a process that is ending waits for its last lines to be read.
const FLUSH_LIMIT: Duration = Duration::from_secs(2);

/// Parses a level, or a list such as `info,fhs_node::sync=debug`.
pub(crate) fn filter(text: &str) -> anyhow::Result<EnvFilter> {
    // A bare word that is no level would be taken for a module's name, and silence the log.
    for word in text.split(',').map(str::trim).filter(|word| !word.contains('=')) {
        word.parse::<tracing::level_filters::LevelFilter>().ok().with_context(|| {
            format!("log level {word:?} is not one of off, error, warn, info, debug and trace")
        })?;
    }
    let directives = format!("{QUIET_LIBRARIES},{}", text.replace(' ', ""));
    EnvFilter::try_new(directives).with_context(|| format!("bad log level {text:?}"))
}

/// Starts logging, as lines of text or as one JSON object a line.
pub(crate) fn start(level: &str, is_json: bool) -> anyhow::Result<()> {
    let has_colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let logs = tracing_subscriber::fmt()
        .with_env_filter(filter(level)?)
        .with_writer(|| log::Queue)
        .with_ansi(has_colour && !is_json)
        // Those would go straight to standard error.
        .log_internal_errors(false);
    let started =
        if is_json { logs.json().flatten_event(true).try_init() } else { logs.try_init() };
    started.map_err(anyhow::Error::from_boxed)?;
    // A descriptor of its own, since a write that blocks would keep the lock of `io::stderr`.
    log::start(File::from(io::stderr().as_fd().try_clone_to_owned()?))?;
    panic::set_hook(Box::new(log_panic));
    Ok(())
}

/// The standard hook writes to standard error itself, so the thread might never get to end.
fn log_panic(panic: &panic::PanicHookInfo<'_>) {
    let (thread, backtrace) = (thread::current(), Backtrace::capture());
    let trace = (backtrace.status() == BacktraceStatus::Captured).then(|| format!("\n{backtrace}"));
    let name = thread.name().unwrap_or("unnamed");
    tracing::error!("thread '{name}' {panic}{}", trace.unwrap_or_default());
    if name == "main" {
        flush();
    }
}

/// Gives the queued lines a moment to be written.
pub(crate) fn flush() {
    log::flush(FLUSH_LIMIT);
}
