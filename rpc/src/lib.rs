//! The JSON-RPC API: its types, a typed client, and the server with its explorer page.
//!
//! [`Client`] has one method for each of the API's. The feature `server` adds the server, and with
//! it RocksDB, for this project's node. Of that, only the module `extension` is a stable interface.
//! `docs/rpc.md` describes the wire.

mod api;
mod client;
mod error;
#[cfg(feature = "server")]
mod explorer;
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod server;
pub mod types;

pub use client::{Client, ClientError, Subscription};
pub use error::{ErrorData, ErrorKind, RpcError};
#[cfg(feature = "server")]
#[doc(inline)]
pub use server::extension;
