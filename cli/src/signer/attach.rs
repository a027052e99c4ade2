//! `fhs signer attach`: a node's side of the link.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use clap::Args;
use fhs_consensus::Hash;
use fhs_genesis::{Home, KeyFile, Keys, NetworkSecret, Passphrase, text};
use fhs_ledger::Store;
use fhs_node::{Config, PeerEntry, RoleFile};
use fhs_signer::link::Dialer;
use serde_json::json;

use crate::args::HomeArg;
use crate::exit::Exit;
use crate::key::public_key;
use crate::output::{Output, fields, program_name, shell_word};
use crate::passphrase::PassphraseArg;
use crate::settings;

#[derive(Args)]
pub(crate) struct Command {
    /// The signer's key, and where this machine reaches it
    #[arg(value_name = "SIGNER_KEY@HOST:PORT")]
    signer: PeerEntry,
    #[command(flatten)]
    home: HomeArg,
    /// Make this node a standby, with a copy of the validator's keys/network.key
    #[arg(long, value_name = "FILE")]
    standby_for: Option<PathBuf>,
    #[command(flatten)]
    passphrase: PassphraseArg,
}

impl Command {
    pub(super) fn run(self, out: &Output) -> anyhow::Result<()> {
        let (home, program) = (self.home.of_node()?, program_name());
        ensure!(!Store::is_in_use(&home.data_dir()), "the node is running; stop it first");
        ensure!(
            home.validator_key_files()?.is_empty(),
            Exit::Refused.error(format_args!(
                "this home holds a validator key; move it first, with: {program} signer export \
                 --home {} --out DIR",
                shell_word(home.path())
            ))
        );
        let config = with_remote(&home, Some(&self.signer))?;
        let passphrase = self.passphrase.of_home(&home)?;
        home.keys(passphrase.clone())?;
        if let Some(copy) = &self.standby_for {
            let theirs = self.passphrase.of_file(&KeyFile::read(copy)?, passphrase.as_ref())?;
            let secret = NetworkSecret::read(copy, theirs.as_ref())?;
            RoleFile::beside(settings::mark_places(&home)?.written()).write(Some(false))?;
            take_identity(&home, &secret, passphrase.as_ref())?;
        }
        if !home.link_key_file().exists() {
            NetworkSecret::generate().write(home.link_key_file(), passphrase.as_ref())?;
        }
        replace_config(&home.config_file(), &config)?;

        let (link_key, network_key) =
            (public_key(&home.link_key_file())?, public_key(&home.network_key_file())?);
        let text = format!(
            "{}\nNext, on the signer's machine:\n  {program} signer allow --home DIR {link_key}",
            fields(&[
                ("signer", &self.signer),
                ("link key", &link_key),
                ("network key", &network_key)
            ]),
        );
        out.print(&json!({ "link_key": link_key, "network_key": network_key }), text)
    }
}

/// Makes `secret` the home's network key. The one that it had becomes its link key, so peers that
/// allow this follower go on doing so.
fn take_identity(
    home: &Home,
    secret: &NetworkSecret,
    passphrase: Option<&Passphrase>,
) -> anyhow::Result<()> {
    let (path, link) = (home.network_key_file(), home.link_key_file());
    if public_key(&path)? == secret.network_key() {
        return Ok(());
    }
    if !link.exists() {
        text::create_secret(&link, &text::read(&path, text::SMALL_FILE_BYTES)?)?;
    }
    ensure!(
        public_key(&link)? == public_key(&path)?,
        Exit::Refused
            .error("this home has served a signer under another network key; make a new one")
    );
    let partial = path.with_extension("partial");
    drop(fs::remove_file(&partial));
    secret.write(&partial, passphrase)?;
    fs::rename(&partial, &path).with_context(|| format!("cannot replace {}", path.display()))
}

/// The text of the home's `config.toml` with `network.signer` set or unset, and all else as it is.
pub(super) fn with_remote(home: &Home, remote: Option<&PeerEntry>) -> anyhow::Result<String> {
    let path = home.config_file();
    Config::read(&path)?;
    let text = text::read(&path, text::SMALL_FILE_BYTES)?;
    let is_remote = |line: &&str| line.split('=').next().is_some_and(|key| key.trim() == "signer");
    let mut lines: Vec<_> = text.lines().filter(|it| !is_remote(it)).map(str::to_owned).collect();
    if let Some(remote) = remote {
        let assignment = format!("signer = \"{remote}\"");
        match lines.iter().position(|line| line.trim_start().starts_with("[network]")) {
            Some(heading) => lines.insert(heading + 1, assignment),
            None => lines.extend([String::new(), "[network]".into(), assignment]),
        }
    }
    let edited = lines.join("\n") + "\n";
    let is_done =
        text::parse_toml::<Config>(&edited).is_ok_and(|it| it.network.signer.as_ref() == remote);
    ensure!(
        is_done,
        "cannot change network.signer in {}; remove that setting first",
        path.display()
    );
    Ok(edited)
}

/// Keeps the file's permissions, which its owner may have narrowed.
pub(super) fn replace_config(path: &Path, config: &str) -> anyhow::Result<()> {
    let permissions = fs::metadata(path)?.permissions();
    text::replace(path, config)?;
    Ok(fs::set_permissions(path, permissions)?)
}

/// How a command reaches a node's signer.
pub(crate) fn dialer(config: &Config, keys: &Keys, genesis_hash: Hash) -> anyhow::Result<Dialer> {
    let remote = config.network.signer.as_ref().ok_or_else(|| {
        Exit::Usage.error("this node has no signer; give it one with fhs signer attach")
    })?;
    let address = remote.address.to_string();
    Ok(Dialer { address, signer: remote.key, secret: keys.link()?, genesis_hash })
}
