//! Backups. A backup is a data directory that shares no file with its source.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use fhs_consensus::{Hash, Height};
use fhs_genesis::Genesis;

use crate::store::disk::{
    DATABASE, Db, Directory, Family, LOCK_FILE, Temporary, lock, meta, require_database,
    sync_parent, write_format,
};
use crate::store::error::{Result, StoreError};
use crate::store::handle::Store;
use crate::store::progress::Progress;
use crate::store::voting::{Save, Saved};

/// What [`Store::restore`] did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Restored {
    /// The backup's last block.
    pub height: Height,
    /// Whether the database that was replaced gave the safety record.
    /// If not, only the mark can show that the backup's is out of date.
    pub kept_safety_record: bool,
}

impl Store {
    /// Copies the database to `destination`, which must be new or empty. Returns its size in bytes.
    pub fn backup(&self, destination: &Path, progress: &mut dyn FnMut(Progress)) -> Result<u64> {
        if fs::read_dir(destination).is_ok_and(|mut entries| entries.next().is_some()) {
            return Err(StoreError::refused(format!("{} is not empty", destination.display())));
        }
        copy_database(&self.linked_copy()?.0, destination, self.genesis_hash(), progress)
    }

    /// Verifies a copy of `backup`, and puts it in place of the database in `directory`. Of the two
    /// safety records, the newer is kept, but never another node's in place of our own.
    ///
    /// Without `force`, it refuses to replace a database that is ahead of the backup, or that it
    /// cannot read.
    pub fn restore(
        directory: &Path,
        backup: &Path,
        genesis: &Genesis,
        force: bool,
        progress: &mut dyn FnMut(Progress),
    ) -> Result<Restored> {
        let origin = genesis.chain_state()?;
        let genesis_hash = origin.summary().block;
        if backup.is_file() {
            return Err(StoreError::refused(format!(
                "{} is a file, and a backup is the directory that `fhs db backup` wrote; for the \
                 file that `fhs db export` wrote, use `fhs db import`",
                backup.display()
            )));
        }
        require_database(backup, genesis_hash)?;
        // Files that are copied while they change make no database.
        if let Ok(file) = File::open(backup.join(LOCK_FILE)) {
            lock(&file, backup)?;
        }
        let claimed = Directory::acquire(directory, genesis_hash)?;
        let current = match claimed.database().exists().then(|| read_current(&claimed)).transpose()
        {
            Err(error) if !force => {
                let reason = format!("the database here cannot be read ({error})");
                return Err(StoreError::refused(reason + "; use --force to replace it"));
            }
            read => read.ok().flatten(),
        };

        let copy = Temporary(claimed.scratch().join("restored"));
        copy_database(backup, &copy.0, genesis_hash, progress)?;
        let store = Self::open_existing(&copy.0, &origin)?;
        let height = store.height();
        if let Some((tip, _)) = current.as_ref().filter(|(tip, _)| *tip > height && !force) {
            return Err(StoreError::refused(format!(
                "the database here is at height {tip}, ahead of the backup's {height}; use --force \
                 to replace it"
            )));
        }
        store.verify(progress)?;
        let backed_up = Saved::read(&store.db)?;
        let kept = current.map(|(_, voting)| voting).filter(|ours| {
            let is_foreign = ours.owner.is_some() && ours.owner != backed_up.owner;
            is_foreign || ours.safety.sequence >= backed_up.safety.sequence
        });
        if let Some(Saved { owner, tree, safety, pending }) = &kept {
            owner.map(|owner| store.claim(owner)).transpose()?;
            store.save(Save { blocks: tree, pending: Some(pending), safety: Some(safety) })?;
        }
        drop(store);

        // A crash between the two leaves no database, which the mark then shows.
        let (database, replaced) = (claimed.database(), Temporary(claimed.scratch().join("old")));
        if database.exists() {
            fs::rename(&database, &replaced.0).map_err(StoreError::at(&database))?;
        }
        fs::rename(copy.0.join(DATABASE), &database).map_err(StoreError::at(&database))?;
        sync_parent(&database)?;
        Ok(Restored { height, kept_safety_record: kept.is_some() })
    }
}

/// Reads no derived table, since a restore is often the cure for one.
fn read_current(claimed: &Directory) -> Result<(Height, Saved)> {
    let db = Db::open(claimed.clone())?;
    Ok((db.get(Family::Meta, meta::TIP)?.unwrap_or_default(), Saved::read(&db)?))
}

fn copy_database(
    source: &Path,
    destination: &Path,
    genesis_hash: Hash,
    progress: &mut dyn FnMut(Progress),
) -> Result<u64> {
    let (from, to) = (source.join(DATABASE), destination.join(DATABASE));
    let list = || -> io::Result<Vec<_>> {
        let sized = |file: fs::DirEntry| Ok((file.file_name(), file.metadata()?.len()));
        fs::read_dir(&from)?.map(|file| sized(file?)).collect()
    };
    let files = list().map_err(StoreError::at(&from))?;
    let (mut done, total) = (0, files.iter().map(|(_, bytes)| bytes).sum());
    fs::create_dir_all(&to).map_err(StoreError::at(&to))?;
    let unfinished = Temporary(to.clone());
    for (name, bytes) in files {
        let target = to.join(&name);
        let copy = || {
            let mut output = File::create(&target)?;
            io::copy(&mut File::open(from.join(&name))?, &mut output)?;
            output.sync_all()
        };
        copy().map_err(StoreError::at(&target))?;
        done += bytes;
        progress(Progress { stage: "files", done, total });
    }
    File::open(&to).and_then(|directory| directory.sync_all()).map_err(StoreError::at(&to))?;
    // Last, so that a copy that was cut short never passes for a backup.
    write_format(destination, genesis_hash)?;
    unfinished.keep();
    Ok(total)
}
