//! `fhs signer init`, `allow` and `remove`: a signer's home.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::Args;
use fhs_consensus::{NetworkKey, Validator};
use fhs_genesis::{Genesis, Home, NetworkSecret, Passphrase, ValidatorSecret, validator};
use fhs_signer::SignerHome;
use serde_json::json;

use crate::args::HomeArg;
use crate::exit::Exit;
use crate::output::{Output, fields, program_name, shell_word};
use crate::passphrase::PassphraseArg;

#[derive(Args)]
pub(crate) struct Init {
    #[command(flatten)]
    home: HomeArg,
    /// Where to listen for nodes. /metrics and /health take the next port, on loopback
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:7603")]
    listen: SocketAddr,
    /// Make a key for a validator of this name. Leave it out to import a key later
    #[arg(long, requires_all = ["address", "network_key"])]
    name: Option<String>,
    /// Where peers will reach the validator's node
    #[arg(long, value_name = "HOST:PORT", requires = "name")]
    address: Option<String>,
    /// That node's network key, as fhs init printed it
    #[arg(long, value_name = "KEY", requires = "name")]
    network_key: Option<NetworkKey>,
    /// The voting weight to ask for
    #[arg(long, value_name = "N", default_value_t = 1, requires = "name")]
    weight: u64,
    /// The genesis of the chain, if it exists already
    #[arg(long, value_name = "FILE")]
    genesis: Option<PathBuf>,
    /// Encrypt the keys with a passphrase
    #[arg(long)]
    encrypt: bool,
    #[command(flatten)]
    passphrase: PassphraseArg,
}

impl Init {
    pub(super) fn run(self, out: &Output) -> anyhow::Result<()> {
        let (home, secret) = (self.home.get(), ValidatorSecret::generate());
        let entry = self.name.zip(self.address).zip(self.network_key).map(|((name, at), key)| {
            Validator { weight: self.weight, ..secret.entry(&name, &at, key) }
        });
        entry.iter().try_for_each(validator::check).map_err(|it| Exit::Usage.error(it))?;
        let genesis = self.genesis.as_ref().map(Genesis::read).transpose()?;
        let signer = SignerHome(home.clone());
        let mut paths = vec![home.keys_dir(), home.config_file(), home.validator_file()];
        paths.extend([signer.settings_file(), signer.nodes_file()]);
        paths.extend(genesis.is_some().then(|| home.genesis_file()));
        for path in paths {
            ensure!(!path.exists(), fhs_genesis::Error::Exists { path });
        }
        let passphrase = self.passphrase.for_new_keys(self.encrypt)?;
        let validator = entry.as_ref().map(|entry| (&secret, entry));
        let key = create_home(&signer, self.listen, validator, passphrase.as_ref())?;
        genesis.as_ref().map(|genesis| genesis.write(home.genesis_file())).transpose()?;

        let (program, path, port) = (program_name(), shell_word(home.path()), self.listen.port());
        let mut text = fields(&[("home", &home.path().display()), ("signer key", &key)]);
        text += "\nNext:\n";
        if entry.is_some() {
            text += &format!("- Share {}, which is public.\n", home.validator_file().display());
        }
        if genesis.is_none() {
            text += &format!("- Copy the chain's genesis to {}.\n", home.genesis_file().display());
        }
        text += &format!(
            "- On the node's machine: {program} signer attach --home DIR {key}@HOST:{port}\n\
             - Start the signer: {program} signer run --home {path}"
        );
        let home = home.path().to_string_lossy();
        out.print(&json!({ "home": home, "signer_key": key, "validator": entry }), text)
    }
}

/// Writes a signer's home, and gives the key that its nodes will know it by.
pub(crate) fn create_home(
    signer: &SignerHome,
    listen: SocketAddr,
    validator: Option<(&ValidatorSecret, &Validator)>,
    passphrase: Option<&Passphrase>,
) -> anyhow::Result<NetworkKey> {
    let next = listen.port().checked_add(1).filter(|_| listen.port() > 0);
    let next = next.ok_or_else(|| Exit::Usage.error("a signer's port must be 1 to 65534"))?;
    let (home, identity) = (&signer.0, NetworkSecret::generate());
    home.create(&identity, passphrase)?;
    if let Some((secret, entry)) = validator {
        home.add_validator_key(secret, passphrase)?;
        validator::write(&home.validator_file(), entry)?;
    }
    signer.create(listen, (Ipv4Addr::LOCALHOST, next).into())?;
    Ok(identity.network_key())
}

pub(super) fn existing(home: &Home) -> anyhow::Result<SignerHome> {
    let (path, program) = (home.path().display(), program_name());
    SignerHome::of(home).with_context(|| {
        format!("{path} is not a signer's home; make one with: {program} signer init --home DIR")
    })
}

#[derive(Args)]
pub(crate) struct Listing {
    /// The node's link key, as fhs signer attach printed it
    link_key: NetworkKey,
    #[command(flatten)]
    home: HomeArg,
}

impl Listing {
    pub(super) fn run(self, is_listed: bool, out: &Output) -> anyhow::Result<()> {
        let (signer, key) = (existing(&self.home.get())?, self.link_key);
        let file = signer.nodes_file().display().to_string();
        let is_there = is_listed || signer.nodes()?.contains(&key);
        ensure!(is_there, Exit::Refused.error(format_args!("{key} is not in {file}")));
        signer.set_listed(key, is_listed)?;
        let nodes = signer.nodes()?;
        let lines: String = nodes.iter().map(|node| format!("  {node}\n")).collect();
        let text = format!("{file} lists:\n{lines}A running signer notices within a second.");
        out.print(&json!({ "nodes": nodes }), text)
    }
}
