//! The file that holds a signer's record.

use std::fs::{File, TryLockError};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use borsh::BorshDeserialize;
use fhs_consensus::{DeskRecord, Hash, encode};

use crate::Error;
use crate::link::MAX_REPLY_BYTES;

const MAGIC: [u8; 8] = *b"fhs-sign";
const VERSION: u8 = 1;

/// Whole pages, so that a torn write cannot reach the other slot.
const SLOT_BYTES: usize = MAX_REPLY_BYTES.next_multiple_of(4096);

/// The magic, the version, the genesis hash, the number of the write, and the encoded record.
type Slot = ([u8; 8], u8, Hash, u64, Vec<u8>);

/// The latest [`DeskRecord`], in a file that only one process can hold.
///
/// Writes alternate between two checksummed slots, so a torn write leaves the record before it.
/// No reply has left on the strength of the torn one.
pub struct RecordFile {
    file: File,
    path: PathBuf,
    genesis_hash: Hash,
    /// Counts the writes. Its parity picks the slot.
    serial: u64,
}

impl RecordFile {
    /// Opens and locks the file, or makes it. Gives its record, unless none was ever written.
    pub fn open(path: &Path, genesis_hash: Hash) -> Result<(Self, Option<DeskRecord>), Error> {
        let (path, mut options) = (path.to_owned(), File::options());
        let disk = |cause| Error::Disk { path: path.clone(), cause };
        options.read(true).write(true).create(true).truncate(false).mode(0o600);
        let file = options.open(&path).map_err(disk)?;
        file.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::Locked { path: path.clone() },
            TryLockError::Error(cause) => disk(cause),
        })?;
        let mut bytes = Vec::new();
        (&file).take(2 * SLOT_BYTES as u64).read_to_end(&mut bytes).map_err(disk)?;

        let latest = bytes.chunks(SLOT_BYTES).filter_map(parse).max_by_key(|slot| slot.3);
        let (serial, record) = match latest {
            None if bytes.iter().all(|byte| *byte == 0) => (0, None),
            None => return Err(Error::Damaged { path }),
            Some((_, found, ..)) if found > VERSION => {
                return Err(Error::NewerFormat { path, found });
            }
            Some((_, _, found, ..)) if found != genesis_hash => {
                return Err(Error::OtherGenesis { path, found, expected: genesis_hash });
            }
            Some((.., serial, record)) => match borsh::from_slice(&record) {
                Ok(record) => (serial, Some(record)),
                Err(_) => return Err(Error::Damaged { path }),
            },
        };
        // With both slots in place, no later write needs space on the disk. And a process that was
        // killed may have left its last write unsynced, which must not be shown to a node.
        let padding = vec![0; 2 * SLOT_BYTES - bytes.len()];
        let folder = path.parent().filter(|it| *it != Path::new("")).unwrap_or(Path::new("."));
        file.write_all_at(&padding, bytes.len() as u64)
            .and_then(|()| file.sync_all())
            .and_then(|()| File::open(folder)?.sync_all())
            .map_err(disk)?;
        Ok((Self { file, path, genesis_hash, serial }, record))
    }

    /// Replaces the record, and returns once that is on disk. After an error the signer must stop.
    pub fn write(&mut self, record: &DeskRecord) -> Result<(), Error> {
        let serial = self.serial + 1;
        let slot: Slot = (MAGIC, VERSION, self.genesis_hash, serial, encode(record));
        let bytes = encode(&(&slot, Hash::of(&encode(&slot))));
        let written = match bytes.len() <= SLOT_BYTES {
            true => self.file.write_all_at(&bytes, serial % 2 * SLOT_BYTES as u64),
            false => Err(io::Error::other("the record is too large")),
        };
        let synced = written.and_then(|()| self.file.sync_data());
        synced.map_err(|cause| Error::Disk { path: self.path.clone(), cause })?;
        self.serial = serial;
        Ok(())
    }

    /// Whether its path still leads to the file that is being written.
    pub(crate) fn is_in_place(&self) -> bool {
        let ids = [self.file.metadata(), self.path.metadata()];
        matches!(ids, [Ok(open), Ok(named)] if (open.dev(), open.ino()) == (named.dev(), named.ino()))
    }
}

fn parse(mut bytes: &[u8]) -> Option<Slot> {
    let (slot, checksum) = <(Slot, Hash)>::deserialize(&mut bytes).ok()?;
    (slot.0 == MAGIC && checksum == Hash::of(&encode(&slot))).then_some(slot)
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn numbered(sequence: u64) -> DeskRecord {
        let mut record = DeskRecord::default();
        record.safety.sequence = sequence;
        record
    }

    #[test]
    fn a_write_that_is_torn_anywhere_leaves_the_record_before_it() {
        let (folder, chain) = (tempfile::tempdir().unwrap(), Hash::of(b"chain"));
        let path = folder.path().join("record");
        let (mut file, none) = RecordFile::open(&path, chain).unwrap();
        assert_eq!(none, None);
        (1..=3).for_each(|sequence| file.write(&numbered(sequence)).unwrap());
        let before = fs::read(&path).unwrap();
        file.write(&numbered(4)).unwrap();
        let after = fs::read(&path).unwrap();
        drop(file);
        for written in 0..160 {
            let torn = [&after[..written], &before[written..]].concat();
            fs::write(&path, &torn).unwrap();
            let expected = numbered(if torn == after { 4 } else { 3 });
            assert_eq!(RecordFile::open(&path, chain).unwrap().1, Some(expected));
        }
    }

    #[test]
    fn a_file_that_is_in_use_damaged_or_of_another_chain_is_refused_and_kept() {
        let (folder, chain) = (tempfile::tempdir().unwrap(), Hash::of(b"chain"));
        let path = folder.path().join("record");
        let (mut file, _) = RecordFile::open(&path, chain).unwrap();
        file.write(&numbered(1)).unwrap();
        assert!(matches!(RecordFile::open(&path, chain), Err(Error::Locked { .. })));
        drop(file);
        let other = RecordFile::open(&path, Hash::of(b"other"));
        assert!(matches!(other, Err(Error::OtherGenesis { .. })));
        fs::write(&path, b"not a record").unwrap();
        assert!(matches!(RecordFile::open(&path, chain), Err(Error::Damaged { .. })));
        assert_eq!(fs::read(&path).unwrap(), b"not a record");
    }
}
