//! The server: JSON-RPC 2.0 over HTTP and WebSocket on one port.
//!
//! A request passes through `transport` (access rules, [limits](Config)), `dispatch` (which hands
//! each call to jsonrpsee) and `handler` (the method), which reads the store and asks the [`Node`].
//! All of it runs on the server's own threads, so no load on it can hold up a task of consensus.
//!
//! The transport is ours because jsonrpsee's bounds its queues by count, not by size.

mod backend;
mod caller;
mod commits;
mod config;
mod dispatch;
mod envelope;
mod error;
pub mod extension;
mod feed;
mod handler;
mod message;
mod node;
mod openrpc;
mod params;
mod quota;
mod reader;
mod registry;
mod served;
mod transport;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Runtime;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

pub use self::backend::Backend;
use self::caller::Services;
use self::commits::Commits;
pub use self::config::Config;
use self::dispatch::Dispatcher;
pub use self::error::ServerError;
use self::extension::Methods;
pub use self::node::{Admission, Event, Node, NodeStatus, Refusal, Tree, Whereabouts};
use self::quota::Quotas;
use self::reader::Reader;
use self::transport::Access;

/// How long a stopping server gives its last answers to leave, and then its threads to end.
const GRACE: Duration = Duration::from_secs(1);

/// Checked settings and an open port, so that a node can fail on either before it does any work.
pub struct Listener {
    socket: std::net::TcpListener,
    address: SocketAddr,
    access: Access,
    config: Config,
}

impl Listener {
    /// Checks `config`, reads its token and opens its port. A port that is in use is an error.
    pub fn bind(config: &Config) -> Result<Self, ServerError> {
        config.check()?;
        let access = Access::new(config)?;
        let fail = |source| ServerError::Listen { address: config.listen, source };
        let socket = std::net::TcpListener::bind(config.listen).map_err(fail)?;
        socket.set_nonblocking(true).map_err(fail)?;
        let address = socket.local_addr().map_err(fail)?;
        Ok(Self { socket, address, access, config: config.clone() })
    }
}

/// A running server. Dropping it closes the port and every connection.
#[must_use = "dropping the server stops it"]
pub struct Server {
    address: SocketAddr,
    services: Arc<Services>,
    tasks: JoinSet<()>,
    runtime: Option<Runtime>,
}

impl Server {
    /// Starts serving the API and the application's `methods`, on threads of its own.
    pub fn start(
        listener: Listener,
        backend: Backend,
        methods: &Methods,
    ) -> Result<Self, ServerError> {
        let Listener { socket, address, access, config } = listener;
        let dispatcher = Dispatcher::new(served::module(&methods.0)?, &config, &backend.metrics);
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let read_threads =
            config.read_threads.map_or(cores.div_ceil(2), |count| count.get() as usize);
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(cores.div_ceil(4))
            .thread_name("fhs-rpc")
            .enable_all()
            .build()
            .map_err(ServerError::Threads)?;
        let events = backend.node.events();
        let services = Arc::new(Services {
            quotas: Arc::new(Quotas::new(config.clone(), backend.metrics.clone())),
            reader: Reader::new(backend.clone(), read_threads),
            commits: Commits::default(),
            genesis_head: handler::genesis_head(&backend.genesis),
            stopping: CancellationToken::new(),
            config,
            backend,
        });
        let (handle, tasks) = (runtime.handle().clone(), JoinSet::new());
        let mut server =
            Self { address, services: services.clone(), tasks, runtime: Some(runtime) };
        let _entered = handle.enter();
        let socket = tokio::net::TcpListener::from_std(socket)
            .map_err(|source| ServerError::Listen { address, source })?;
        if !address.ip().is_loopback() && services.config.token_file.is_none() {
            tracing::warn!(%address, "JSON-RPC is open to other machines and asks for no token");
        }
        server.tasks.spawn(transport::accept(socket, access, dispatcher, services.clone()));
        server.tasks.spawn(async move { services.commits.follow(events).await });
        Ok(server)
    }

    /// Where it listens.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }

    /// Its threads, for checking that they still run tasks.
    pub fn runtime(&self) -> Option<tokio::runtime::Handle> {
        self.runtime.as_ref().map(|runtime| runtime.handle().clone())
    }

    /// Completes if one of the server's lasting tasks ends. Cancelling this loses nothing.
    pub async fn failed(&mut self) -> ServerError {
        let cause = match self.tasks.join_next().await {
            Some(Err(panic)) => panic.to_string(),
            _ => "a task ended".into(),
        };
        ServerError::Failed { cause }
    }

    /// Answers the calls that are waiting for a commit, closes every connection, and lets go of
    /// the [`Backend`].
    pub async fn stop(mut self) {
        self.tasks.shutdown().await;
        self.services.stopping.cancel();
        let _ = tokio::time::timeout(GRACE, self.services.quotas.drained()).await;
        if let Some(runtime) = self.runtime.take() {
            let _ = tokio::task::spawn_blocking(|| runtime.shutdown_timeout(GRACE)).await;
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // A plain drop would block, which the caller's runtime forbids.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
