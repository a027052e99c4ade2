//! The server's own failures.

use std::io;
use std::net::SocketAddr;

/// Why the server cannot start, or has stopped.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message is its documentation")]
pub enum ServerError {
    #[error("cannot listen for JSON-RPC on {address}")]
    Listen { address: SocketAddr, source: io::Error },
    #[error("rpc.{key}: {cause}")]
    Setting { key: &'static str, cause: String },
    #[error("cannot start the JSON-RPC server's threads")]
    Threads(#[source] io::Error),
    #[error("cannot serve the application's methods")]
    Methods(#[from] jsonrpsee::server::RegisterMethodError),
    #[error("the JSON-RPC server failed: {cause}")]
    Failed { cause: String },
}
