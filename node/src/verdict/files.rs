//! Whether the home is still as the node found it, and would serve for a restart.

use std::convert::Infallible;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use fhs_consensus::{NetworkKey, ProposalKey};
use fhs_genesis::{Home, KeyFile, PublicKey};
use fhs_monitoring::{Code, Health, some_of};

use crate::driver::Hub;

const LOOK_EVERY: Duration = Duration::from_secs(2);

/// As in the alerts on the disk.
const LOW_FREE_BYTES: u64 = 2 << 30;
const LOW_FREE_SHARE: u64 = 10;

/// A device and an inode.
type FileId = (u64, u64);

/// The files that a node holds open, as they were at its start. It would go on writing to one that
/// is deleted, and find out only at its next start.
#[derive(Clone)]
pub(crate) struct OpenFiles {
    home: Home,
    files: Vec<(PathBuf, FileId)>,
}

impl OpenFiles {
    pub(crate) fn note(home: &Home, mark: &Path) -> Self {
        let data = home.data_dir();
        let paths = [data.join("db"), data.join("LOCK"), mark.to_owned()].into_iter();
        let files = paths.filter_map(|path| file_id(&path).map(|id| (path, id))).collect();
        Self { home: home.clone(), files }
    }

    pub(super) async fn watch(&self, health: &Health, hub: &Hub) -> Infallible {
        // One look at a time, so that a disk that hangs takes up one thread only.
        let pulse = health.pulse("file check");
        loop {
            let in_use = {
                let standing = hub.standing.borrow();
                let epoch = standing.committed.epoch();
                let index = epoch
                    .index_of(&hub.identity)
                    .filter(|_| standing.is_seated && hub.signer.is_none());
                index.and_then(|it| epoch.validator(it).ok()).map(|own| own.proposal_key)
            };
            let (files, identity) = (self.clone(), hub.identity);
            let look = move || {
                [
                    (Code::FilesReplaced, files.replaced()),
                    (Code::KeyFileGone, missing_key(&files.home, identity, in_use)),
                    (Code::DiskLow, low_disk(&files.home.data_dir())),
                ]
            };
            pulse.beat();
            for (code, message) in tokio::task::spawn_blocking(look).await.into_iter().flatten() {
                health.hold(code, message);
            }
            pulse.rest();
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }

    fn replaced(&self) -> Option<String> {
        let changed = self.files.iter().filter(|(path, id)| file_id(path) != Some(*id));
        let paths: Vec<_> = changed.map(|(path, _)| path.display()).collect();
        (!paths.is_empty())
            .then(|| format!("deleted, moved or replaced while in use: {}", some_of(&paths)))
    }
}

fn file_id(path: &Path) -> Option<FileId> {
    path.metadata().ok().map(|metadata| (metadata.dev(), metadata.ino()))
}

fn missing_key(home: &Home, identity: NetworkKey, in_use: Option<ProposalKey>) -> Option<String> {
    let holds = |path: &Path, key| KeyFile::read(path).is_ok_and(|file| file.public() == key);
    let path = home.network_key_file();
    if ![&path, &home.link_key_file()].iter().any(|it| holds(it, PublicKey::Network(identity))) {
        return Some(format!("{} no longer holds the key that the node runs with", path.display()));
    }
    let (key, paths) = (in_use?, home.validator_key_files().unwrap_or_default());
    let is_kept = paths.iter().any(|path| holds(path, PublicKey::Validator(key)));
    (!is_kept).then(|| format!("it votes with key {key}, which is no longer in keys/"))
}

fn low_disk(directory: &Path) -> Option<String> {
    let disk = rustix::fs::statvfs(directory).ok()?;
    let [free, size] = [disk.f_bavail, disk.f_blocks].map(|it| it.saturating_mul(disk.f_frsize));
    (free < LOW_FREE_BYTES.max(size / LOW_FREE_SHARE))
        .then(|| format!("{} MiB of the disk's {} MiB are free", free >> 20, size >> 20))
}
