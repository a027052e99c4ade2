//! `fhs doctor`: looks a node over, running or not, and says what to fix. It changes nothing.

mod files;
mod findings;
mod host;
mod node;
mod peers;

use clap::Args;

use self::findings::Findings;
use self::node::Process;
use crate::applications::Applications;
use crate::args::HomeArg;
use crate::output::Output;
use crate::passphrase::PassphraseArg;
use crate::settings::SettingsArgs;

#[derive(Args)]
pub(crate) struct Command {
    #[command(flatten)]
    home: HomeArg,
    #[command(flatten)]
    settings: SettingsArgs,
    #[command(flatten)]
    passphrase: PassphraseArg,
}

impl Command {
    pub(crate) async fn run(self, apps: &Applications, out: &Output) -> anyhow::Result<()> {
        let (home, mut report) = (self.home.existing()?, Findings::default());
        let config = files::config(&home, &self.settings, &mut report);
        let genesis = files::genesis(&home, apps, &mut report);
        let identity = files::keys(&home, &self.passphrase, &mut report);
        host::disk(&home, &mut report);
        host::open_files(&mut report);
        let mut process = Process::Stopped;
        if let Some(config) = &config {
            process = node::check(&home, config, &mut report).await;
            host::ports(config, &process, &mut report);
        }
        let chain = genesis.and_then(|genesis| node::chain(&home, &genesis, &mut report));
        if let (Some(config), Some(chain), Some(identity)) = (&config, &chain, &identity) {
            host::mark(&home, config, chain, &mut report);
            files::role(identity, chain.epoch().validators(), config, &mut report);
            peers::check(config, chain, identity.network_key, &process, &mut report).await;
        }
        report.print(out)
    }
}
