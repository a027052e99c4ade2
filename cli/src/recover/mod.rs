//! `fhs recover`: the survivors of a disaster replace the validators without a quorum.

mod apply;
mod propose;
mod survivor;

use std::path::PathBuf;

use clap::Subcommand;
use fhs_consensus::Hash;
use fhs_genesis::text;
use serde_json::json;

use self::survivor::Survivor;
use crate::applications::Applications;
use crate::args::HomeArg;
use crate::output::Output;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Write down the newest blocks that a stopped node holds, for whoever proposes the recovery
    Report {
        #[command(flatten)]
        home: HomeArg,
        /// The file to make
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
    },
    /// Write a recovery that goes on from the highest certified block, with new validators
    Propose(propose::Command),
    /// Show a recovery, and with --trust commit it to a stopped node
    Apply(apply::Command),
    /// Have a follower or a new node accept a recovery from its peers, from its next start on
    Trust {
        /// The recovery's hash, as the chain's operators published it
        hash: Hash,
        #[command(flatten)]
        home: HomeArg,
    },
}

impl Command {
    pub(crate) fn run(self, apps: &Applications, out: &Output) -> anyhow::Result<()> {
        match self {
            Self::Report { home, out: path } => {
                let report = Survivor::open(&home, None, apps)?.report()?;
                text::create(&path, &(serde_json::to_string_pretty(&report)? + "\n"))?;
                let (height, path) = (report.height, path.display());
                out.print(
                    &json!({ "height": height, "has_every_vote": report.has_every_vote }),
                    format_args!(
                        "This node has committed height {height}. Its report is in {path}."
                    ),
                )
            }
            Self::Propose(command) => command.run(apps, out),
            Self::Apply(command) => command.run(apps, out),
            Self::Trust { hash, home } => {
                home.existing()?.trust_recovery(hash)?;
                let text =
                    format_args!("From its next start, this node trusts the recovery {hash}.");
                out.print(&json!({ "recovery": hash }), text)
            }
        }
    }
}
