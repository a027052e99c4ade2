//! Writes a directory from which Prometheus and Grafana can watch a set of nodes.

use std::fs;
use std::io;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

macro_rules! embed {
    ($($path:literal,)+) => { &[$(($path, include_str!(concat!("../", $path)))),+] };
}

/// In the binary, so that an installed `fhs` needs no checkout. Paths in them are relative.
const FILES: &[(&str, &str)] = embed![
    "start.sh",
    "prometheus.yml",
    "alerts.yml",
    "grafana/provisioning/datasources/fhs.yml",
    "grafana/provisioning/dashboards/fhs.yml",
    "grafana/dashboards/chain.json",
    "grafana/dashboards/consensus.json",
    "grafana/dashboards/node.json",
];

/// A node to scrape.
#[derive(Clone, Debug)]
pub struct Target {
    /// Its `node` label, which dashboards and alerts show.
    pub name: String,
    /// Where it serves `/metrics`.
    pub address: SocketAddr,
}

/// A monitoring file could not be written.
#[derive(Debug, thiserror::Error)]
#[error("cannot write {}", path.display())]
#[non_exhaustive]
pub struct ConfigError {
    /// Which file.
    pub path: PathBuf,
    /// Why not.
    pub source: io::Error,
}

/// Fills `dir` with a scrape config for `targets`, the alert rules, Grafana's dashboards and
/// provisioning, and a script that starts both servers. Gives the script's path.
///
/// The list of targets is replaced. Any other file that exists is kept, with its owner's edits.
pub fn write_config(
    dir: &Path,
    chain_id: &str,
    targets: &[Target],
) -> Result<PathBuf, ConfigError> {
    for (name, text) in FILES {
        let path = dir.join(name);
        if !path.exists() {
            write(&path, text)?;
        }
    }
    let group = |Target { name, address }: &Target| serde_json::json!({ "targets": [address], "labels": { "chain": chain_id, "node": name } });
    let groups: serde_json::Value = targets.iter().map(group).collect();
    write(&dir.join("targets.json"), &format!("{groups:#}\n"))?;
    Ok(dir.join("start.sh"))
}

/// Renames into place: Prometheus watches these files, and must not read half of one.
fn write(path: &Path, text: &str) -> Result<(), ConfigError> {
    let mode = if text.starts_with("#!") { 0o755 } else { 0o644 };
    let partial = path.with_extension("partial");
    path.parent()
        .map_or(Ok(()), fs::create_dir_all)
        .and_then(|()| fs::write(&partial, text))
        .and_then(|()| fs::set_permissions(&partial, fs::Permissions::from_mode(mode)))
        .and_then(|()| fs::rename(&partial, path))
        .map_err(|source| ConfigError { path: path.to_owned(), source })
}
