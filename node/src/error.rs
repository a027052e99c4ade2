//! Why a node did not start, or has stopped.

use std::io;

use fhs_consensus::ExecutionResult;
use fhs_ledger::StoreError;

use crate::network::NetworkError;

/// Why a node did not start, or has stopped.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message is its documentation")]
pub enum Error {
    #[error("the genesis file asks for the application {wanted:?}, but this node runs {found:?}")]
    Application { wanted: String, found: String },
    #[error(transparent)]
    Keys(#[from] fhs_genesis::Error),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Network(#[from] NetworkError),
    #[error(transparent)]
    Rpc(#[from] fhs_rpc::server::ServerError),
    #[error(transparent)]
    Metrics(#[from] fhs_monitoring::ServeError),
    #[error(
        "the node has executed block {height} already, so it cannot halt at {halt_height}; start \
         it without a halt height, or with a later one"
    )]
    PastHaltHeight { height: u64, halt_height: u64 },
    #[error(
        "the process may open only {limit} files, which is too few to run; raise the limit \
         (ulimit -n, LimitNOFILE) to {needed} or more"
    )]
    FileLimit { limit: usize, needed: usize },
    #[error("cannot start the {task} thread: {cause}")]
    Thread { task: &'static str, cause: io::Error },
    #[error("the {task} task has died, so the node stops")]
    Panicked { task: &'static str },
}

impl Error {
    pub(crate) fn diverged(ours: ExecutionResult, certified: ExecutionResult) -> Self {
        Self::Store(StoreError::Diverged { ours: ours.into(), certified: certified.into() })
    }
}
