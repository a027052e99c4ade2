//! The config, the genesis and the keys.

use std::os::unix::fs::PermissionsExt;

use fhs_consensus::{NetworkKey, ProposalKey, Validator};
use fhs_genesis::{Genesis, Home, KeyFile, PublicKey, text, validator};
use fhs_node::Config;
use fhs_signer::SignerHome;
use rustix::fs::{StatVfsMountFlags, statvfs};

use super::findings::Findings;
use crate::applications::Applications;
use crate::args::read_genesis;
use crate::output::shell_word;
use crate::passphrase::PassphraseArg;
use crate::settings::SettingsArgs;

/// The public halves of a home's keys.
pub(super) struct Identity {
    pub(super) network_key: NetworkKey,
    pub(super) proposal_keys: Vec<ProposalKey>,
}

pub(super) fn config(home: &Home, flags: &SettingsArgs, report: &mut Findings) -> Option<Config> {
    let loaded = flags.load(home).map_err(|error| report.problem("config", error, "correct it"));
    let (config, warnings) = loaded.ok()?;
    report.ok("config", home.config_file().display());
    for warning in warnings {
        report.warning("config", warning, "rename or unset the variable");
    }
    match &config.rpc.token_file {
        Some(path) => {
            if let Err(error) = text::read(path, text::SMALL_FILE_BYTES) {
                report.problem("config", error, "put a token there, or unset rpc.token_file");
            }
            let network = &config.network;
            if network.open && network.strangers_may_write && network.max_strangers > 0 {
                report.warning(
                    "config",
                    format_args!(
                        "JSON-RPC needs a token, but anyone who reaches the peer port, {}, may \
                         send transactions",
                        network.listen
                    ),
                    "set network.strangers_may_write = false, or network.open = false",
                );
            }
        }
        None if !config.rpc.listen.ip().is_loopback() => report.warning(
            "config",
            format_args!("anyone who reaches {} may call the node", config.rpc.listen),
            "set rpc.token_file, unless the node is meant to be public",
        ),
        None => {}
    }
    Some(config)
}

pub(super) fn genesis(home: &Home, apps: &Applications, report: &mut Findings) -> Option<Genesis> {
    let fix = "get the file from another operator, and compare hashes with fhs genesis check";
    let genesis = read_genesis(home).map_err(|error| report.problem("genesis", error, fix)).ok()?;
    report.ok("genesis", format_args!("{}, with hash {}", genesis.chain_id, genesis.hash()));
    if let Err(error) = apps.plugin(&genesis.application) {
        report.warning("genesis", error, "run a node that is built with it");
    } else if let Err(error) = apps.of(&genesis) {
        report.problem("genesis", error, fix);
    }
    Some(genesis)
}

pub(super) fn keys(
    home: &Home,
    passphrase: &PassphraseArg,
    report: &mut Findings,
) -> Option<Identity> {
    let mut files = home.validator_key_files().unwrap_or_default();
    files.extend(Some(home.link_key_file()).filter(|path| path.exists()));
    files.push(home.network_key_file());
    for path in &files {
        // A mounted secret belongs to root, so its group is how the node gets to read it.
        let is_mounted =
            statvfs(path).is_ok_and(|it| it.f_flag.contains(StatVfsMountFlags::RDONLY));
        let others = if is_mounted { 0o007 } else { 0o077 };
        if path.metadata().is_ok_and(|it| it.permissions().mode() & others != 0) {
            let detail = format!("other users have access to {}", path.display());
            report.problem("keys", detail, format_args!("chmod 600 {}", shell_word(path)));
        }
    }
    let is_sealed = home.is_encrypted().unwrap_or(false) && !passphrase.is_given();
    let fix = "give the right passphrase, or restore the file from a backup";
    let opened = if is_sealed { Ok(()) } else { passphrase.keys(home).map(drop) };
    let is_sound = opened.map_err(|error| report.problem("keys", error, fix)).is_ok();
    // The public halves need no passphrase.
    let (mut network_key, mut proposal_keys) = (None, Vec::new());
    for file in files.iter().filter_map(|path| KeyFile::read(path).ok()) {
        match file.public() {
            PublicKey::Network(key) => network_key = Some(key),
            PublicKey::Validator(key) => proposal_keys.push(key),
            _ => {}
        }
    }
    let identity = Identity { network_key: network_key?, proposal_keys };
    if is_sound {
        let (key, count) = (identity.network_key, identity.proposal_keys.len());
        let note =
            if is_sealed { "; encrypted, and not opened without the passphrase" } else { "" };
        report.ok("keys", format_args!("network key {key}; validator keys: {count}{note}"));
    }

    let (path, fix) = (home.validator_file(), "restore it, or make another with fhs key rotate");
    // With a signer, the entry's keys are in two homes.
    let is_whole = SignerHome::of(home).is_none() && !home.link_key_file().exists();
    match path.exists().then(|| validator::read(&path)) {
        Some(Ok(entry)) if is_whole && !identity.holds(&entry) => {
            report.warning("keys", format_args!("{} names other keys", path.display()), fix);
        }
        Some(Err(error)) => report.warning("keys", error, fix),
        _ => {}
    }
    Some(identity)
}

impl Identity {
    fn holds(&self, entry: &Validator) -> bool {
        self.network_key == entry.network_key && self.proposal_keys.contains(&entry.proposal_key)
    }
}

/// Whether the node has a seat among `validators`, and all that it needs to fill it.
pub(super) fn role(
    identity: &Identity,
    validators: &[Validator],
    config: &Config,
    report: &mut Findings,
) {
    let is_ours = |it: &&Validator| {
        it.network_key == identity.network_key || identity.proposal_keys.contains(&it.proposal_key)
    };
    let Some(entry @ Validator { name, weight, address, .. }) = validators.iter().find(is_ours)
    else {
        return report.ok("role", "follower");
    };
    if !identity.holds(entry) {
        let lacking =
            if entry.network_key == identity.network_key { "validator" } else { "network" };
        let has_signer = config.network.signer.is_some() && lacking == "validator";
        let keeper = if has_signer { "its signer" } else { "this home" };
        return report.problem(
            "role",
            format_args!("{keeper} lacks the {lacking} key of {name}"),
            "restore keys/; if a change that this node has yet to commit replaced the key, start it",
        );
    }
    report.ok("role", format_args!("validator {name}, of weight {weight}, at {address}"));
    let is_local = ["127.", "[::1]", "localhost:"].iter().any(|start| address.starts_with(start));
    let listen = config.network.listen;
    if (listen.ip().is_loopback() && !is_local)
        || (listen.is_ipv4() && address.starts_with('['))
        || !address.ends_with(&format!(":{}", listen.port()))
    {
        let detail = format!("peers dial {address}, and the node listens on {listen}");
        report.warning("role", detail, "change network.listen, unless something forwards the port");
    }
}
