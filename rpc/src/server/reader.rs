//! Reads the database on blocking threads, a few at a time.

use std::sync::Arc;
use std::time::Duration;

use fhs_ledger::StoreError;
use fhs_monitoring::RpcLimit;
use tokio::sync::Semaphore;

use super::backend::Backend;
use crate::{ErrorKind, RpcError};

/// How long a read may wait for its turn.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(10);

/// Reads of single keys have a lane of their own, so they never wait behind ranges and blocks.
#[derive(Clone, Copy)]
pub(super) enum Lane {
    Short,
    Long,
}

pub(super) struct Reader {
    backend: Arc<Backend>,
    lanes: [Arc<Semaphore>; 2],
}

impl Reader {
    pub(super) fn new(backend: Backend, threads: usize) -> Self {
        Self {
            backend: Arc::new(backend),
            lanes: [threads, threads].map(|n| Arc::new(Semaphore::new(n))),
        }
    }

    pub(super) async fn run<T: Send + 'static>(
        &self,
        lane: Lane,
        read: impl FnOnce(&Backend) -> Result<T, RpcError> + Send + 'static,
    ) -> Result<T, RpcError> {
        let turn = self.lanes[lane as usize].clone().acquire_owned();
        let Ok(Ok(turn)) = tokio::time::timeout(QUEUE_TIMEOUT, turn).await else {
            self.backend.metrics.rpc.refused[RpcLimit::Busy].inc();
            return Err(ErrorKind::Busy.error("too many reads are waiting (rpc.read_threads)"));
        };
        let backend = self.backend.clone();
        // The turn lasts until the result is picked up, so results cannot pile up uncounted.
        match tokio::task::spawn_blocking(move || (read(&backend), turn)).await {
            Ok((result, _turn)) => result,
            Err(cause) => Err(internal(cause)),
        }
    }
}

/// Logs a fault of ours. The client gets no detail, which could name the node's files.
pub(super) fn internal(cause: impl std::fmt::Display) -> RpcError {
    tracing::error!(%cause, "cannot answer a JSON-RPC call");
    ErrorKind::Internal.error("the node failed to answer; its log says why")
}

pub(super) fn pruned(height: u64, oldest: u64) -> RpcError {
    let message = format!("height {height} is pruned; the oldest height kept is {oldest}");
    let mut error = ErrorKind::Pruned.error(message);
    error.data.oldest_height = Some(oldest);
    error
}

impl From<StoreError> for RpcError {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Pruned { height, oldest } => pruned(height.0, oldest.0),
            StoreError::NotYet { height, latest } => ErrorKind::NotYet
                .error(format!("height {height} is not committed yet; the newest is {latest}")),
            error => internal(error),
        }
    }
}
