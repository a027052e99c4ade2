//! One node's home, and the `fhs run` process on it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, ExitStatus, Stdio};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};
use serde::Serialize;
use serde_json::{Value, json};

use crate::{Fhs, Metrics, Rpc, http_get, wait_for, wait_until};

/// A node of a [`Cluster`](crate::Cluster). Threads may share it.
#[derive(Debug)]
pub struct Node {
    fhs: Fhs,
    name: String,
    home: PathBuf,
    log_path: PathBuf,
    peer_address: SocketAddr,
    is_signer: bool,
    launch: Mutex<Launch>,
    child: Mutex<Option<Child>>,
}

/// How the next process is started.
#[derive(Debug, Default)]
struct Launch {
    wrapper: Vec<String>,
    environment: BTreeMap<String, String>,
}

impl Node {
    /// The node in `home`, which listens for peers, RPC and monitoring on consecutive ports from
    /// `peer_address`. It is named after its home, and its log goes beside it.
    pub fn new(fhs: Fhs, home: PathBuf, peer_address: SocketAddr) -> Self {
        let name = home.file_name().expect("a home has a name").to_string_lossy().into_owned();
        let log_path = home.with_file_name(format!("{name}.log"));
        let (launch, child) = Default::default();
        Self { fhs, name, home, log_path, peer_address, is_signer: false, launch, child }
    }

    /// The signer in `home`, which listens for nodes at `address` and for monitoring on the next
    /// port. It has no JSON-RPC and no height.
    pub fn signer(fhs: Fhs, home: PathBuf, address: SocketAddr) -> Self {
        let mut signer = Self::new(fhs, home, address);
        signer.is_signer = true;
        signer
    }

    /// `node0`, `node1` …
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The directory with `config.toml`, `genesis.json`, `keys/` and `data/`.
    pub fn home(&self) -> &Path {
        &self.home
    }

    /// Its network key.
    pub fn key(&self) -> fhs_consensus::NetworkKey {
        let keys = fhs_genesis::Home::new(&self.home).keys(None).expect("cannot read the keys");
        keys.network().network_key()
    }

    /// Where it listens for peers.
    pub fn peer_address(&self) -> SocketAddr {
        self.peer_address
    }

    /// Its JSON-RPC endpoint.
    pub fn rpc(&self) -> Rpc {
        Rpc::new(SocketAddr::new(self.peer_address.ip(), self.peer_address.port() + 1))
    }

    /// Where it serves `/metrics` and `/health`.
    pub fn monitoring_address(&self) -> SocketAddr {
        SocketAddr::new(
            self.peer_address.ip(),
            self.peer_address.port() + 2 - u16::from(self.is_signer),
        )
    }

    /// Sets a dotted key of `config.toml`, such as `network.open`, for the next start.
    pub fn configure(&self, key: &str, value: impl Serialize) {
        set_config(&self.home.join("config.toml"), key, value);
    }

    /// Sets an environment variable for every later start.
    pub fn set_env(&self, name: &str, value: &str) {
        self.launch.lock().environment.insert(name.into(), value.into());
    }

    /// Runs every later start under a command that `exec`s its arguments, such as `prlimit …`.
    pub fn set_wrapper(&self, words: &[&str]) {
        self.launch.lock().wrapper = words.iter().map(|&word| word.into()).collect();
    }

    /// Starts the process, and does not wait for it to listen.
    #[track_caller]
    pub fn spawn(&self) {
        assert!(!self.is_running(), "{} is already running", self.name);
        let launch = self.launch.lock();
        let home = self.home.to_string_lossy();
        let words = &["signer", "run", "--home", &home][usize::from(!self.is_signer)..];
        let mut command = self.fhs.wrapped(&launch.wrapper, words);
        command.envs(&launch.environment).env("RUST_BACKTRACE", "1");
        command.stdin(Stdio::null()).stdout(self.open_log()).stderr(self.open_log());
        self.note("start");
        *self.child.lock() = Some(self.fhs.reaper().spawn(&mut command).expect("cannot run fhs"));
    }

    /// Starts the process, and waits until it answers calls.
    #[track_caller]
    pub fn start(&self) {
        self.spawn();
        self.wait_listening();
    }

    /// Waits until it answers calls. Panics if it exits instead.
    #[track_caller]
    pub fn wait_listening(&self) {
        wait_until(&format!("{} to answer calls", self.name), || {
            assert!(self.is_running(), "{} ended with {:?}", self.name, self.exit_status());
            if self.is_signer { self.health().is_some() } else { self.try_height().is_some() }
        });
    }

    /// Sends SIGTERM, and requires a clean exit.
    #[track_caller]
    pub fn stop(&self) {
        self.signal(Signal::TERM);
        let status = self.wait_exit();
        assert!(status.success(), "{} ended with {status}", self.name);
    }

    /// `kill -9`, if it is running.
    pub fn kill(&self) {
        if self.is_running() {
            self.note("kill -9");
        }
        self.child.lock().take().map(end).transpose().expect("cannot kill a node");
    }

    /// [`Node::stop`], then [`Node::start`].
    #[track_caller]
    pub fn restart(&self) {
        self.stop();
        self.start();
    }

