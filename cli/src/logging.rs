//! Logs, on standard error.

use std::io::{self, IsTerminal};

use anyhow::Context;
use tracing_subscriber::EnvFilter;

/// libp2p reports a peer's ordinary comings and goings as warnings; we log them ourselves. jsonrpsee
/// reports each answer that is too large as an error, so any client could fill the log.
const QUIET_LIBRARIES: &str =
    "libp2p=warn,libp2p_gossipsub=error,yamux=off,jsonrpsee=warn,jsonrpsee-core=off";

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
        .with_writer(io::stderr)
        .with_ansi(has_colour && !is_json)
        // Reporting a failed write would panic on the same closed pipe or full disk.
        .log_internal_errors(false);
    let started =
        if is_json { logs.json().flatten_event(true).try_init() } else { logs.try_init() };
    started.map_err(anyhow::Error::from_boxed)
}
