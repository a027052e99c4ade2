//! Where a home keeps its mark, and where it may have kept one before.

use std::fs;
use std::path::{Path, PathBuf};

use fhs_consensus::{Hash, Mark};
use fhs_genesis::Home;
use rustix::fs::{Access, access};

use super::mark::MarkFile;
use crate::store::disk::sync_parent;
use crate::store::error::{Result, StoreError};

const FILE_NAME: &str = "signed.mark";

/// The folder in the home that takes the mark when `keys/` is read-only.
const FALLBACK: &str = "mark";

/// A crash can leave a mark behind its record by the saves of one write, which are far fewer.
const MAX_CRASH_LAG: u64 = 64;

/// The files that may hold a home's mark. One is written, and all of them count.
pub struct MarkPlaces {
    written: PathBuf,
    all: Vec<PathBuf>,
    is_chosen: bool,
}

impl MarkPlaces {
    /// `chosen` is the folder that the operator has set, if any.
    pub fn new(home: &Home, chosen: Option<&Path>) -> Result<Self> {
        let (usual, fallback) = (home.mark_file(), home.path().join(FALLBACK).join(FILE_NAME));
        let to_write = if usual.exists() { usual.clone() } else { home.keys_dir() };
        let written = match chosen {
            Some(folder) => check_folder(home, &home.path().join(folder))?.join(FILE_NAME),
            None if access(&to_write, Access::WRITE_OK).is_ok() => usual.clone(),
            None => fallback.clone(),
        };
        Ok(Self {
            all: vec![usual, fallback, written.clone()],
            written,
            is_chosen: chosen.is_some(),
        })
    }

    /// The file that the node writes.
    pub fn written(&self) -> &Path {
        &self.written
    }

    /// The furthest that any of them says the keys have signed; `None` if there is no mark.
    pub fn read(&self, genesis_hash: Hash) -> Result<Option<Mark>> {
        let marks =
            self.all.iter().filter_map(|path| MarkFile::peek(path, genesis_hash).transpose());
        Ok(marks.collect::<Result<Vec<_>>>()?.into_iter().reduce(Mark::furthest))
    }

    /// Opens the file to write, brought up to the others. `recorded` is the database's own mark.
    pub(crate) fn open(&self, genesis_hash: Hash, recorded: Mark) -> Result<MarkFile> {
        let (found, path) = (self.read(genesis_hash)?, self.written.display());
        let reach = found.map_or(0, |mark| mark.sequence.saturating_add(MAX_CRASH_LAG));
        if recorded.sequence > reach && !self.written.exists() {
            let missing = format!(
                "this node has signed before, but its mark {path} is missing, so nothing shows \
                 whether the database is current"
            );
            if self.is_chosen {
                return Err(StoreError::refused(format!(
                    "{missing}; mount or copy the mark there, or, if the database is known to be \
                     whole and current, make an empty file of that name"
                )));
            }
            tracing::warn!("{missing}; going by the database");
        }
        if let Some(folder) = self.written.parent().filter(|folder| !folder.exists()) {
            fs::create_dir(folder).map_err(|cause| {
                StoreError::refused(format!(
                    "keys/ is read-only, and {} cannot be made for the mark ({cause}); set \
                     storage.mark_dir to a folder that lasts and that the node can write",
                    folder.display()
                ))
            })?;
            sync_parent(folder)?;
        }
        let mut file = MarkFile::open(&self.written, genesis_hash)?;
        found.filter(|found| *found != file.mark()).map_or(Ok(()), |found| file.write(found))?;
        Ok(file)
    }
}

/// The folder is never made, or a volume that failed to mount would pass for a new validator's.
fn check_folder(home: &Home, folder: &Path) -> Result<PathBuf> {
    let refuse = |cause: &str| {
        StoreError::refused(format!("storage.mark_dir is {}, {cause}", folder.display()))
    };
    let real = folder.canonicalize().ok().filter(|real| real.is_dir());
    let real = real.ok_or_else(|| refuse("which is not a folder; mount it, or make it"))?;
    if home.data_dir().canonicalize().is_ok_and(|data| real.starts_with(data)) {
        return Err(refuse("inside data/; the mark must outlast the database, so choose another"));
    }
    Ok(folder.to_owned())
}
