//! What `fhs devnet` can be asked for.

use std::path::PathBuf;

use clap::Args;

use crate::genesis::ChainArgs;

#[derive(Args)]
pub(crate) struct Command {
    /// How many validators [default: 4]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=512))]
    pub(super) validators: Option<u16>,
    /// How many followers, numbered after the validators [default: 0]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(..=512))]
    pub(super) followers: Option<u16>,
    /// Keep each validator's key in a signer of its own, which takes its node's PORT + 3 and + 4
    #[arg(long)]
    pub(super) signers: bool,
    /// Where the chain's files go. An existing devnet there is resumed
    #[arg(long, default_value = "devnet")]
    pub(super) dir: PathBuf,
    /// Node i takes PORT + 10i for peers, and the next two for RPC and metrics [default: 7600]
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..))]
    pub(super) base_port: Option<u16>,
    #[command(flatten)]
    pub(super) chain: ChainArgs,
    /// A setting for each new node's config.toml, such as storage.keep_blocks=1000
    #[arg(long, value_name = "TABLE.KEY=VALUE")]
    pub(super) set: Vec<String>,
    /// Write the files, and start nothing
    #[arg(long)]
    pub(super) init_only: bool,
    /// Commit one transaction once the nodes are up, to show that the chain works
    #[arg(long, conflicts_with = "init_only")]
    pub(super) demo: bool,
}
