//! `fhs signer`: a validator's keys in a process of their own, and the nodes that use it.

mod attach;
mod home;
mod moving;
mod promote;
mod run;

use clap::Subcommand;

pub(crate) use self::attach::dialer;
pub(crate) use self::home::create_home;
use crate::applications::Applications;
use crate::output::Output;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Make a signer's home, and with --name a validator key and its validator.json
    Init(home::Init),
    /// Run a signer until SIGINT or SIGTERM
    Run(run::Command),
    /// Let a node use a signer. The first that is allowed is the active one
    Allow(home::Listing),
    /// Stop a node from using a signer
    Remove(home::Listing),
    /// Have a stopped node use a signer, and print the link key that the signer must allow
    Attach(attach::Command),
    /// Ask a node's signer which node is active, and how far it has signed
    Status(promote::Status),
    /// Make a standby the active node of its validator
    ///
    /// The node that was active gets no more signatures, and stands by if it still runs. A
    /// promotion at the wrong time can cost this validator's votes, and never a double signature.
    Promote(promote::Promote),
    /// Take the validator keys and their record out of a stopped node or signer
    Export(moving::Export),
    /// Move exported keys and their record into a stopped node or signer
    Import(moving::Import),
}

impl Command {
    pub(crate) async fn run(self, apps: &Applications, out: &Output) -> anyhow::Result<()> {
        match self {
            Self::Init(command) => command.run(out),
            Self::Run(command) => command.run(out).await,
            Self::Allow(listing) => listing.run(true, out),
            Self::Remove(listing) => listing.run(false, out),
            Self::Attach(command) => command.run(out),
            Self::Status(command) => command.run(out).await,
            Self::Promote(command) => command.run(out).await,
            Self::Export(command) => command.run(apps, out),
            Self::Import(command) => command.run(apps, out),
        }
    }
}
