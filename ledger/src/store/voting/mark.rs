//! The file that holds a validator's [`Mark`], outside the database.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use borsh::{BorshDeserialize, BorshSerialize};
use fhs_consensus::{Hash, Mark, encode};

use crate::store::disk::{lock, sync_parent};
use crate::store::error::{Result, StoreError};

const MAGIC: [u8; 8] = *b"fhs-mark";
const VERSION: u8 = 1;

/// Each slot has a page to itself, so that a torn write cannot reach the other.
const SLOT_BYTES: usize = 4096;

#[derive(BorshSerialize, BorshDeserialize)]
struct Slot {
    magic: [u8; 8],
    version: u8,
    genesis_hash: Hash,
    /// Counts the writes. Its parity picks the slot.
    serial: u64,
    mark: Mark,
}

impl Slot {
    fn parse(mut page: &[u8]) -> Option<Self> {
        let (slot, checksum) = <(Self, Hash)>::deserialize(&mut page).ok()?;
        (checksum == Hash::of(&encode(&slot))).then_some(slot)
    }

    /// The newer of the slots in the file at `path`.
    fn latest(bytes: &[u8], path: &Path, expected: Hash) -> Result<Self> {
        let path = path.to_owned();
        let latest = bytes.chunks(SLOT_BYTES).filter_map(Self::parse).max_by_key(|s| s.serial);
        let claimed = bytes.strip_prefix(&MAGIC).and_then(|rest| rest.first().copied());
        let version = latest.as_ref().map(|slot| slot.version).or(claimed);
        if let Some(found) = version.filter(|found| *found > VERSION) {
            return Err(StoreError::NewerFormat {
                path,
                found: found.into(),
                known: VERSION.into(),
            });
        }
        match latest {
            None => Err(StoreError::DamagedMark { path }),
            Some(Self { genesis_hash: found, .. }) if found != expected => {
                Err(StoreError::OtherGenesis { path, found, expected })
            }
            Some(latest) => Ok(latest),
        }
    }

    fn to_bytes(&self) -> Vec<u8> {
        encode(&(self, Hash::of(&encode(self))))
    }
}

/// The latest [`Mark`], in a file that only one process can hold.
///
/// Writes alternate between two checksummed slots, so a torn write leaves the mark before it. That
/// is never ahead of the safety record, and nothing was sent on the strength of the torn one.
pub struct MarkFile {
    file: File,
    path: PathBuf,
    latest: Slot,
}

impl MarkFile {
    /// Opens and locks the file. A new one starts with the mark of a key that has signed nothing.
    pub fn open(path: &Path, genesis_hash: Hash) -> Result<Self> {
        let failed = StoreError::at(path);
        let mut options = File::options();
        options.read(true).write(true).create(true).truncate(false).mode(0o600);
        let file = options.open(path).map_err(&failed)?;
        lock(&file, path)?;
        let mut bytes = Vec::new();
        (&file).take(2 * SLOT_BYTES as u64).read_to_end(&mut bytes).map_err(&failed)?;
        if bytes.is_empty() {
            let mark = Mark::default();
            bytes =
                Slot { magic: MAGIC, version: VERSION, genesis_hash, serial: 0, mark }.to_bytes();
            // With both pages in place, no later write needs space on the disk.
            bytes.resize(2 * SLOT_BYTES, 0);
            file.write_all_at(&bytes, 0).and_then(|()| file.sync_all()).map_err(&failed)?;
            sync_parent(path)?;
        }

        Ok(Self { file, path: path.to_owned(), latest: Slot::latest(&bytes, path, genesis_hash)? })
    }

    /// The mark in a file that may be absent, read-only or in use.
    pub(crate) fn peek(path: &Path, genesis_hash: Hash) -> Result<Option<Mark>> {
        let mut bytes = Vec::new();
        match File::open(path)
            .and_then(|file| file.take(2 * SLOT_BYTES as u64).read_to_end(&mut bytes))
        {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(StoreError::at(path)(error)),
            Ok(0) => Ok(None),
            Ok(_) => Ok(Some(Slot::latest(&bytes, path, genesis_hash)?.mark)),
        }
    }

    /// The last mark written.
    pub fn mark(&self) -> Mark {
        self.latest.mark
    }

    /// Replaces the mark, and returns once that is on disk.
    pub fn write(&mut self, mark: Mark) -> Result<()> {
        let slot = Slot { serial: self.latest.serial + 1, mark, ..self.latest };
        self.file
            .write_all_at(&slot.to_bytes(), slot.serial % 2 * SLOT_BYTES as u64)
            .and_then(|()| self.file.sync_data())
            .map_err(StoreError::at(&self.path))?;
        self.latest = slot;
        Ok(())
    }
}
