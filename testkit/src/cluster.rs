//! A devnet in a temporary directory, whose nodes the test starts and stops one by one.

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::{env, io, thread};

use fhs_consensus::Transaction;
use fhs_evm::Evm;
use fhs_genesis::{AccountKey, Genesis};
use serde::Serialize;
use tempfile::TempDir;

use crate::{Fhs, Load, Node, Output, Ports, Proxy, Rpc, Wallet, wait_until};

/// How far apart `fhs devnet` puts its nodes' ports.
const PORTS_PER_NODE: usize = 10;
const DEV_ACCOUNTS: usize = 10;
const LOAD_ACCOUNT: usize = 8;
const COMMIT_ACCOUNT: usize = 9;
const LOG_TAIL_LINES: usize = 40;

/// Describes a [`Cluster`]. By default: four validators, `accounts`, `pipelined`.
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    binary: PathBuf,
    validators: usize,
    followers: usize,
    arguments: Vec<String>,
    settings: Vec<(String, toml::Value)>,
    is_capped: bool,
    has_standbys: bool,
    host: Option<fn(usize) -> IpAddr>,
}

impl Builder {
    /// The number of validators.
    pub fn validators(self, validators: usize) -> Self {
        Self { validators, ..self }
    }

    /// The number of followers, which come after the validators.
    pub fn followers(self, followers: usize) -> Self {
        Self { followers, ..self }
    }

    /// Keeps each validator's key in a signer.
    pub fn signers(self) -> Self {
        self.arguments(&["--signers"])
    }

    /// Gives each validator so far a signer, and a standby in the place of the followers.
    pub fn standbys(self) -> Self {
        Self { followers: self.validators, has_standbys: true, ..self }.signers()
    }

    /// `accounts`, `log` or `evm`.
    pub fn app(self, name: &str) -> Self {
        self.arguments(&["--app", name])
    }

    /// `pipelined` or `basic`.
    pub fn protocol(self, name: &str) -> Self {
        self.arguments(&["--protocol", name])
    }

    /// A chain parameter, such as `timeout_ms`.
    pub fn param(self, name: &str, value: impl Display) -> Self {
        self.arguments(&["--param", &format!("{name}={value}")])
    }

    /// More arguments for `fhs devnet`.
    pub fn arguments(mut self, arguments: &[&str]) -> Self {
        self.arguments.extend(arguments.iter().map(|&argument| argument.into()));
        self
    }

    /// A dotted key of every node's `config.toml`.
    pub fn configure(mut self, key: &str, value: impl Serialize) -> Self {
        let value = toml::Value::try_from(value).expect("TOML has no such value");
        self.settings.push((key.into(), value));
        self
    }

    /// Has the kernel refuse each node more than 1 GiB, so that one that asks for more dies.
    pub fn memory_capped(self) -> Self {
        Self { is_capped: true, ..self }
    }

    /// Has each node listen at the address that `host` gives for its index, in place of loopback.
    pub fn hosts(self, host: fn(usize) -> IpAddr) -> Self {
        Self { host: Some(host), ..self }
    }

