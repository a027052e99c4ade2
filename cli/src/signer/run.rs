//! `fhs signer run`.

use clap::Args;

use super::home::existing;
use crate::args::{HomeArg, read_genesis};
use crate::output::Output;
use crate::passphrase::PassphraseArg;
use crate::run::{finish, watch_for_stop};
use crate::signals::{self, Signals};
use crate::{logging, version};

#[derive(Args)]
pub(crate) struct Command {
    #[command(flatten)]
    home: HomeArg,
    #[command(flatten)]
    passphrase: PassphraseArg,
    /// Stop when standard input closes, which it does however the parent process ends
    #[arg(long, hide = true)]
    stop_with_stdin: bool,
}

impl Command {
    pub(super) async fn run(self, out: &Output) -> anyhow::Result<()> {
        let signer = existing(&self.home.get())?;
        let (settings, spec) = (signer.settings()?, read_genesis(&signer.0)?.spec());
        let keys = self.passphrase.keys(&signer.0)?;
        let stop = watch_for_stop(Signals::listen()?, self.stop_with_stdin);
        signals::outlast_others()?;
        logging::start(settings.log_level.as_deref().unwrap_or("info"), settings.log_json)?;
        tracing::info!(home = %signer.0.path().display(), "starting fhs signer {}", version::line());
        let outcome = tokio::select! {
            outcome = fhs_signer::run(signer, spec, keys) => outcome,
            _ = stop => Ok(()),
        };
        finish(outcome.map_err(Into::into), settings.log_json, out)
    }
}
