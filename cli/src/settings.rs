//! A node's settings: flags over the environment over the config file.

use std::env;

use anyhow::Context;
use clap::Args;
use fhs_genesis::Home;
use fhs_ledger::store::MarkPlaces;
use fhs_node::Config;

use crate::exit::Exit;
use crate::logging;

#[derive(Args, Default)]
pub(crate) struct SettingsArgs {
    /// Listen for peers here (network.listen)
    #[arg(long, value_name = "IP:PORT")]
    listen: Option<String>,
    /// Serve JSON-RPC here (rpc.listen)
    #[arg(long, value_name = "IP:PORT")]
    rpc_listen: Option<String>,
    /// Serve /metrics and /health here (metrics.listen)
    #[arg(long, value_name = "IP:PORT")]
    metrics_listen: Option<String>,
    /// Log at this level (log.level)
    #[arg(long, value_name = "LEVEL")]
    log_level: Option<String>,
    /// Log as text or json (log.format)
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<String>,
    /// Choose any setting of config.toml, such as storage.keep_blocks=100000
    #[arg(long, value_name = "TABLE.KEY=VALUE")]
    set: Vec<String>,
}

impl SettingsArgs {
    /// The settings that a node in `home` runs with, and warnings about the environment.
    pub(crate) fn load(&self, home: &Home) -> anyhow::Result<(Config, Vec<String>)> {
        let mut config = Config::read(&home.config_file())?;
        let variables = env::vars_os()
            .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
        let warnings = config.set_from_environment(variables)?;
        self.apply(&mut config)?;
        Ok((config, warnings))
    }

    /// Applies the flags, and checks the result.
    pub(crate) fn apply(&self, config: &mut Config) -> anyhow::Result<()> {
        let named = [
            ("network.listen", &self.listen),
            ("rpc.listen", &self.rpc_listen),
            ("metrics.listen", &self.metrics_listen),
            ("log.level", &self.log_level),
            ("log.format", &self.log_format),
        ];
        let named = named.iter().filter_map(|(key, it)| Some(format!("{key}={}", it.as_ref()?)));
        apply(config, &self.set.iter().cloned().chain(named).collect::<Vec<_>>())
    }
}

/// Applies each `TABLE.KEY=VALUE`, and checks the result.
pub(crate) fn apply(config: &mut Config, assignments: &[String]) -> anyhow::Result<()> {
    for assignment in assignments {
        let (name, value) = assignment.split_once('=').ok_or_else(|| {
            Exit::Usage.error(format_args!("--set {assignment:?} is not TABLE.KEY=VALUE"))
        })?;
        config.set(name.trim(), value).map_err(|problem| Exit::Usage.error(problem))?;
    }
    config.check()?;
    logging::filter(&config.log.level).map(drop).context("log.level")
}

/// Where the node in `home` keeps its mark, going by its config file and the environment.
pub(crate) fn mark_places(home: &Home) -> anyhow::Result<MarkPlaces> {
    let loaded = home.config_file().exists().then(|| SettingsArgs::default().load(home));
    let chosen = loaded.transpose()?.and_then(|(config, _)| config.storage.mark_dir);
    Ok(MarkPlaces::new(home, chosen.as_deref())?)
}
