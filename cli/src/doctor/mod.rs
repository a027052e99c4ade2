//! `fhs doctor`: looks a node over, running or not, and says what to fix. It changes nothing.

mod files;
mod findings;
mod host;
mod node;
mod peers;
mod signer;

use clap::Args;
use fhs_signer::SignerHome;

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
        if let Some(signer) = SignerHome::of(&home) {
            files::genesis(&home, apps, &mut report);
            files::keys(&home, &self.passphrase, &mut report);
            host::disk(&home, &mut report);
            signer::home(&signer, &mut report).await;
            return report.print(out);
        }
        let config = files::config(&home, &self.settings, &mut report);
        let genesis = files::genesis(&home, apps, &mut report);
        let mut identity = files::keys(&home, &self.passphrase, &mut report);
        host::disk(&home, &mut report);
        host::open_files(&mut report);
        let mut process = Process::Stopped;
        if let Some(config) = &config {
            process = node::check(&home, config, &mut report).await;
            host::ports(config, &process, &mut report);
        }
        let chain = genesis.and_then(|genesis| node::chain(&home, &genesis, &mut report));
        if let (Some(config), Some(chain), Some(identity)) = (&config, &chain, &mut identity) {
            host::mark(&home, config, chain, &mut report);
            let keys = match config.network.signer {
                Some(_) => {
                    let genesis_hash = chain.epoch().spec().genesis_hash();
                    signer::link((&home, config), genesis_hash, &self.passphrase, &mut report).await
                }
                None => Some(identity.proposal_keys.clone()),
            };
            if let Some(keys) = keys {
                identity.proposal_keys = keys;
                files::role(identity, chain.epoch().validators(), config, &mut report);
            }
            peers::check(config, chain, identity.network_key, &process, &mut report).await;
        }
        report.print(out)
    }
}