    /// Writes the genesis and the homes, and starts nothing.
    #[track_caller]
    pub fn init(self) -> Cluster {
        let root = TempDir::with_prefix("fhs-test-").expect("cannot make a temporary directory");
        let count = self.validators + self.followers;
        let ports = Ports::reserve(count * PORTS_PER_NODE);
        let fhs = Fhs::new(&self.binary, root.path());
        let (validators, followers) = (self.validators.to_string(), self.followers.to_string());
        let (path, base) = (root.path().to_string_lossy(), ports.base().to_string());
        let mut arguments = vec!["devnet", "--init-only", "--dir", &path, "--base-port", &base];
        arguments.extend(["--validators", &validators, "--followers", &followers]);
        arguments.extend(self.arguments.iter().map(String::as_str));
        fhs.run(&arguments).ok();

        let genesis = Genesis::read(root.path().join("genesis.json")).expect("a bad genesis");
        let wallet = |index| {
            if genesis.application == Evm::NAME {
                return crate::evm::dev_wallet(root.path(), &genesis, index);
            }
            let path = root.path().join(format!("accounts/dev{index}.key"));
            Wallet::new(AccountKey::read(path, None).expect("a bad account key"), genesis.hash())
        };
        let address = |index| {
            let local = ports.address(index * PORTS_PER_NODE);
            self.host.map_or(local, |host| SocketAddr::new(host(index), local.port()))
        };
        let node = |index| {
            let home = root.path().join(format!("node{index}"));
            let node = Node::new(fhs.clone(), home, address(index));
            if self.host.is_some() {
                node.configure("network.listen", node.peer_address());
                node.configure("rpc.listen", node.rpc().address());
                node.configure("metrics.listen", node.monitoring_address());
                for other in 0..self.validators {
                    node.configure(&format!("network.addresses.node{other}"), address(other));
                }
            }
            self.settings.iter().for_each(|(key, value)| node.configure(key, value));
            if self.is_capped {
                node.set_wrapper(&["prlimit", "--data=1073741824"]);
                // The cap counts what is reserved, and the allocator would take it all in one piece.
                node.set_env("MIMALLOC_ARENA_RESERVE", "64MiB");
            }
            node
        };
        let (wallets, nodes) =
            ((0..DEV_ACCOUNTS).map(wallet).collect(), (0..count).map(node).collect());
        let signer = |index| {
            let home = Some(root.path().join(format!("signer{index}"))).filter(|it| it.exists())?;
            Some(Node::signer(fhs.clone(), home, ports.address(index * PORTS_PER_NODE + 3)))
        };
        let signers = (0..count).map_while(signer).collect();
        let cluster = Cluster { nodes, signers, wallets, genesis, fhs, root, _ports: ports };
        if self.has_standbys {
            (0..self.validators).for_each(|it| cluster.make_standby(self.validators + it, it));
        }
        cluster
    }

    /// Starts every node, and waits until all are connected and ready.
    #[track_caller]
    pub fn start(self) -> Cluster {
        let cluster = self.init();
        cluster.start_all();
        cluster
    }
}

/// The nodes of one chain. Dropping it kills them and removes their directory.
pub struct Cluster {
    // Dropped in this order: processes go before their files and their ports.
    nodes: Vec<Node>,
    signers: Vec<Node>,
    wallets: Vec<Wallet>,
    genesis: Genesis,
    fhs: Fhs,
    root: TempDir,
    _ports: Ports,
}

impl Cluster {
    /// Describes a cluster that runs `binary`, which in a test is `env!("CARGO_BIN_EXE_fhs")`.
    pub fn builder(binary: impl Into<PathBuf>) -> Builder {
        let (binary, arguments, settings) = (binary.into(), Vec::new(), Vec::new());
        Builder {
            binary,
            validators: 4,
            followers: 0,
            arguments,
            settings,
            is_capped: false,
            has_standbys: false,
            host: None,
        }
    }

    /// The devnet's directory. Commands run in it, so `accounts/dev0.key` and `node0` are paths.
    pub fn dir(&self) -> &Path {
        self.root.path()
    }

    /// Leaves the directory in place when the cluster is dropped.
    pub fn keep(&mut self) {
        self.root.disable_cleanup(true);
    }

    /// The chain's genesis.
    pub fn genesis(&self) -> &Genesis {
        &self.genesis
    }

    /// The validators, then the followers.
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// The validators' signers, if they have any.
    pub fn signers(&self) -> &[Node] {
        &self.signers
    }

    /// Makes a stopped follower the standby of a validator that has a signer.
    #[track_caller]
    fn make_standby(&self, follower: usize, validator: usize) {
        let (node, signer) = (self.node(follower), &self.signers[validator]);
        for own in ["keys/validator.key", "validator.json"] {
            std::fs::remove_file(node.home().join(own)).expect("a devnet's follower has a key");
        }
        let remote = format!("{}@{}", signer.key(), signer.peer_address());
        let key = format!("node{validator}/keys/network.key");
        let attach = ["signer", "attach", &remote, "--home", node.name(), "--standby-for", &key];
        let attached = self.run(&[&attach[..], &["--json"]].concat()).json();
        let link_key = attached["link_key"].as_str().expect("attach prints the link key");
        self.run(&["signer", "allow", link_key, "--home", signer.name()]).ok();
    }

    /// The node at `index`.
    pub fn node(&self, index: usize) -> &Node {
        &self.nodes[index]
    }

    /// The JSON-RPC endpoint of the node at `index`.
    pub fn rpc(&self, index: usize) -> Rpc {
        self.nodes[index].rpc()
    }

