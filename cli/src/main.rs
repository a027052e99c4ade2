//! `fhs`: runs a node, and everything that its operators and clients do around one.

mod args;
mod bench;
mod checksum;
mod db;
mod devnet;
mod doctor;
mod exit;
mod genesis;
mod init;
mod input;
mod key;
mod logging;
mod output;
mod passphrase;
mod proof;
mod query;
mod report;
mod roster;
mod run;
mod settings;
mod signals;
mod tx;
mod validators;
mod version;

use clap::{CommandFactory, Parser, Subcommand};

use crate::exit::Exit;
use crate::output::Output;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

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
    /// Run a node until SIGINT or SIGTERM
    Run(run::Command),
    /// Check a node's config, keys, ports, disk, clock and peers, and say what to fix
    Doctor(doctor::Command),
    /// Make, show and rotate keys
    #[command(subcommand)]
    Key(key::Command),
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
    /// Load a chain at a fixed rate, and measure throughput and latency
    Bench(bench::Command),
    /// Verify, back up, restore, export, import or rebuild a database
    #[command(subcommand)]
    Db(db::Command),
    /// Print a completion script for a shell
    Completions {
        /// The shell that will load the script
        shell: clap_complete::Shell,
    },
    /// Show the release, the commit and the format versions
    Version,
}

impl Command {
    async fn run(self, out: &Output) -> anyhow::Result<()> {
        match self {
            Self::Devnet(command) => command.run(out).await,
            Self::Init(command) => command.run(out),
            Self::Run(command) => command.run(out).await,
            Self::Doctor(command) => command.run(out).await,
            Self::Key(command) => command.run(out),
            Self::Genesis(command) => command.run(out),
            Self::Tx(command) => command.run(out).await,
            Self::Query(command) => command.run(out).await,
            Self::Proof(command) => command.run(out),
            Self::Validators(command) => command.run(out).await,
            Self::Bench(command) => command.run(out).await,
            Self::Db(command) => command.run(out),
            Self::Completions { shell } => completions(shell, out),
            Self::Version => version::print(out),
        }
    }
}

fn completions(shell: clap_complete::Shell, out: &Output) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "fhs", &mut script);
    let script = String::from_utf8(script)?;
    out.print(&serde_json::json!({ "script": script }), &script)
}

fn main() -> ! {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => exit::report_usage(&error).now(),
    };
    let out = Output::new(cli.json);
    let outcome = tokio::runtime::Runtime::new().map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(cli.command.run(&out));
        // A read of standard input, or a DNS look-up, may block for long and must not delay exit.
        runtime.shutdown_background();
        outcome
    });
    outcome.map_or_else(|error| exit::report(&error, &out), |()| Exit::Done).now()
}
