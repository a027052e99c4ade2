//! The command line: its commands, and the applications that they can run.

use std::sync::Arc;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use fhs_genesis::Genesis;
use fhs_ledger::Application;

use crate::applications::Applications;
use crate::builtin::accounts::AccountsPlugin;
use crate::builtin::log::LogPlugin;
use crate::exit::{self, Exit};
use crate::output::{Output, program_name};
use crate::{
    Plugin, bench, db, devnet, doctor, genesis, health, init, key, proof, query, recover, run,
    signer, tx, validators, version,
};

/// A program with every command of `fhs`, for the applications that it is given.
///
/// The first application is the one that `devnet` and `genesis new` choose without `--app`.
#[derive(Default)]
#[must_use = "a program does nothing until it is run"]
pub struct Program {
    plugins: Vec<Box<dyn Plugin>>,
}

impl Program {
    /// A program with no application yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds `accounts`, `log` and, with the feature of that name, `evm`.
    pub fn builtin(self) -> Self {
        let program = self.plugin(AccountsPlugin).plugin(LogPlugin);
        #[cfg(feature = "evm")]
        let program = program.plugin(crate::builtin::evm::EvmPlugin);
        program
    }

    /// Adds an application that brings nothing but its rules.
    pub fn application(self, application: impl Application) -> Self {
        self.plugin(RulesOnly(Arc::new(application)))
    }

    /// Adds an application with all that it brings.
    ///
    /// # Panics
    ///
    /// If the program already has an application of that name.
    pub fn plugin(mut self, plugin: impl Plugin) -> Self {
        let name = plugin.name();
        assert!(self.plugins.iter().all(|it| it.name() != name), "`{name}` is added twice");
        self.plugins.push(Box::new(plugin));
        self
    }

    /// Carries out the command line, and ends the process with its exit code.
    ///
    /// # Panics
    ///
    /// If the program has no application.
    pub fn run(self) -> ! {
        assert!(!self.plugins.is_empty(), "a program needs an application");
        crate::memory::keep_freed_memory();
        let parser = self.parser();
        let parsed = parser.clone().try_get_matches();
        let (cli, flags) = match parsed.and_then(|it| Ok((Cli::from_arg_matches(&it)?, it))) {
            Ok(parsed) => parsed,
            Err(error) => exit::report_usage(&error).now(),
        };
        let (apps, out) = (Applications::new(self.plugins, flags), Output::new(cli.json));
        let outcome = tokio::runtime::Runtime::new().map_err(Into::into).and_then(|runtime| {
            let outcome = runtime.block_on(cli.command.run(parser, &apps, &out));
            // A read of standard input, or a DNS look-up, may block for long and must not delay exit.
            runtime.shutdown_background();
            outcome
        });
        outcome.map_or_else(|error| exit::report(&error, &out), |()| Exit::Done).now()
    }

    /// The commands that make a genesis name the applications, and take their flags.
    fn parser(&self) -> clap::Command {
        let names: Vec<_> = self.plugins.iter().map(|plugin| plugin.name()).collect();
        let help = format!("The application: {} [default: {}]", names.join(", "), names[0]);
        let extend = |command: clap::Command| {
            let flags = self.plugins.iter().flat_map(|plugin| plugin.genesis_flags());
            command.mut_arg("app", |app| app.help(&help)).args(flags)
        };
        Cli::command()
            .mut_subcommand("devnet", extend)
            .mut_subcommand("genesis", |genesis| genesis.mut_subcommand("new", extend))
    }
}

struct RulesOnly(Arc<dyn Application>);

impl Plugin for RulesOnly {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn application(&self, _: &Genesis) -> anyhow::Result<Arc<dyn Application>> {
        Ok(self.0.clone())
    }
}

/// A Fast-HotStuff node for permissioned and consortium chains.
#[derive(Parser)]
#[command(name = "fhs", version = version::line(), after_help = exit::HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print one JSON value on standard output
    #[arg(long, global = true, display_order = 900)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Run a whole chain on this machine, with funded accounts
    Devnet(devnet::Command),
    /// Make a node's home: keys, config.toml and validator.json
    Init(init::Command),
    /// Run a node until SIGINT or SIGTERM, or until a given height
    Run(run::Command),
    /// Say whether a running node is ready, and if not, why
    Health(health::Command),
    /// Check a node's config, keys, ports, disk, clock and peers, and say what to fix
    Doctor(doctor::Command),
    /// Make, show and rotate keys
    #[command(subcommand)]
    Key(key::Command),
    /// Keep a validator's keys away from its node, and fail over to a standby
    #[command(subcommand)]
    Signer(signer::Command),
    /// Make or check a genesis file
    #[command(subcommand)]
    Genesis(genesis::Command),
    /// Sign a transaction, send it, and wait for its commit
    Tx(tx::Tx),
    /// Ask a node about its chain, and optionally verify the answer
    Query(query::Query),
    /// Check saved proofs and evidence against genesis, offline
    #[command(subcommand)]
    Proof(proof::Command),
    /// Change a running chain's validators or parameters
    #[command(subcommand)]
    Validators(validators::Command),
    /// Show or change an evm chain's gas, and who may send and deploy
    #[cfg(feature = "evm")]
    #[command(subcommand)]
    Evm(crate::builtin::evm::Command),
    /// Load a chain at a fixed rate, and measure throughput and latency
    Bench(bench::Command),
    /// Verify, back up, restore, export, import or rebuild a database
    #[command(subcommand)]
    Db(db::Command),
    /// Carry a chain on after it has lost its quorum for good
    #[command(subcommand)]
    Recover(recover::Command),
    /// Print a completion script for a shell
    Completions {
        /// The shell that will load the script
        shell: clap_complete::Shell,
    },
    /// Show the release, the commit and the format versions
    Version,
}

impl Command {
    async fn run(
        self,
        parser: clap::Command,
        apps: &Applications,
        out: &Output,
    ) -> anyhow::Result<()> {
        match self {
            Self::Devnet(command) => command.run(apps, out).await,
            Self::Init(command) => command.run(out),
            Self::Run(command) => command.run(apps, out).await,
            Self::Health(command) => command.run(out).await,
            Self::Doctor(command) => command.run(apps, out).await,
            Self::Key(command) => command.run(out),
            Self::Signer(command) => command.run(apps, out).await,
            Self::Genesis(command) => command.run(apps, out),
            Self::Tx(command) => command.run(out).await,
            Self::Query(command) => command.run(out).await,
            Self::Proof(command) => command.run(out),
            Self::Validators(command) => command.run(out).await,
            #[cfg(feature = "evm")]
            Self::Evm(command) => command.run(out).await,
            Self::Bench(command) => command.run(apps, out).await,
            Self::Db(command) => command.run(apps, out),
            Self::Recover(command) => command.run(apps, out),
            Self::Completions { shell } => completions(shell, parser, out),
            Self::Version => version::print(out),
        }
    }
}

fn completions(
    shell: clap_complete::Shell,
    mut parser: clap::Command,
    out: &Output,
) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut parser, program_name(), &mut script);
    let script = String::from_utf8(script)?;
    out.print(&serde_json::json!({ "script": script }), &script)
}
