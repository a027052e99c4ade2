//! How the network fails.

use std::io;
use std::net::SocketAddr;

/// Why the network could not start, or has stopped.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message is its documentation")]
pub enum NetworkError {
    #[error("cannot listen for peers on {address}: {cause}")]
    Listen { address: SocketAddr, cause: io::Error },
    #[error("cannot start the network: {cause}")]
    Start { cause: String },
    #[error("the network has stopped: {cause}")]
    Stopped { cause: String },
}
