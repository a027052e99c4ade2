//! Flags that several commands share.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::ensure;
use clap::Args;
use fhs_genesis::{Genesis, Home};
use fhs_rpc::Client;

use crate::output::program_name;

/// How to reach a node.
#[derive(Args, Clone)]
pub(crate) struct Rpc {
    /// The node's JSON-RPC endpoint
    #[arg(long = "rpc", value_name = "URL", env = "FHS_URL", global = true)]
    #[arg(default_value = "http://127.0.0.1:7601")]
    pub(crate) url: String,
    /// The bearer token, if the node asks for one
    #[arg(long, env = "FHS_TOKEN", hide_env_values = true, global = true)]
    pub(crate) token: Option<String>,
}

impl Rpc {
    /// A client for that node. It connects when it is first used.
    pub(crate) fn client(&self) -> anyhow::Result<Client> {
        Ok(Client::with_token(&self.url, self.token.as_deref())?)
    }
}

/// Which node's files to use.
#[derive(Args, Clone)]
pub(crate) struct HomeArg {
    /// The node's directory
    #[arg(long = "home", value_name = "DIR", env = "FHS_HOME")]
    path: PathBuf,
}

impl HomeArg {
    /// The home, which need not exist yet.
    pub(crate) fn get(&self) -> Home {
        Home::new(&self.path)
    }

    /// The home, which must exist.
    pub(crate) fn existing(&self) -> anyhow::Result<Home> {
        let (home, path) = (self.get(), self.path.display());
        let is_missing = |path: PathBuf| path.try_exists().is_ok_and(|exists| !exists);
        ensure!(
            ![home.keys_dir(), home.genesis_file(), home.data_dir()].into_iter().all(is_missing),
            "{path} is not a node's home; make one with: {} init --home {path}",
            program_name()
        );
        Ok(home)
    }

    /// The home, which must exist and not be a signer's.
    pub(crate) fn of_node(&self) -> anyhow::Result<Home> {
        let (home, path) = (self.existing()?, self.path.display());
        ensure!(
            fhs_signer::SignerHome::of(&home).is_none(),
            "{path} is a signer's home, and this command takes a node's; see {} signer --help",
            program_name()
        );
        Ok(home)
    }
}

/// The home's genesis, with advice if it is not there yet.
pub(crate) fn read_genesis(home: &Home) -> anyhow::Result<Genesis> {
    let path = home.genesis_file();
    ensure!(
        path.try_exists().unwrap_or(true),
        "there is no {}; copy the chain's genesis file there",
        path.display()
    );
    Ok(home.read_genesis()?)
}

/// The URL by which this machine reaches a server that listens on `address`.
pub(crate) fn local_url(mut address: SocketAddr) -> String {
    match address.ip() {
        IpAddr::V4(ip) if ip.is_unspecified() => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(ip) if ip.is_unspecified() => address.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    format!("http://{address}")
}