    /// SIGSTOP: its sockets stay open, and nothing answers.
    #[track_caller]
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
    }

    /// SIGCONT.
    #[track_caller]
    pub fn thaw(&self) {
        self.signal(Signal::CONT);
    }

    /// Sends `signal` to the process, which must be running.
    #[track_caller]
    pub fn signal(&self, signal: Signal) {
        assert!(self.is_running(), "{} is not running: {:?}", self.name, self.exit_status());
        if signal != Signal::CONT {
            self.note(&format!("{signal:?}"));
        }
        if let Some(child) = &*self.child.lock() {
            kill_process(Pid::from_child(child), signal).expect("cannot signal a node");
        }
    }

    /// The id of its latest process.
    #[track_caller]
    pub fn pid(&self) -> u32 {
        self.child.lock().as_ref().expect("the node is not running").id()
    }

    /// Whether it has a process, frozen or not.
    pub fn is_running(&self) -> bool {
        self.child.lock().as_mut().is_some_and(|child| matches!(child.try_wait(), Ok(None)))
    }

    /// How its latest process ended, unless it is running or [`Node::kill`] ended it.
    pub fn exit_status(&self) -> Option<ExitStatus> {
        self.child.lock().as_mut()?.try_wait().ok()?
    }

    /// Waits for the process to end.
    #[track_caller]
    pub fn wait_exit(&self) -> ExitStatus {
        wait_for(&format!("{} to exit", self.name), || self.exit_status())
    }

    /// Its committed height, if it answers within a few seconds.
    pub fn try_height(&self) -> Option<u64> {
        let rpc = self.rpc().with_timeout(Duration::from_secs(5));
        rpc.try_call("fhs_status", json!([])).ok()?["height"].as_u64()
    }

    /// Waits until it has committed `height`.
    #[track_caller]
    pub fn wait_height(&self, height: u64) {
        wait_until(&format!("{} to reach height {height}", self.name), || {
            assert!(self.is_running(), "{} ended with {:?}", self.name, self.exit_status());
            self.try_height() >= Some(height)
        });
    }

    /// A scrape of `/metrics`.
    #[track_caller]
    pub fn metrics(&self) -> Metrics {
        let (_, text) = http_get(self.monitoring_address(), "/metrics").expect("cannot scrape");
        Metrics { text }
    }

    /// The status code and body of `/health`, if it answers.
    pub fn health(&self) -> Option<(u16, Value)> {
        let (status, body) = http_get(self.monitoring_address(), "/health").ok()?;
        Some((status, serde_json::from_str(&body).ok()?))
    }

    /// Waits until `/health` says ready.
    #[track_caller]
    pub fn wait_ready(&self) {
        let is_ready = || self.health().is_some_and(|(status, _)| status == 200);
        wait_until(&format!("{} to be ready", self.name), is_ready);
    }

    /// Waits until `/health` lists a reason or a warning with this code, and gives its message.
    #[track_caller]
    pub fn wait_reason(&self, code: &str) -> String {
        wait_for(&format!("{} to say {code}", self.name), || {
            let (status, body) = self.health()?;
            assert_eq!(status == 200, body["reasons"] == json!([]), "{body}");
            let lists = ["reasons", "warnings"].into_iter().filter_map(|it| body[it].as_array());
            let reason = lists.flatten().find(|reason| reason["code"] == code)?;
            reason["message"].as_str().map(str::to_owned)
        })
    }

    /// All that its processes have printed.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log_path).unwrap_or_default()).into_owned()
    }

    /// Waits for a line of its log that holds `text`, and gives the first.
    #[track_caller]
    pub fn wait_log(&self, text: &str) -> String {
        wait_for(&format!("{} to log {text:?}", self.name), || {
            self.log().lines().find(|line| line.contains(text)).map(str::to_owned)
        })
    }

    fn open_log(&self) -> File {
        File::options().create(true).append(true).open(&self.log_path).expect("cannot open a log")
    }

    fn note(&self, action: &str) {
        let line = format!("=== testkit: {action}\n");
        self.open_log().write_all(line.as_bytes()).expect("cannot write to a log");
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let _ = self.child.get_mut().take().map(end);
    }
}

fn end(mut child: Child) -> io::Result<()> {
    if child.try_wait()?.is_none() {
        child.kill()?;
        // Until we wait for it, the id is still the child's.
        clean_up_faketime(child.id());
    }
    child.wait().map(drop)
}

/// Sets a dotted key of the TOML file at `path`. The file loses its comments.
pub fn set_config(path: &Path, key: &str, value: impl Serialize) {
    let text = fs::read_to_string(path).expect("cannot read config.toml");
    let mut config: toml::Table = text.parse().expect("config.toml is not TOML");
    let mut names = key.split('.');
    let last = names.next_back().expect("splitting gives at least one name");
    let table = names.fold(&mut config, |table, name| {
        let inner = table.entry(name).or_insert_with(|| toml::Table::new().into());
        inner.as_table_mut().expect("the key passes through a value that is no table")
    });
    table.insert(last.into(), toml::Value::try_from(value).expect("TOML has no such value"));
    fs::write(path, config.to_string()).expect("cannot write config.toml");
}

/// Removes the shared memory that libfaketime leaves when its process is killed. A later process
/// with the same id would fail on it.
fn clean_up_faketime(pid: u32) {
    for name in ["faketime_shm", "sem.faketime_sem"] {
        let _ = fs::remove_file(format!("/dev/shm/{name}_{pid}"));
    }
}
