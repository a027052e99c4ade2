//! `fhs validators`: changing the validators or the parameters of a running chain.

mod approve;
mod edits;
mod proposal;
mod propose;
mod submit;
mod summary;

use clap::Subcommand;

use crate::output::Output;

pub(crate) use self::edits::Edits;
pub(crate) use self::proposal::VERSION as PROPOSAL_VERSION;
pub(crate) use self::summary::Summary;
#[cfg(feature = "evm")]
pub(crate) use self::{approve::confirm, approve::lock_directory_of, proposal::ask_node};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Write a file that proposes the next epoch's validators and parameters
    Propose(propose::Command),
    /// Show a proposal and sign it. This works offline, and while the node runs
    Approve(approve::Command),
    /// Send a proposal that a quorum has approved, and wait for it to take effect
    Submit(submit::Command),
}

impl Command {
    pub(crate) async fn run(self, out: &Output) -> anyhow::Result<()> {
        match self {
            Self::Propose(command) => command.run(out).await,
            Self::Approve(command) => command.run(out),
            Self::Submit(command) => command.run(out).await,
        }
    }
}

/// All that `approve` makes of a file before it signs, for the fuzzer.
pub(crate) fn review(
    path: &std::path::Path,
    genesis: &fhs_genesis::Genesis,
) -> anyhow::Result<String> {
    let file = proposal::Proposal::read(path)?;
    let current = file.current(genesis)?;
    let (summary, mut tally) =
        (summary::Summary::new(&current, &file.next())?, proposal::Approvals::new(&current));
    tally.add(&file)?;
    Ok(format!("{}\n{tally}", summary.text))
}
