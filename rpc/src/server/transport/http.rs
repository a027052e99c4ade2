//! HTTP: a POST is JSON-RPC, a GET is the explorer or the start of a WebSocket.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fhs_monitoring::RpcLimit;
use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use http_body_util::{BodyExt, Full};
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout, timeout_at};

use super::access::Access;
use super::socket::{LINGER, Serving, Socket};
use super::websocket;
use crate::server::caller::Caller;
use crate::server::dispatch::{Dispatcher, Exchange};
use crate::server::message::Outgoing;
use crate::server::quota::{Lease, Resource, request_cost};
use crate::{ErrorKind, RpcError, explorer};

/// How long a connection may go without a request. Clients' pools commonly let go after 90 s.
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);

/// Each connection's read buffer, which a request's headers must fit.
const BUFFER_BYTES: usize = 128 << 10;

/// The most that is set aside on the word of `Content-Length`, before the bytes arrive.
const TRUSTED_LENGTH: usize = 256 << 10;

/// Who may call, and what they can call.
pub(super) struct Front {
    pub(super) access: Access,
    pub(super) dispatcher: Arc<Dispatcher>,
}

pub(super) async fn serve(stream: TcpStream, slot: Lease, front: Arc<Front>, caller: Caller) {
    let socket = Socket::new(stream, slot, caller.clone());
    let arrival = socket.arrival();
    let service = service_fn(move |request| {
        let (front, caller, serving) = (front.clone(), caller.clone(), arrival.serve());
        async move {
            Ok::<_, Infallible>(respond(&front, &caller, request, serving).await.map(Full::new))
        }
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(IDLE_TIMEOUT)
        // A client may hang up as soon as it has sent a notification, which must still be run.
        .half_close(true)
        .max_buf_size(BUFFER_BYTES)
        .serve_connection(TokioIo::new(socket), service);
    if let Err(error) = connection.with_upgrades().await {
        tracing::debug!(%error, "a JSON-RPC connection failed");
    }
}

/// Tells a connection that there is no room for it.
pub(super) async fn turn_away(stream: TcpStream, error: RpcError) {
    let service = service_fn(move |request: Request<Incoming>| {
        discard(request.into_body(), None);
        std::future::ready(Ok::<_, Infallible>(refusal(&error).map(Full::new)))
    });
    let connection = http1::Builder::new()
        .keep_alive(false)
        .max_buf_size(BUFFER_BYTES)
        .serve_connection(TokioIo::new(stream), service);
    let _ = timeout(LINGER, connection).await;
}

async fn respond(
    front: &Front,
    caller: &Caller,
    mut request: Request<Incoming>,
    serving: Serving,
) -> Response<Bytes> {
    let (access, headers) = (&front.access, request.headers());
    let origin = access.check_host(headers).and_then(|()| access.check_origin(headers));
    let (origin, response) = match origin.map(Option::<&HeaderValue>::cloned) {
        Ok(origin) => (origin, route(front, caller, &mut request, serving.began).await),
        Err(cause) => (None, Err(deny(caller, ErrorKind::Forbidden, cause))),
    };
    let mut response = response.unwrap_or_else(|error| refusal(&error));
    if response.status() == StatusCode::SWITCHING_PROTOCOLS {
        serving.upgrade();
    }
    discard(request.into_body(), Some(serving));
    if let Some(origin) = origin {
        response.headers_mut().insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        response.headers_mut().append(header::VARY, HeaderValue::from_static("origin"));
    }
    response
}

async fn route(
    front: &Front,
    caller: &Caller,
    request: &mut Request<Incoming>,
    began: Instant,
) -> Result<Response<Bytes>, RpcError> {
    caller.quota.pace(1)?;
    let check_token = |request: &Request<Incoming>| {
        let checked = front.access.check_token(request.headers());
        checked.map_err(|cause| deny(caller, ErrorKind::Unauthorized, cause))
    };
    match *request.method() {
        Method::POST => {
            check_token(request)?;
            let (body, lease) = read(caller, request.body_mut(), began).await?;
            Ok(match Exchange::new(&front.dispatcher, caller).answer(body, lease).await {
                Some(answer) => json(StatusCode::OK, answer),
                None => response(StatusCode::NO_CONTENT, &[], Bytes::new()),
            })
        }
        Method::GET if soketto::handshake::http::is_upgrade_request(request) => {
            check_token(request)?;
            websocket::upgrade(front.dispatcher.clone(), caller.clone(), request)
        }
        // The page holds no data, so it needs no token: it asks its reader for one.
        Method::GET | Method::HEAD => {
            Ok(explorer::respond(request.uri().path()).unwrap_or_else(|| {
                let hint = "Not found. POST JSON-RPC to /, or open / in a browser.\n";
                response(StatusCode::NOT_FOUND, &[("content-type", "text/plain")], hint.into())
            }))
        }
        Method::OPTIONS => {
            let headers = [
                ("access-control-allow-methods", "POST"),
                ("access-control-allow-headers", "authorization, content-type"),
                ("access-control-max-age", "600"),
            ];
            Ok(response(StatusCode::NO_CONTENT, &headers, Bytes::new()))
        }
        _ => {
            let headers = [("allow", "GET, HEAD, OPTIONS, POST")];
            Ok(response(StatusCode::METHOD_NOT_ALLOWED, &headers, Bytes::new()))
        }
    }
}

fn deny(caller: &Caller, kind: ErrorKind, cause: String) -> RpcError {
    caller.quotas().refuse(RpcLimit::Unauthorized, kind, cause)
}

/// Reads a body, leasing memory as it arrives.
async fn read(
    caller: &Caller,
    body: &mut Incoming,
    began: Instant,
) -> Result<(Vec<u8>, Lease), RpcError> {
    let (config, quotas) = (caller.config(), caller.quotas());
    let limit = config.max_request_bytes.get() as usize;
    let length =
        body.size_hint().exact().map(|length| usize::try_from(length).unwrap_or(usize::MAX));
    if length.is_some_and(|length| length > limit) {
        return Err(quotas.request_too_large());
    }
    let (mut text, mut lease) = (Vec::new(), caller.quota.empty(Resource::Bytes));
    let reading = async {
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|cause| ErrorKind::Parse.error(cause.to_string()))?;
            let Some(bytes) = frame.data_ref() else { continue };
            let needed = text.len() + bytes.len();
            if needed > limit {
                return Err(quotas.request_too_large());
            }
            if needed > text.capacity() {
                let capacity = (4 * needed).max(TRUSTED_LENGTH).min(length.unwrap_or(limit));
                lease.grow_to(request_cost(capacity))?;
                text.reserve_exact(capacity.saturating_sub(text.len()));
            }
            text.extend_from_slice(bytes);
        }
        Ok(())
    };
    timeout_at(began + config.slow_client(), reading)
        .await
        .unwrap_or_else(|_| Err(quotas.request_too_slow()))?;
    Ok((text, lease))
}

