//! A devnet's directory: making it, or finding it again.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, bail, ensure};
use fhs_consensus::Hash;
use fhs_genesis::{AccountKey, Allocation, Genesis, Home, text};
use fhs_monitoring::Target;
use fhs_node::Config;
use fhs_rpc::Client;
use fhs_signer::SignerHome;
use serde_json::Value;

use super::flags::Command;
use crate::applications::Applications;
use crate::exit::Exit;
use crate::init::{NewNode, config_at};
use crate::{genesis, plugin, settings};

const VALIDATORS: u16 = 4;
const BASE_PORT: u16 = 7600;
const PORTS_PER_NODE: usize = 10;
const PORT_GRACE: Duration = Duration::from_secs(2);
const ACCOUNTS: usize = 10;
const BALANCE: u128 = 10u128.pow(18);

pub(super) struct DevnetDir {
    pub(super) dir: PathBuf,
    pub(super) genesis: Genesis,
    pub(super) genesis_hash: Hash,
    /// The genesis validators, then the followers.
    pub(super) nodes: Vec<Member>,
    /// The signers of those that have one.
    pub(super) signers: Vec<DevnetSigner>,
    /// The script that starts Prometheus and Grafana.
    pub(super) monitoring: PathBuf,
}

pub(super) struct Member {
    pub(super) name: String,
    pub(super) home: Home,
    pub(super) config: Config,
}

pub(super) struct DevnetSigner {
    pub(super) name: String,
    pub(super) home: SignerHome,
    pub(super) settings: fhs_signer::Settings,
}

impl Member {
    pub(super) fn rpc_url(&self) -> String {
        crate::args::local_url(self.config.rpc.listen)
    }
}

impl DevnetDir {
    /// Makes whatever is missing. A bad flag or a busy port is found before anything is written.
    pub(super) fn prepare(flags: &Command, apps: &Applications) -> anyhow::Result<Self> {
        let (dir, genesis_file) = (&flags.dir, flags.dir.join("genesis.json"));
        let found = genesis_file.exists().then(|| Genesis::read(&genesis_file)).transpose()?;
        let (mut nodes, mut new_nodes) = (existing_members(dir, found.as_ref())?, Vec::new());
        let validators = match &found {
            Some(genesis) => {
                check_resumable(flags, apps, genesis, &nodes).map(|()| genesis.validators.len())?
            }
            None => flags.validators.unwrap_or(VALIDATORS).into(),
        };
        let first_port = nodes.first().map(|node| node.config.network.listen.port());
        let base_port = first_port.or(flags.base_port).unwrap_or(BASE_PORT);
        for index in nodes.len()..validators + usize::from(flags.followers.unwrap_or(0)) {
            let (name, node) = (name(index), new_node(index, base_port, flags)?);
            nodes.push(Member {
                home: Home::new(dir.join(&name)),
                name,
                config: node.config.clone(),
            });
            new_nodes.push(node);
        }
        if !flags.init_only {
            // The nodes of a devnet that was just killed take a moment to let their ports go.
            let deadline = Instant::now() + found.as_ref().map_or(Duration::ZERO, |_| PORT_GRACE);
            while let Err(error) =
                nodes.iter().try_for_each(|node| check_ports(node, flags.signers))
            {
                ensure!(Instant::now() < deadline, error);
                thread::sleep(PORT_GRACE / 100);
            }
        }

        let is_new = found.is_none();
        let genesis =
            found.map_or_else(|| new_genesis(flags, apps, &new_nodes[..validators]), Ok)?;
        let first_new = nodes.len() - new_nodes.len();
        let follower_keys = new_nodes.iter().map(|node| node.network.network_key());
        let follower_keys: Vec<_> =
            follower_keys.skip(if is_new { validators } else { 0 }).collect();
        for (index, node) in (first_new..).zip(&mut new_nodes) {
            let home = &nodes[index].home;
            let own_key = node.network.network_key();
            node.config.network.allow.extend(follower_keys.iter().filter(|key| **key != own_key));
            if flags.signers && index < validators {
                let signer = SignerHome(Home::new(dir.join(signer_name(index))));
                node.write_with_signer(home, &signer, signer_address(&node.config, 0))?;
                genesis.write(signer.0.genesis_file())?;
                nodes[index].config.network.signer = node.config.network.signer.clone();
            } else {
                node.write(home, None)?;
            }
            let home = &nodes[index].home;
            genesis.write(home.genesis_file())?;
        }
        if is_new {
            // Last, since this file is what marks the directory as a whole devnet.
            genesis.write(&genesis_file)?;
        }
        let target =
            |it: &Member| Target { name: it.name.clone(), address: it.config.metrics.listen };
        let (mut targets, mut signers): (Vec<_>, _) =
            (nodes.iter().map(target).collect(), Vec::new());
        for name in (0..nodes.len()).map(signer_name) {
            let Some(home) = SignerHome::of(&Home::new(dir.join(&name))) else { continue };
            let settings = home.settings()?;
            targets.push(Target { name: name.clone(), address: settings.metrics_listen });
            signers.push(DevnetSigner { name, home, settings });
        }
        let monitoring =
            fhs_monitoring::write_config(&dir.join("monitoring"), &genesis.chain_id, &targets)?;
        Ok(Self {
            dir: dir.clone(),
            genesis_hash: genesis.hash(),
            genesis,
            nodes,
            signers,
            monitoring,
        })
    }