    /// The account `dev{index}`. [`Cluster::load`] uses `dev8`, and [`Cluster::commit`] `dev9`.
    pub fn wallet(&self, index: usize) -> &Wallet {
        &self.wallets[index]
    }

    /// The binary, set to run in [`Cluster::dir`].
    pub fn fhs(&self) -> &Fhs {
        &self.fhs
    }

    /// Runs `fhs ARGUMENTS` in [`Cluster::dir`].
    #[track_caller]
    pub fn run(&self, arguments: &[&str]) -> Output {
        self.fhs.run(arguments)
    }

    /// Runs `fhs ARGUMENTS --rpc URL` against the node at `index`.
    #[track_caller]
    pub fn run_at(&self, index: usize, arguments: &[&str]) -> Output {
        self.run(&[arguments, &["--rpc", &self.rpc(index).url()]].concat())
    }

    /// Starts each node that is not running, and waits until all are connected and ready.
    #[track_caller]
    pub fn start_all(&self) {
        let processes = self.signers.iter().chain(&self.nodes);
        processes.filter(|process| !process.is_running()).for_each(Node::spawn);
        self.nodes.iter().for_each(Node::wait_listening);
        for node in &self.nodes {
            node.wait_ready();
            wait_until(&format!("{} to reach every validator", node.name()), || {
                let metrics = node.metrics();
                metrics.get("fhs_reachable_weight") == metrics.get("fhs_total_weight")
            });
        }
    }

    /// Makes every node dial every other through a new proxy at `host`, from its next start.
    pub fn proxy_at(&self, host: IpAddr) -> io::Result<Proxy> {
        let targets: Vec<_> = self.nodes.iter().map(Node::peer_address).collect();
        let proxy = Proxy::start_at(host, &targets)?;
        for (from, to) in proxy.links() {
            let key = format!("network.addresses.{}", self.nodes[to].name());
            self.nodes[from].configure(&key, proxy.address(from, to));
        }
        Ok(proxy)
    }

    /// A new transaction that is valid in the chain's application.
    pub fn transaction(&self) -> Transaction {
        self.source(COMMIT_ACCOUNT)()
    }

    /// Commits a new transaction through the node at `index`, and gives its height.
    #[track_caller]
    pub fn commit(&self, index: usize) -> u64 {
        self.rpc(index).commit(&self.transaction())
    }

    /// Sends new transactions to these nodes in the background.
    pub fn load(&self, nodes: &[usize], per_second: u32) -> Load {
        let nodes = nodes.iter().map(|&index| self.rpc(index)).collect();
        Load::start(nodes, per_second, self.source(LOAD_ACCOUNT))
    }

    fn source(&self, account: usize) -> impl Fn() -> Transaction + Send + 'static {
        let (wallet, is_log) = (self.wallets[account].clone(), self.genesis.application == "log");
        let other = if account == LOAD_ACCOUNT { COMMIT_ACCOUNT } else { LOAD_ACCOUNT };
        let to = self.wallets[other].address();
        move || {
            if is_log {
                Transaction::new(format!("entry {:032x}", rand::random::<u128>()))
            } else {
                wallet.transfer(to, 1)
            }
        }
    }

    /// Waits until every running node reaches the highest height among them, and requires the same
    /// block there, which its hash ties to all earlier ones. Gives that height.
    #[track_caller]
    pub fn assert_one_chain(&self) -> u64 {
        let running: Vec<_> = self.nodes.iter().filter(|node| node.is_running()).collect();
        let height = running.iter().map(|node| node.rpc().height()).max().expect("no node runs");
        running.iter().for_each(|node| node.wait_height(height));
        let hashes: Vec<_> =
            running.iter().map(|node| node.rpc().block(height)["hash"].take()).collect();
        let is_one = hashes.iter().all(|hash| *hash == hashes[0]);
        assert!(is_one && (height == 0 || hashes[0].is_string()), "at {height}: {hashes:?}");
        height
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if thread::panicking() {
            for node in self.nodes.iter().chain(&self.signers) {
                let log = node.log();
                let lines: Vec<_> = log.lines().collect();
                let tail = lines[lines.len().saturating_sub(LOG_TAIL_LINES)..].join("\n");
                eprintln!("--- the end of the log of {}\n{tail}", node.name());
            }
            if env::var_os("FHS_TEST_KEEP").is_some() {
                self.keep();
                eprintln!("--- kept {}", self.dir().display());
            }
        }
    }
}