/// Closing on unread bytes would reset the connection, and the answer could be lost.
fn discard(mut body: Incoming, serving: Option<Serving>) {
    if !body.is_end_stream() {
        tokio::spawn(timeout(LINGER, async move {
            while let Some(Ok(_)) = body.frame().await {}
            drop(serving);
        }));
    }
}

/// The answer to a request that is refused whole, before its calls are read.
fn refusal(error: &RpcError) -> Response<Bytes> {
    let statuses = [
        (ErrorKind::Unauthorized, StatusCode::UNAUTHORIZED),
        (ErrorKind::Forbidden, StatusCode::FORBIDDEN),
        (ErrorKind::RequestTooSlow, StatusCode::REQUEST_TIMEOUT),
        (ErrorKind::RequestTooLarge, StatusCode::PAYLOAD_TOO_LARGE),
        (ErrorKind::RateLimited, StatusCode::TOO_MANY_REQUESTS),
        (ErrorKind::Busy, StatusCode::SERVICE_UNAVAILABLE),
    ];
    let status = statuses.into_iter().find(|&(kind, _)| error.is(kind));
    let status = status.map_or(StatusCode::BAD_REQUEST, |(_, status)| status);
    let mut response = json(status, error.clone().into());
    if error.data.retryable {
        response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
    }
    if error.is(ErrorKind::Unauthorized) {
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}

fn json(status: StatusCode, message: Outgoing) -> Response<Bytes> {
    response(status, &[("content-type", "application/json")], Bytes::from_owner(message))
}

fn response(
    status: StatusCode,
    headers: &[(&'static str, &'static str)],
    body: Bytes,
) -> Response<Bytes> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    for &(name, value) in headers {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
