//! `fhs devnet`: a whole chain on this machine, each node in a process of its own.

mod layout;
mod processes;
mod report;

use std::path::PathBuf;

use clap::Args;

use self::layout::Layout;
use self::processes::Processes;
use self::report::Started;
use crate::applications::Applications;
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
    pub(crate) async fn run(self, apps: &Applications, out: &Output) -> anyhow::Result<()> {
        if let Some(Err(cause)) = self.chain.app().map(|name| apps.plugin(name)) {
            if !self.init_only {
                return Err(Exit::Usage.error(cause));
            }
            out.note(format_args!("{cause}: run these homes with a node that has it."));
        }
        let mut signals = Signals::listen()?;
        let devnet = Layout::prepare(&self, apps)?;
        if self.init_only {
            return report::print(&devnet, None, out);
        }
        let plugin = apps.plugin(&devnet.genesis.application)?;
        let mut processes = Processes::spawn(&devnet)?;
        let running = async {
            processes.wait_until_up().await?;
            let demo = if self.demo { Some(report::demo(&devnet, plugin).await?) } else { None };
            let advice = plugin.devnet_advice(&devnet.for_plugin()?);
            report::print(&devnet, Some(Started { ids: processes.ids(), demo, advice }), out)?;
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