    pub(super) fn for_plugin(&self) -> anyhow::Result<plugin::Devnet<'_>> {
        let client = Client::new(&self.nodes[0].rpc_url())?;
        Ok(plugin::Devnet { dir: &self.dir, genesis: &self.genesis, client })
    }
}

/// The log of a node or a signer, beside its home.
pub(super) fn log_file(home: &Home) -> PathBuf {
    home.path().with_extension("log")
}

fn name(index: usize) -> String {
    format!("node{index}")
}

fn signer_name(index: usize) -> String {
    format!("signer{index}")
}

/// Where a node's signer listens for it, or with an offset of 1 for monitoring.
fn signer_address(config: &Config, offset: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, config.network.listen.port().saturating_add(3 + offset)).into()
}

fn account_file(dir: &Path, index: usize) -> PathBuf {
    dir.join(format!("accounts/dev{index}.key"))
}

fn existing_members(dir: &Path, genesis: Option<&Genesis>) -> anyhow::Result<Vec<Member>> {
    let Some(genesis) = genesis else {
        ensure!(
            !dir.join(name(0)).exists() && !account_file(dir, 0).exists(),
            "{} holds part of a devnet and no genesis.json; remove it, or choose another --dir",
            dir.display()
        );
        return Ok(Vec::new());
    };
    let is_member =
        |&index: &usize| index < genesis.validators.len() || dir.join(name(index)).exists();
    let member = |index| {
        let (name, home) = (name(index), Home::new(dir.join(name(index))));
        let config = Config::read(&home.config_file())
            .with_context(|| format!("cannot resume a devnet in {}", dir.display()))?;
        Ok(Member { name, home, config })
    };
    (0..).take_while(is_member).map(member).collect()
}

/// A flag that asks for another chain must not be ignored in silence.
fn check_resumable(
    flags: &Command,
    apps: &Applications,
    genesis: &Genesis,
    nodes: &[Member],
) -> anyhow::Result<()> {
    let mut asked = genesis.clone();
    flags.chain.apply(&mut asked, apps)?;
    let is_funded = |account| genesis.accounts.binary_search(account).is_ok();
    let mut is_set = true;
    for node in nodes {
        let mut config = node.config.clone();
        settings::apply(&mut config, &flags.set)?;
        is_set &= config == node.config;
    }
    let (validators, port) = (genesis.validators.len(), nodes[0].config.network.listen.port());
    let followers = nodes.len() - validators;
    let agreements = [
        ("--validators", flags.validators.is_none_or(|count| usize::from(count) == validators)),
        ("--followers", flags.followers.is_none_or(|count| usize::from(count) >= followers)),
        ("--base-port", flags.base_port.is_none_or(|asked| asked == port)),
        ("--app", asked.application == genesis.application),
        ("setting of its application", is_within(&asked.settings, &genesis.settings)),
        ("--protocol", asked.protocol == genesis.protocol),
        ("--rotation", asked.rotation == genesis.rotation),
        ("--param", asked.params == genesis.params),
        ("--accounts", flags.chain.accounts()?.iter().all(is_funded)),
        ("--set", is_set),
        ("--signers", !flags.signers || flags.dir.join(signer_name(0)).exists()),
    ];
    match agreements.iter().find(|(_, agrees)| !agrees) {
        Some((flag, _)) => Err(Exit::Usage.error(format_args!(
            "the devnet in {} was made with another {flag}; leave the flag out to resume it, \
             or choose another --dir",
            flags.dir.display()
        ))),
        None => Ok(()),
    }
}

