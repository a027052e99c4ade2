//! `fhs key`: account keys, and a validator's next key.

use std::path::{Path, PathBuf};

use anyhow::{bail, ensure};
use clap::{Args, Subcommand};
use fhs_consensus::{NetworkKey, Validator};
use fhs_genesis::{AccountKey, KeyFile, PublicKey, ValidatorSecret, validator};
use fhs_node::Config;
use fhs_signer::SignerHome;
use serde_json::json;

use crate::args::HomeArg;
use crate::exit::Exit;
use crate::output::{Output, fields, shell_word};
use crate::passphrase::PassphraseArg;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Make an account's key, and print its address
    New {
        /// The key file to make. An existing file is never overwritten
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
        /// Encrypt it with a passphrase
        #[arg(long)]
        encrypt: bool,
        #[command(flatten)]
        passphrase: PassphraseArg,
    },
    /// Print a key file's address or public key. This needs no passphrase
    Show {
        /// An account, network or validator key file
        file: PathBuf,
    },
    /// Add a fresh validator key to a home, and rewrite its validator.json
    ///
    /// The node goes on signing with its old key until a validator change names the new one, and
    /// needs no restart. A follower gets its first validator key this way too.
    Rotate(Rotate),
}

impl Command {
    pub(crate) fn run(self, out: &Output) -> anyhow::Result<()> {
        match self {
            Self::New { out: path, encrypt, passphrase } => {
                ensure!(!path.exists(), fhs_genesis::Error::Exists { path });
                AccountKey::generate().write(&path, passphrase.for_new_keys(encrypt)?.as_ref())?;
                show(&path, out)
            }
            Self::Show { file } => show(&file, out),
            Self::Rotate(rotate) => rotate.run(out),
        }
    }
}

/// The public half of the network or link key in a file. This needs no passphrase.
pub(crate) fn public_key(path: &Path) -> anyhow::Result<NetworkKey> {
    match KeyFile::read(path)?.public() {
        PublicKey::Network(key) => Ok(key),
        _ => bail!("{} holds no network key", path.display()),
    }
}

fn show(path: &Path, out: &Output) -> anyhow::Result<()> {
    let file = KeyFile::read(path)?;
    let public = file.public();
    // Funds sent to the address of a damaged key could never be spent.
    if matches!(public, PublicKey::Account(_)) && !file.is_encrypted() {
        AccountKey::open(&file, None)?;
    }
    let name = match public {
        PublicKey::Account(_) => "address",
        PublicKey::Network(_) => "network_key",
        _ => "proposal_key",
    };
    let value = json!({ name: public.to_string(), "kind": public.kind(), "encrypted": file.is_encrypted() });
    out.print(&value, public)
}

#[derive(Args)]
pub(crate) struct Rotate {
    #[command(flatten)]
    home: HomeArg,
    /// The validator's name [default: as in validator.json]
    #[arg(long)]
    name: Option<String>,
    /// Where peers reach it [default: as in validator.json]
    #[arg(long, value_name = "HOST:PORT")]
    address: Option<String>,
    /// In a signer's home: the network key of the validator's node [default: as in validator.json]
    #[arg(long, value_name = "KEY")]
    network_key: Option<NetworkKey>,
    #[command(flatten)]
    passphrase: PassphraseArg,
}

impl Rotate {
    fn run(self, out: &Output) -> anyhow::Result<()> {
        let home = self.home.existing()?;
        let config = Config::read(&home.config_file()).ok();
        ensure!(
            config.is_none_or(|config| config.network.signer.is_none()),
            Exit::Refused
                .error("this node's keys are in its signer; run this in the signer's home")
        );
        let entry_file = home.validator_file();
        let old = entry_file.exists().then(|| validator::read(&entry_file)).transpose()?;
        let name = self.name.or_else(|| Some(old.as_ref()?.name.clone()));
        let address = self.address.or_else(|| Some(old.as_ref()?.address.clone()));
        let (name, address) = name.zip(address).ok_or_else(|| {
            Exit::Usage.error("this home has no validator.json yet; give --name and --address")
        })?;
        // The running node will open the new key with the passphrase that it was started with.
        let passphrase = self.passphrase.of_home(&home)?;
        let own_key = home.keys(passphrase.clone())?.network().network_key();
        let network_key = match (SignerHome::of(&home), self.network_key) {
            (Some(_), given) => {
                given.or(old.as_ref().map(|old| old.network_key)).ok_or_else(|| {
                    Exit::Usage.error("this signer has no validator.json yet; give --network-key")
                })?
            }
            (None, None) => own_key,
            (None, Some(_)) => {
                return Err(Exit::Usage.error("--network-key is for a signer's home"));
            }
        };

        let (secret, weight) = (ValidatorSecret::generate(), old.map_or(1, |old| old.weight));
        let entry = Validator { weight, ..secret.entry(&name, &address, network_key) };
        validator::check(&entry).map_err(|problem| Exit::Usage.error(problem))?;
        let is_first = home.validator_key_files()?.is_empty();
        let key_file = home.add_validator_key(&secret, passphrase.as_ref())?;
        validator::write(&entry_file, &entry)?;

        let text = format!(
            "{}\nIt signs once the validators agree:\n  fhs validators propose {} {} --out change.json",
            fields(&[("new key", &key_file.display()), ("proposal key", &entry.proposal_key)]),
            if is_first { "--add" } else { "--rotate" },
            shell_word(&entry_file),
        );
        out.print(&json!({ "key_file": key_file.to_string_lossy(), "validator": entry }), text)
    }
}
