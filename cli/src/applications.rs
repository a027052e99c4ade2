//! The applications that this program was built with.

use std::sync::Arc;

use anyhow::Context;
use clap::ArgMatches;
use clap::parser::ValueSource;
use fhs_genesis::Genesis;
use fhs_ledger::Application;

use crate::Plugin;
use crate::exit::Exit;
use crate::output::program_name;

pub(crate) struct Applications {
    plugins: Vec<Box<dyn Plugin>>,
    /// The command's flags, with any that the plugins added to it.
    flags: ArgMatches,
}

impl Applications {
    pub(crate) fn new(plugins: Vec<Box<dyn Plugin>>, mut flags: ArgMatches) -> Self {
        while let Some((_, inner)) = flags.remove_subcommand() {
            flags = inner;
        }
        Self { plugins, flags }
    }

    /// The application of a new chain, unless `--app` names another.
    pub(crate) fn default_name(&self) -> &str {
        self.plugins[0].name()
    }

    pub(crate) fn plugin(&self, name: &str) -> anyhow::Result<&dyn Plugin> {
        let plugin = self.plugins.iter().find(|plugin| plugin.name() == name);
        plugin.map(Box::as_ref).with_context(|| {
            let names: Vec<_> = self.plugins.iter().map(|plugin| plugin.name()).collect();
            format!("{} has no application {name:?}, only {}", program_name(), names.join(", "))
        })
    }

    /// The application of the chain that `genesis` defines.
    pub(crate) fn of(&self, genesis: &Genesis) -> anyhow::Result<Arc<dyn Application>> {
        let name = &genesis.application;
        let application = self.plugin(name)?.application(genesis);
        application.with_context(|| format!("the application `{name}` refuses this genesis"))
    }

    /// Has the chain's application check `genesis`, if this program has that application.
    pub(crate) fn check(&self, genesis: &Genesis) -> anyhow::Result<()> {
        self.plugin(&genesis.application).map_or(Ok(()), |_| self.of(genesis).map(drop))
    }

    /// Applies the flags of the chain's application. Those of any other are a mistake.
    pub(crate) fn configure(&self, genesis: &mut Genesis) -> anyhow::Result<()> {
        for plugin in &self.plugins {
            let name = plugin.name();
            if name == genesis.application {
                plugin.configure(genesis, &self.flags)?;
            } else if let Some(flag) = self.given_flag(plugin.as_ref()) {
                return Err(Exit::Usage.error(format_args!("{flag} needs --app {name}")));
            }
        }
        Ok(())
    }

    fn given_flag(&self, plugin: &dyn Plugin) -> Option<String> {
        let source = |flag: &clap::Arg| self.flags.value_source(flag.get_id().as_str());
        let mut flags = plugin.genesis_flags().into_iter();
        let flag = flags.find(|flag| source(flag) == Some(ValueSource::CommandLine))?;
        Some(format!("--{}", flag.get_long().unwrap_or(flag.get_id().as_str())))
    }
}
