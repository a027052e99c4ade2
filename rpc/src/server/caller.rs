//! The server as one client sees it.

use std::sync::Arc;

use fhs_monitoring::RpcLimit;
use serde_json::{Map, Value};
use tokio_util::sync::CancellationToken;

use super::backend::Backend;
use super::commits::Commits;
use super::config::Config;
use super::quota::{Lease, Quota, Quotas};
use super::reader::{Lane, Reader};
use crate::{ErrorKind, RpcError};

pub(super) type Result<T> = std::result::Result<T, RpcError>;

/// What the calls of all clients draw on.
pub(super) struct Services {
    pub(super) config: Config,
    pub(super) backend: Backend,
    pub(super) quotas: Arc<Quotas>,
    pub(super) reader: Reader,
    pub(super) commits: Commits,
    pub(super) genesis_head: Map<String, Value>,
    pub(super) stopping: CancellationToken,
}

#[derive(Clone)]
pub(super) struct Caller {
    pub(super) services: Arc<Services>,
    pub(super) quota: Quota,
}

impl Caller {
    pub(super) fn backend(&self) -> &Backend {
        &self.services.backend
    }

    pub(super) fn config(&self) -> &Config {
        &self.services.config
    }

    pub(super) fn quotas(&self) -> &Quotas {
        &self.services.quotas
    }

    pub(super) async fn read<T: Send + 'static>(
        &self,
        lane: Lane,
        read: impl FnOnce(&Backend) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.services.reader.run(lane, read).await
    }

    /// Leases `size` bytes of an answer that has `total` bytes with them.
    pub(super) fn lease_answer(&self, total: usize, size: usize, lease: &mut Lease) -> Result<()> {
        let limit = self.config().max_response_bytes;
        if total <= limit.get() as usize {
            return lease.grow_to(size);
        }
        let message =
            format!("the answer is over {limit} bytes (rpc.max_response_bytes); ask for less");
        Err(self.quotas().refuse(RpcLimit::TooLarge, ErrorKind::ResponseTooLarge, message))
    }
}
