//! `fhs init`: a new node's home.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::ensure;
use clap::Args;
use fhs_consensus::Validator;
use fhs_genesis::{Genesis, Home, NetworkSecret, Passphrase, ValidatorSecret, validator};
use fhs_node::Config;
use fhs_signer::SignerHome;
use serde_json::json;

use crate::args::HomeArg;
use crate::exit::Exit;
use crate::output::{Output, fields, program_name, shell_word};
use crate::passphrase::PassphraseArg;
use crate::settings::SettingsArgs;
use crate::signer::create_home;

#[derive(Args)]
pub(crate) struct Command {
    #[command(flatten)]
    home: HomeArg,
    /// The validator's name on the chain [default: the directory's name]
    #[arg(long)]
    name: Option<String>,
    /// Where peers will reach this node. RPC and metrics take the next two ports, on loopback
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7600")]
    address: String,
    /// The voting weight to ask for
    #[arg(long, value_name = "N", default_value_t = 1)]
    weight: u64,
    /// Make no validator key: the node will only follow the chain
    #[arg(long, conflicts_with_all = ["name", "weight"])]
    follower: bool,
    /// The genesis of the chain to join, if it exists already
    #[arg(long, value_name = "FILE")]
    genesis: Option<PathBuf>,
    /// Encrypt the keys with a passphrase
    #[arg(long)]
    encrypt: bool,
    #[command(flatten)]
    passphrase: PassphraseArg,
    #[command(flatten)]
    settings: SettingsArgs,
}

impl Command {
    pub(crate) fn run(self, out: &Output) -> anyhow::Result<()> {
        let home = self.home.get();
        let mut config = config_for(&self.address)?;
        self.settings.apply(&mut config)?;
        let mut node = NewNode::new(config);
        if !self.follower {
            let directory = std::path::absolute(home.path())?;
            let fallback = directory.file_name().unwrap_or_default().to_string_lossy();
            let name = self.name.as_deref().unwrap_or(&fallback);
            node.add_validator(name, &self.address, self.weight)?;
        }
        let genesis = self.genesis.as_ref().map(Genesis::read).transpose()?;
        refuse_existing(&home, genesis.is_some())?;
        node.write(&home, self.passphrase.for_new_keys(self.encrypt)?.as_ref())?;
        genesis.as_ref().map(|genesis| genesis.write(home.genesis_file())).transpose()?;

        let (network_key, entry) = (node.network.network_key(), node.entry());
        let mut text = fields(&[("home", &home.path().display()), ("network key", &network_key)]);
        text += "\nNext:\n";
        if let Some(Validator { name, address, .. }) = entry {
            let file = home.validator_file();
            text += &format!("- Share {}, which is public: {name} at {address}.\n", file.display());
        }
        if genesis.is_none() {
            text += &format!("- Copy the chain's genesis to {}.\n", home.genesis_file().display());
        }
        text +=
            &format!("- Start the node: {} run --home {}", program_name(), shell_word(home.path()));
        let value = json!({ "home": home.path().to_string_lossy(), "network_key": network_key, "validator": entry });
        out.print(&value, text)
    }
}

/// Listens on loopback if that is where peers will look, and otherwise on every interface.
fn config_for(address: &str) -> anyhow::Result<Config> {
    let parts = address.rsplit_once(':').and_then(|(host, port)| {
        Some((host, port.parse::<u16>().ok().filter(|port| (1..=u16::MAX - 2).contains(port))?))
    });
    let (host, port) = parts.ok_or_else(|| {
        Exit::Usage.error("--address must be HOST:PORT, such as node.example.org:7600")
    })?;
    let ip = match host.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(ip) if ip.is_unspecified() => {
            return Err(Exit::Usage.error(format_args!("peers cannot dial {ip}; see --listen")));
        }
        Ok(ip) if ip.is_loopback() => ip,
        Ok(IpAddr::V4(_)) => Ipv4Addr::UNSPECIFIED.into(),
        _ if host.eq_ignore_ascii_case("localhost") => Ipv4Addr::LOCALHOST.into(),
        // A name may have addresses of either family, now or later, and this takes both.
        _ => Ipv6Addr::UNSPECIFIED.into(),
    };
    Ok(config_at((ip, port).into()))
}

/// Peers at `listen`; RPC and metrics on the next two ports, on loopback.
pub(crate) fn config_at(listen: SocketAddr) -> Config {
    let mut config = Config::default();
    config.network.listen = listen;
    config.rpc.listen.set_port(listen.port() + 1);
    config.metrics.listen.set_port(listen.port() + 2);
    config
}

/// Looks before anything is written, so that a refusal leaves no half-made home.
fn refuse_existing(home: &Home, with_genesis: bool) -> anyhow::Result<()> {
    let mut paths = vec![home.network_key_file(), home.config_file(), home.validator_file()];
    paths.extend(home.validator_key_files().unwrap_or_default());
    paths.extend(with_genesis.then(|| home.genesis_file()));
    for path in paths {
        ensure!(!path.exists(), fhs_genesis::Error::Exists { path });
    }
    Ok(())
}

/// A home's content, before it is written.
pub(crate) struct NewNode {
    pub(crate) config: Config,
    pub(crate) network: NetworkSecret,
    validator: Option<(ValidatorSecret, Validator)>,
}

impl NewNode {
    /// A follower with a new identity.
    pub(crate) fn new(config: Config) -> Self {
        Self { config, network: NetworkSecret::generate(), validator: None }
    }

    /// Gives it a validator key. It follows the chain until a genesis or a change names that key.
    pub(crate) fn add_validator(
        &mut self,
        name: &str,
        address: &str,
        weight: u64,
    ) -> anyhow::Result<()> {
        let secret = ValidatorSecret::generate();
        let entry = Validator { weight, ..secret.entry(name, address, self.network.network_key()) };
        validator::check(&entry).map_err(|problem| Exit::Usage.error(problem))?;
        self.validator = Some((secret, entry));
        Ok(())
    }

    /// Puts its validator key in a new signer's home instead of its own, and has it use that signer.
    pub(crate) fn write_with_signer(
        &mut self,
        home: &Home,
        signer: &SignerHome,
        listen: SocketAddr,
    ) -> anyhow::Result<()> {
        let (validator, link) = (self.validator.take(), NetworkSecret::generate());
        let key = create_home(signer, listen, validator.as_ref().map(|it| (&it.0, &it.1)), None)?;
        signer.set_listed(link.network_key(), true)?;
        self.config.network.signer = Some(format!("{key}@{listen}").parse()?);
        self.write(home, None)?;
        Ok(link.write(home.link_key_file(), None)?)
    }

    pub(crate) fn entry(&self) -> Option<&Validator> {
        self.validator.as_ref().map(|(_, entry)| entry)
    }

    pub(crate) fn write(&self, home: &Home, passphrase: Option<&Passphrase>) -> anyhow::Result<()> {
        home.create(&self.network, passphrase)?;
        if let Some((secret, entry)) = &self.validator {
            home.add_validator_key(secret, passphrase)?;
            validator::write(&home.validator_file(), entry)?;
        }
        Ok(self.config.write(&home.config_file())?)
    }
}
