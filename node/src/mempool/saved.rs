//! Carries the mempool over a clean restart.

use std::path::Path;
use std::{fs, io};

use bytes::Bytes;
use fhs_consensus::{Transaction, encode};
use fhs_rpc::server::{Admission, Refusal};

use super::dropped::DropReason;
use super::{Mempool, Offer, Provenance};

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

/// Offers what was last saved. Whatever is refused now is reported as dropped, with the reason.
pub(crate) fn restore(mempool: &Mempool, data_dir: &Path) -> io::Result<()> {
    let bytes = match fs::read(data_dir.join(FILE_NAME)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        bytes => bytes?,
    };
    let Some((&VERSION, list)) = bytes.split_first() else {
        return Err(io::Error::other("it is not in a format that this version knows"));
    };
    let offer =
        |bytes| Offer { transaction: Transaction::new(bytes), provenance: Provenance::Handed };
    let offers: Vec<_> = borsh::from_slice::<Vec<Bytes>>(list)?.into_iter().map(offer).collect();
    let offers: Vec<_> = offers.iter().collect();
    for (offer, verdict) in offers.iter().zip(mempool.admit(&offers)) {
        let reason = match verdict {
            Admission::Accepted | Admission::Known => continue,
            Admission::Refused(Refusal::Rejected(rejection)) => DropReason::Rejected(rejection),
            Admission::Refused(_) => DropReason::NoRoom,
        };
        mempool.lock().discard(offer.transaction.hash(), reason);
    }
    Ok(())
}

/// Removes the file once the node is up, so that a crash cannot bring back what is dropped later.
pub(crate) fn forget(data_dir: &Path) {
    let _ = fs::remove_file(data_dir.join(FILE_NAME));
}
