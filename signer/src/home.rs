//! A signer's directory. Its keys and its genesis lie where a node's do.

use std::net::SocketAddr;
use std::path::PathBuf;

use fhs_consensus::NetworkKey;
use fhs_genesis::{Error, Home, Problem, text};
use serde::Deserialize;

const NODES_HEADING: &str = "\
# The link keys of the nodes that may use this signer, one on each line.
# The first is active until another is promoted.";

/// More than any validator needs, and few enough to list in every status.
const MAX_NODES: usize = 16;

/// `signer.toml`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    /// Where to listen for nodes.
    pub listen: SocketAddr,
    /// Where to serve `/metrics` and `/health`.
    pub metrics_listen: SocketAddr,
    /// As a node's `log.level`.
    pub log_level: Option<String>,
    /// Whether to log one JSON object a line.
    #[serde(default)]
    pub log_json: bool,
}

/// The paths of a signer's own files.
#[derive(Clone, Debug)]
pub struct SignerHome(pub Home);

impl SignerHome {
    /// `home`, if it is a signer's.
    pub fn of(home: &Home) -> Option<Self> {
        Some(Self(home.clone())).filter(|it| it.settings_file().exists())
    }

    /// `signer.toml`.
    pub fn settings_file(&self) -> PathBuf {
        self.0.path().join("signer.toml")
    }

    /// `nodes.txt`.
    pub fn nodes_file(&self) -> PathBuf {
        self.0.path().join("nodes.txt")
    }

    /// `data/signer.record`.
    pub fn record_file(&self) -> PathBuf {
        self.0.data_dir().join("signer.record")
    }

    /// Writes the settings of a new home, and a list with no nodes.
    pub fn create(&self, listen: SocketAddr, metrics_listen: SocketAddr) -> Result<(), Error> {
        text::create(&self.nodes_file(), &format!("{NODES_HEADING}\n"))?;
        let settings = format!(
            "# Where to listen for nodes. Let only their machines reach it.\n\
             listen = \"{listen}\"\n\
             # Where to serve /metrics and /health.\n\
             metrics_listen = \"{metrics_listen}\"\n\
             # \"error\", \"warn\", \"info\" or \"debug\", which logs every signature.\n\
             #log_level = \"info\"\n\
             # Whether to log one JSON object a line.\n\
             #log_json = false\n"
        );
        text::create(&self.settings_file(), &settings)
    }

    /// Reads the settings.
    pub fn settings(&self) -> Result<Settings, Error> {
        let path = self.settings_file();
        let text = text::read(&path, text::SMALL_FILE_BYTES)?;
        text::parse_toml(&text).map_err(|problem| problem.in_file(&path))
    }

    /// Reads the link keys of the nodes, in their order.
    pub fn nodes(&self) -> Result<Vec<NetworkKey>, Error> {
        self.parse_nodes(&text::read(&self.nodes_file(), text::SMALL_FILE_BYTES)?)
    }

    /// Adds a node to the end of the list, or takes it off. Comments stay.
    pub fn set_listed(&self, node: NetworkKey, is_listed: bool) -> Result<(), Error> {
        let text = text::read(&self.nodes_file(), text::SMALL_FILE_BYTES)?;
        if self.parse_nodes(&text)?.contains(&node) == is_listed {
            return Ok(());
        }
        let kept = text.lines().filter(|line| word(line).parse().ok() != Some(node));
        let lines = kept.map(str::to_owned).chain(is_listed.then(|| node.to_string()));
        let text: String = lines.map(|line| line + "\n").collect();
        self.parse_nodes(&text)?;
        text::replace(&self.nodes_file(), &text)
    }

    fn parse_nodes(&self, text: &str) -> Result<Vec<NetworkKey>, Error> {
        let (path, mut nodes) = (self.nodes_file(), Vec::new());
        for (number, word) in (1..).zip(text.lines().map(word)).filter(|it| !it.1.is_empty()) {
            let problem = |cause| Problem::at(format!("line {number}"), cause).in_file(&path);
            let node = word.parse().map_err(problem)?;
            nodes.extend(Some(node).filter(|node| !nodes.contains(node)));
            if nodes.len() > MAX_NODES {
                let cause = format!("a signer serves {MAX_NODES} nodes at most");
                return Err(Problem::new(cause).in_file(&path));
            }
        }
        Ok(nodes)
    }
}

fn word(line: &str) -> &str {
    line.split('#').next().unwrap_or_default().trim()
}
