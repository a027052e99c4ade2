//! `fhs devnet`: a whole chain on this machine, each node in a process of its own.

mod layout;
mod processes;
mod report;

use std::path::PathBuf;

use clap::Args;

use self::layout::Devnet;
use self::processes::Processes;
use crate::exit::Exit;
use crate::genesis::ChainArgs;
use crate::output::Output;
use crate::signals::Signals;

#[derive(Args)]
pub(crate) struct Command {
    /// How many validators [default: 4]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=512))]
    validators: Option<u16>,
    /// How many followers, numbered after the validators [default: 0]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(..=512))]
    followers: Option<u16>,
    /// Where the chain's files go. An existing devnet there is resumed
    #[arg(long, default_value = "devnet")]
    dir: PathBuf,
    /// Node i takes PORT + 10i for peers, and the next two for RPC and metrics [default: 7600]
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..))]
    base_port: Option<u16>,
    /// The application: accounts, log or, with --init-only, your own [default: accounts]
    #[arg(long, value_name = "NAME")]
    app: Option<String>,
    #[command(flatten)]
    chain: ChainArgs,
    /// A setting for each new node's config.toml, such as storage.keep_blocks=1000
    #[arg(long, value_name = "TABLE.KEY=VALUE")]
    set: Vec<String>,
    /// Write the files, and start nothing
    #[arg(long)]
    init_only: bool,
    /// Commit one transaction once the nodes are up, to show that the chain works
    #[arg(long, conflicts_with = "init_only")]
    demo: bool,
}

impl Command {
    pub(crate) async fn run(self, out: &Output) -> anyhow::Result<()> {
        if let Some(name) = self.app.as_ref().filter(|name| fhs_ledger::builtin(name).is_none()) {
            let cause = format!("fhs has no application {name:?}, only accounts and log");
            if !self.init_only {
                return Err(Exit::Usage.error(cause));
            }
            out.note(format_args!("{cause}: run these homes with a node that has it."));
        }
        let mut signals = Signals::listen()?;
        let devnet = Devnet::prepare(&self)?;
        if self.init_only {
            return report::print(&devnet, None, None, out);
        }
        let mut processes = Processes::spawn(&devnet)?;
        let running = async {
            processes.wait_until_up().await?;
            let demo = if self.demo { Some(report::demo(&devnet).await?) } else { None };
            report::print(&devnet, Some(&processes.ids()), demo, out)?;
            processes.watch(out).await
        };
        let outcome = tokio::select! {
            biased;
            _ = signals.next() => Ok(()),
            outcome = running => outcome,
        };
        processes.stop(&mut signals).await;
        outcome
    }
}
