//! Why a signer did not start, or has stopped.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use fhs_consensus::Hash;

/// Why a signer did not start, or has stopped.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message is its documentation")]
pub enum Error {
    #[error(transparent)]
    Files(#[from] fhs_genesis::Error),
    #[error(transparent)]
    Metrics(#[from] fhs_monitoring::ServeError),
    #[error("cannot listen for nodes on {address}: {cause}")]
    Listen { address: SocketAddr, cause: io::Error },
    #[error("cannot use {}: {cause}", path.display())]
    Disk { path: PathBuf, cause: io::Error },
    #[error("{} is in use: a signer is running on this home", path.display())]
    Locked { path: PathBuf },
    #[error(
        "{} is damaged; move it away and start again, and the signer goes by its nodes' marks",
        path.display()
    )]
    Damaged { path: PathBuf },
    #[error("{} is of the chain with genesis hash {found}, not {expected}", path.display())]
    OtherGenesis { path: PathBuf, found: Hash, expected: Hash },
    #[error("{} has format version {found}, which is too new; upgrade fhs", path.display())]
    NewerFormat { path: PathBuf, found: u8 },
    #[error("the signer has failed: {cause}")]
    Failed { cause: String },
}
