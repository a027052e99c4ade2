//! `fhs devnet`: a whole chain on this machine, each node in a process of its own.

mod flags;
mod layout;
mod processes;
mod report;

pub(crate) use self::flags::Command;
use self::layout::DevnetDir;
use self::processes::Processes;
use self::report::Started;
use crate::applications::Applications;
use crate::exit::Exit;
use crate::output::Output;
use crate::signals::Signals;

impl Command {
    pub(crate) async fn run(self, apps: &Applications, out: &Output) -> anyhow::Result<()> {
        if let Some(Err(cause)) = self.chain.app().map(|name| apps.plugin(name)) {
            if !self.init_only {
                return Err(Exit::Usage.error(cause));
            }
            out.note(format_args!("{cause}: run these homes with a node that has it."));
        }
        let mut signals = Signals::listen()?;
        let devnet = DevnetDir::prepare(&self, apps)?;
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
