//! Carries the mempool over a clean restart.

use std::path::Path;
use std::{fs, io};

use bytes::Bytes;
use fhs_consensus::{Transaction, encode};

use super::Mempool;

const FILE_NAME: &str = "mempool";
const VERSION: u8 = 1;

/// Writes the waiting transactions, oldest first.
pub(crate) fn save(mempool: &Mempool, data_dir: &Path) -> io::Result<()> {
    let pool = mempool.lock();
    let mut entries: Vec<_> = pool.entries().collect();
    entries.sort_unstable_by_key(|entry| entry.number);
    let transactions: Vec<_> = entries.iter().map(|entry| &entry.transaction.bytes()[..]).collect();
    let (path, draft) = (data_dir.join(FILE_NAME), data_dir.join("mempool.new"));
    fs::write(&draft, encode(&(VERSION, transactions)))?;
    fs::File::open(&draft)?.sync_all()?;
    fs::rename(draft, path)
}

/// What was last saved. The file goes, so that a later crash cannot bring back what was dropped.
pub(crate) fn take(data_dir: &Path) -> io::Result<Vec<Transaction>> {
    let path = data_dir.join(FILE_NAME);
    let bytes = match fs::read(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        bytes => bytes?,
    };
    let Some((&VERSION, list)) = bytes.split_first() else {
        return Err(io::Error::other("it is not in a format that this version knows"));
    };
    let list: Vec<Bytes> = borsh::from_slice(list)?;
    fs::remove_file(path)?;
    Ok(list.into_iter().map(Transaction::new).collect())
}
