//! The build, the process and the disk.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use fhs_consensus::NetworkKey;
use prometheus::{IntGauge, IntGaugeVec};

use super::registrar::{Registrar, signed};

/// What identifies a running node.
#[derive(Clone, Copy, Debug)]
pub struct NodeInfo<'a> {
    /// The binary's version.
    pub version: &'a str,
    /// The chain's name.
    pub chain_id: &'a str,
    /// The node's own key, by which it finds itself among the validators.
    pub identity: NetworkKey,
    /// A directory on the disk that holds the database.
    pub data_dir: &'a Path,
}

pub(super) struct Host {
    info: IntGaugeVec,
    free_bytes: IntGauge,
    size_bytes: IntGauge,
    data_dir: OnceLock<PathBuf>,
}

impl Host {
    pub(super) fn new(registrar: &Registrar) -> Self {
        #[cfg(target_os = "linux")]
        registrar
            .0
            .register(Box::new(prometheus::process_collector::ProcessCollector::for_self()))
            .expect("no other metric is named process_");
        Self {
            info: registrar.gauges(
                "fhs_build_info",
                "Always 1; the labels name the binary and the chain.",
                &["version", "chain_id"],
            ),
            free_bytes: registrar
                .gauge("fhs_disk_free_bytes", "Space left for the node on the database's disk."),
            size_bytes: registrar.gauge("fhs_disk_size_bytes", "The size of the database's disk."),
            data_dir: OnceLock::new(),
        }
    }

    pub(super) fn describe(&self, node: &NodeInfo<'_>) {
        self.info.with_label_values(&[node.version, node.chain_id]).set(1);
        self.data_dir.get_or_init(|| node.data_dir.to_owned());
    }

    pub(super) fn poll(&self) {
        let Some(dir) = self.data_dir.get() else { return };
        match rustix::fs::statvfs(dir) {
            Ok(disk) => {
                self.free_bytes.set(signed(disk.f_bavail.saturating_mul(disk.f_frsize)));
                self.size_bytes.set(signed(disk.f_blocks.saturating_mul(disk.f_frsize)));
            }
            Err(error) => {
                // A stale figure would keep the disk alert quiet.
                self.free_bytes.set(0);
                tracing::warn!(dir = %dir.display(), %error, "cannot measure free disk space");
            }
        }
    }
}
