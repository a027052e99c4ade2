//! Transactions, applications, state, proofs and the store.
//!
//! An [`Application`] gives transactions their meaning: it reads and writes a [`State`], and
//! answers each transaction with a [`Receipt`]. [`accounts`] and [`Log`] are built in. Headers
//! commit to the state and the receipts through the formulas in [`roots`], and a [`LightClient`]
//! checks the [`proof`]s that rest on them.
//!
//! The feature `store` adds the RocksDB store and the executor, for this project's node. They are
//! not a stable interface, and clients need neither.

pub mod accounts;
mod application;
mod description;
mod digest_map;
mod execution;
mod log;
pub mod proof;
mod receipt;
mod rejection;
pub mod roots;
mod state;
#[cfg(feature = "store")]
#[doc(hidden)]
pub mod store;

use std::sync::Arc;

pub use application::{Account, Application, Context, Envelope, State, StateRead};
pub use description::Description;
#[doc(hidden)]
pub use digest_map::{DigestMap, to_warm};
pub use execution::{BlockExecution, Details, Output};
pub use log::Log;
pub use proof::LightClient;
pub use receipt::Receipt;
pub use rejection::Rejection;
pub use state::TreeProof;
#[cfg(feature = "store")]
#[doc(hidden)]
pub use store::{Executor, MarkFile, Store, StoreError};

/// The built-in application with this name: `accounts` or `log`.
pub fn builtin(name: &str) -> Option<Arc<dyn Application>> {
    let all: [Arc<dyn Application>; 2] = [Arc::new(accounts::Accounts), Arc::new(Log)];
    all.into_iter().find(|application| application.name() == name)
}
