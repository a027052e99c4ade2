//! `fhs recover apply`.

use std::path::PathBuf;

use anyhow::Context;
use clap::Args;
use fhs_consensus::Hash;
use fhs_genesis::text;
use fhs_ledger::Executor;
use fhs_ledger::store::Recovery;

use super::propose::{RecoveryFile, describe};
use super::survivor::{MAX_FILE_BYTES, Survivor, VERSION, check_chain};
use crate::applications::Applications;
use crate::args::HomeArg;
use crate::exit::Exit;
use crate::output::Output;

#[derive(Args)]
pub(crate) struct Command {
    /// The file that `fhs recover propose` wrote
    file: PathBuf,
    #[command(flatten)]
    home: HomeArg,
    /// The recovery's hash, as the survivors agreed on it. Without this, nothing changes
    #[arg(long, value_name = "HASH")]
    trust: Option<Hash>,
}

impl Command {
    pub(super) fn run(self, apps: &Applications, out: &Output) -> anyhow::Result<()> {
        let name = || self.file.display().to_string();
        let file: RecoveryFile = text::read_json(&self.file, MAX_FILE_BYTES, VERSION)?;
        let recovery =
            Recovery::decode(file.blocks.into_iter().map(|it| it.0)).with_context(name)?;
        let (hash, epoch) = (recovery.header().hash(), recovery.next().number);
        if let Some(trusted) = self.trust.filter(|trusted| *trusted != hash) {
            let cause = format_args!("{} holds the recovery {hash}, not {trusted}", name());
            return Err(Exit::Refused.error(cause));
        }
        let survivor = Survivor::open(&self.home, self.trust, apps)?;
        let store = &survivor.store;
        check_chain(&self.file, file.genesis_hash, store.genesis_hash())?;
        store.check_recovery(&recovery).map_err(|error| Exit::Refused.error(error))?;
        let known =
            store.epoch(recovery.header().epoch)?.unwrap_or_else(|| store.chain().epoch().clone());
        let (mut value, text) = describe(&recovery, &file.given_up, &known)?;
        let signed = survivor.mark.unwrap_or_default().signed.epoch;
        if signed >= epoch && !survivor.report()?.has_every_vote {
            out.note(format_args!(
                "warning: this home's keys have signed in epoch {signed} already, so they stay \
                 silent in epoch {epoch}. If the chain needs them, recover again, with no change, \
                 until its epoch is above {signed}."
            ));
        }

        let outcome = if self.trust.is_none() {
            "Nothing has changed. Once all agree on the recovery's hash, give it with --trust."
        } else {
            let executor = Executor::new(store.clone(), survivor.application.clone());
            let is_committed = executor.commit_recovery(&recovery)?;
            survivor.home.trust_recovery(hash)?;
            value["committed"] = is_committed.into();
            match is_committed {
                true => "The recovery is committed. Start the node.",
                false => {
                    "The recovery is trusted. Start the node, and it fetches the blocks that it lacks."
                }
            }
        };
        value["trusted"] = self.trust.is_some().into();
        out.print(&value, format_args!("{text}\n{outcome}"))
    }
}
