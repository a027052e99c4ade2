//! `/metrics`, `/health` and `/health/live` over HTTP.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderValue, Method, Response, StatusCode};
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Mutex;
use tokio::task::{AbortHandle, JoinHandle, JoinSet};

use crate::health::{Health, Verdict};

/// Past this, a new connection displaces the oldest, so idle ones cannot lock a probe out.
pub const MAX_CONNECTIONS: usize = 64;
/// For the whole of a connection, which serves one request.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REQUEST_BYTES: usize = 16 << 10;
/// Lets the rest of the node free a file descriptor.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

const TEXT: &str = "text/plain; charset=utf-8";

/// What a monitoring port speaks for: a node or a signer.
pub trait Monitored: Send + Sync + 'static {
    /// The verdict as of now. It must be quick.
    fn verdict(&self) -> Verdict;

    /// All metrics, in Prometheus's text format. It may block.
    fn render_metrics(&self) -> String;
}

impl Monitored for Health {
    fn verdict(&self) -> Verdict {
        self.verdict()
    }

    fn render_metrics(&self) -> String {
        self.render_metrics()
    }
}

/// The monitoring port could not be opened.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen for monitoring on {address}")]
#[non_exhaustive]
pub struct ServeError {
    /// The address asked for.
    pub address: SocketAddr,
    /// Why not.
    pub source: io::Error,
}

/// A running monitoring server. Dropping it closes the port and every connection.
#[derive(Debug)]
#[must_use = "dropping the server stops it"]
pub struct Server {
    address: SocketAddr,
    task: JoinHandle<()>,
}

impl Server {
    /// Where it listens.
    pub fn local_addr(&self) -> SocketAddr {
        self.address
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Serves `health` and its metrics on `address`. A port that is in use is an error.
pub async fn serve(address: SocketAddr, health: Arc<impl Monitored>) -> Result<Server, ServeError> {
    serve_at_most(address, health, MAX_CONNECTIONS).await
}

/// [`serve`], with room for only so many connections. There must be room for one.
pub async fn serve_at_most(
    address: SocketAddr,
    health: Arc<impl Monitored>,
    max_connections: usize,
) -> Result<Server, ServeError> {
    let fail = |source| ServeError { address, source };
    let listener = TcpListener::bind(address).await.map_err(fail)?;
    let address = listener.local_addr().map_err(fail)?;
    let endpoints = Endpoints { health, scraping: Arc::default() };
    Ok(Server { address, task: tokio::spawn(accept(listener, endpoints, max_connections)) })
}

async fn accept(listener: TcpListener, endpoints: Endpoints, max_connections: usize) {
    let mut connections = JoinSet::new();
    let mut oldest_first = Vec::<AbortHandle>::new();
    loop {
        let stream = match listener.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::debug!(%error, "cannot accept a monitoring connection");
                tokio::time::sleep(ACCEPT_RETRY).await;
                continue;
            }
        };
        while connections.try_join_next().is_some() {}
        oldest_first.retain(|connection| !connection.is_finished());
        if oldest_first.len() >= max_connections {
            oldest_first.remove(0).abort();
            // Its descriptor is free only once its task has ended.
            connections.join_next().await;
        }
        oldest_first.push(connections.spawn(endpoints.clone().converse(stream)));
    }
}

#[derive(Clone)]
struct Endpoints {
    health: Arc<dyn Monitored>,
    /// One scrape at a time, so that a flood of them takes one thread at most.
    scraping: Arc<Mutex<()>>,
}

impl Endpoints {
    async fn converse(self, stream: TcpStream) {
        let service = service_fn(|request: http::Request<_>| {
            let (endpoints, (head, _body)) = (self.clone(), request.into_parts());
            async move { Ok::<_, Infallible>(endpoints.answer(&head.method, head.uri.path()).await) }
        });
        let connection = http1::Builder::new()
            .keep_alive(false)
            .half_close(true)
            .max_buf_size(MAX_REQUEST_BYTES)
            .serve_connection(TokioIo::new(stream), service);
        if let Ok(Err(error)) = tokio::time::timeout(CONNECTION_TIMEOUT, connection).await {
            tracing::debug!(%error, "a monitoring connection failed");
        }
    }

    async fn answer(self, method: &Method, path: &str) -> Response<Full<Bytes>> {
        if method != Method::GET && method != Method::HEAD {
            let mut response = respond(StatusCode::METHOD_NOT_ALLOWED, TEXT, "use GET\n");
            response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
            return response;
        }
        match path.trim_end_matches('/') {
            "/metrics" => self.scrape().await,
            "/health" | "/health/ready" => self.judge(|verdict| verdict.ready),
            "/health/live" => self.judge(|verdict| verdict.live),
            _ => respond(StatusCode::NOT_FOUND, TEXT, "try /metrics, /health or /health/live\n"),
        }
    }

    async fn scrape(self) -> Response<Full<Bytes>> {
        let turn = self.scraping.lock_owned().await;
        let rendered = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            self.health.render_metrics()
        });
        match rendered.await {
            Ok(text) => respond(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", text),
            Err(error) => respond(StatusCode::INTERNAL_SERVER_ERROR, TEXT, format!("{error}\n")),
        }
    }

    fn judge(&self, passes: fn(&Verdict) -> bool) -> Response<Full<Bytes>> {
        let verdict = self.health.verdict();
        let status =
            if passes(&verdict) { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
        respond(status, "application/json", format!("{}\n", serde_json::json!(verdict)))
    }
}

fn respond(
    status: StatusCode,
    kind: &'static str,
    body: impl Into<Bytes>,
) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}