/// Whether `whole` has all that `part` has. A devnet's settings also hold the accounts it funded.
fn is_within(part: &Value, whole: &Value) -> bool {
    match (part, whole) {
        (Value::Object(part), Value::Object(whole)) => {
            part.iter().all(|(key, part)| whole.get(key).is_some_and(|it| is_within(part, it)))
        }
        (Value::Array(part), Value::Array(whole)) => part.iter().all(|it| whole.contains(it)),
        _ => part == whole,
    }
}

/// Followers get a validator key too, so that a change can promote them.
fn new_node(index: usize, base_port: u16, flags: &Command) -> anyhow::Result<NewNode> {
    let port = u16::try_from(usize::from(base_port) + PORTS_PER_NODE * index).ok();
    let last_offset = if flags.signers { 4 } else { 2 };
    let port = port.filter(|port| port.checked_add(last_offset).is_some()).ok_or_else(|| {
        Exit::Usage
            .error(format_args!("--base-port {base_port} leaves no ports for {}", name(index)))
    })?;
    let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    let mut node = NewNode::new(config_at(address));
    settings::apply(&mut node.config, &flags.set)?;
    node.add_validator(&name(index), &address.to_string(), 1)?;
    Ok(node)
}

fn check_ports(node: &Member, gets_signer: bool) -> anyhow::Result<()> {
    let signer = [0, 1].map(|offset| ("its signer", signer_address(&node.config, offset)));
    let signer = signer.into_iter().filter(|_| gets_signer || node.config.network.signer.is_some());
    for (setting, address) in node.config.listeners().into_iter().chain(signer) {
        if let Err(cause) = TcpListener::bind(address) {
            bail!(
                "{} cannot listen on {address} ({setting}): {cause}. Stop whatever has the port, \
                 or make a new devnet with another --base-port",
                node.name
            );
        }
    }
    Ok(())
}

/// Writes the accounts' keys, once the genesis is known to be good.
fn new_genesis(
    flags: &Command,
    apps: &Applications,
    validators: &[NewNode],
) -> anyhow::Result<Genesis> {
    let entries = validators.iter().filter_map(NewNode::entry).cloned().collect();
    let mut genesis = Genesis::new("devnet", entries);
    genesis.time_us = genesis::now_us();
    genesis.application = apps.default_name().into();
    flags.chain.apply(&mut genesis, apps)?;
    let keys = [(); ACCOUNTS].map(|()| AccountKey::generate());
    genesis.accounts = flags.chain.accounts()?;
    genesis
        .accounts
        .extend(keys.iter().map(|key| Allocation { address: key.address(), balance: BALANCE }));
    let plugin = apps.plugin(&genesis.application).ok();
    let files = plugin.map(|plugin| plugin.fund_devnet(&mut genesis)).transpose()?;
    genesis.accounts.sort_unstable();
    genesis.check()?;
    apps.check(&genesis)?;
    fs::create_dir_all(&flags.dir)
        .with_context(|| format!("cannot make {}", flags.dir.display()))?;
    for (index, key) in keys.iter().enumerate() {
        if genesis.accounts.binary_search_by_key(&key.address(), |it| it.address).is_ok() {
            key.write(account_file(&flags.dir, index), None)?;
        }
    }
    for (name, contents) in files.unwrap_or_default() {
        text::create_secret(&flags.dir.join("accounts").join(name), &contents)?;
    }
    Ok(genesis)
}
