//! WebSocket: calls that run side by side, and subscriptions.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;
use fhs_monitoring::RpcLimit;
use futures::StreamExt;
use http::{Request, Response};
use jsonrpsee::types::{SubscriptionId, SubscriptionPayload, SubscriptionResponse};
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::json;
use soketto::base::OpCode;
use soketto::handshake;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;

use super::frames::{self, CloseCause, FrameReader, FrameWriter};
use super::socket::LINGER;
use crate::server::caller::Caller;
use crate::server::dispatch::{Dispatcher, Exchange};
use crate::server::feed::{Dialect, Feed, Step, Subscriber};
use crate::server::message::Outgoing;
use crate::server::quota::{Lease, Resource, request_cost};
use crate::{ErrorKind, RpcError};

/// With this many of its messages unanswered, a connection is not read from.
const MAX_OPEN_MESSAGES: usize = 256;

/// Keeps proxies from closing a quiet connection, and finds clients that have vanished.
const PING_INTERVAL: Duration = Duration::from_secs(30);

/// Accepts a handshake, and serves the connection once the answer has gone out.
pub(super) fn upgrade<B>(
    dispatcher: Arc<Dispatcher>,
    caller: Caller,
    request: &mut Request<B>,
) -> Result<Response<Bytes>, RpcError> {
    let response = handshake::http::Server::new().receive_request(request).map_err(|cause| {
        ErrorKind::InvalidRequest.error(format!("not a WebSocket handshake: {cause}"))
    })?;
    let upgrading = hyper::upgrade::on(request);
    tokio::spawn(async move {
        let Ok(upgraded) = upgrading.await else { return };
        let (reader, writer) = frames::split(upgraded);
        let connection = Connection {
            dispatcher,
            caller,
            writer,
            subscriptions: Mutex::default(),
            last_id: AtomicU64::new(0),
            closed: CancellationToken::new(),
        };
        Arc::new(connection).serve(reader).await;
    });
    Ok(response.map(|()| Bytes::new()))
}

struct Connection {
    dispatcher: Arc<Dispatcher>,
    caller: Caller,
    writer: FrameWriter,
    subscriptions: Mutex<HashMap<SubscriptionId<'static>, CancellationToken>>,
    last_id: AtomicU64,
    closed: CancellationToken,
}

impl Connection {
    async fn serve(self: Arc<Self>, mut reader: FrameReader) {
        let pinging = async {
            tokio::time::sleep(PING_INTERVAL).await;
            while self.writer.send(OpCode::Ping, &[]).await {
                tokio::time::sleep(PING_INTERVAL).await;
            }
        };
        let ending = tokio::select! {
            ending = self.receive(&mut reader) => ending,
            () = pinging => CloseCause::Lost,
            () = self.closed.cancelled() => CloseCause::Lost,
        };
        self.closed.cancel();
        if let CloseCause::Refused(refusal) = &ending {
            self.send(refusal.clone().into()).await;
        }
        if !matches!(ending, CloseCause::Lost) {
            self.writer.send(OpCode::Close, &ending.code().to_be_bytes()).await;
            reader.discard(LINGER).await;
        }
    }

    /// Starts on each message.
    async fn receive(self: &Arc<Self>, reader: &mut FrameReader) -> CloseCause {
        let turns = Arc::new(Semaphore::new(MAX_OPEN_MESSAGES));
        loop {
            let turn = turns.clone().acquire_owned().await.expect("the semaphore stays open");
            let (text, mut lease) = match reader.receive(&self.caller, &self.writer).await {
                Ok(message) => message,
                Err(ending) => return ending,
            };
            let allowed =
                self.caller.quota.pace(1).and_then(|()| lease.grow_to(request_cost(text.len())));
            let is_refused = allowed.is_err();
            let answering = tokio::spawn(self.clone().answer(text, lease, allowed.err(), turn));
            // No lease covers a refused message, so there must be only one at a time.
            if is_refused && answering.await.is_err() {
                return CloseCause::Lost;
            }
        }
    }

    async fn answer(
        self: Arc<Self>,
        text: Vec<u8>,
        lease: Lease,
        refusal: Option<RpcError>,
        _turn: OwnedSemaphorePermit,
    ) {
        let requested = Arc::new(Requested { connection: self.clone(), feeds: Mutex::default() });
        let mut exchange = Exchange::new(&self.dispatcher, &self.caller);
        exchange.subscriber = Some(requested.clone());
        exchange.refusal = refusal;
        if let Some(answer) = exchange.answer(text, lease).await {
            self.send(answer).await;
        }
        for subscription in requested.feeds.lock().drain(..) {
            tokio::spawn(subscription.run(self.clone()));
        }
    }

    async fn send(&self, message: Outgoing) {
        if !self.writer.send(OpCode::Text, message.as_ref()).await {
            self.closed.cancel();
        }
    }
}

/// The subscriptions that one message asks for. They start after its answer, which has their ids.
struct Requested {
    connection: Arc<Connection>,
    feeds: Mutex<Vec<Forwarder>>,
}

impl Subscriber for Requested {
    fn subscribe(&self, feed: Feed, dialect: Dialect) -> Result<SubscriptionId<'static>, RpcError> {
        let Connection { caller, subscriptions, last_id, closed, .. } = &*self.connection;
        let _slot = caller.quota.lease(Resource::Subscriptions, 1)?;
        let (id, ended) = ((dialect.id)(last_id.fetch_add(1, Relaxed) + 1), closed.child_token());
        subscriptions.lock().insert(id.clone(), ended.clone());
        let method = dialect.notification;
        self.feeds.lock().push(Forwarder { id: id.clone(), method, feed, ended, _slot });
        Ok(id)
    }

    fn unsubscribe(&self, id: &SubscriptionId<'static>) -> bool {
        self.connection.subscriptions.lock().remove(id).inspect(|ended| ended.cancel()).is_some()
    }
}

struct Forwarder {
    id: SubscriptionId<'static>,
    method: &'static str,
    feed: Feed,
    ended: CancellationToken,
    _slot: Lease,
}

impl Forwarder {
    async fn run(mut self, connection: Arc<Connection>) {
        // Like an error, the last notification can be sent when memory is short.
        let last = match self.forward(&connection).await {
            Ok(()) => self.notification(json!({ "end": true })),
            Err(error) => self.notification(json!({ "error": error })),
        };
        connection.subscriptions.lock().remove(&self.id);
        let is_wanted = !self.ended.is_cancelled();
        // A client that hears of the end may at once want the slot again.
        drop(self);
        if is_wanted {
            connection.send(last).await;
        }
    }

    fn notification(&self, result: impl Serialize) -> Outgoing {
        let payload = SubscriptionPayload { subscription: self.id.clone(), result };
        let notification = SubscriptionResponse::new(self.method.into(), payload);
        let mut text = serde_json::to_vec(&notification).expect("it is JSON already");
        text.shrink_to_fit();
        Outgoing::new(text)
    }

    async fn forward(&mut self, connection: &Connection) -> Result<(), RpcError> {
        let caller = &connection.caller;
        while let Some(Some(step)) = self.ended.run_until_cancelled(self.feed.0.next()).await {
            let Step { height, items } = step?;
            let leased = |message: Outgoing| {
                let (size, mut lease) =
                    (message.as_ref().len(), caller.quota.empty(Resource::Bytes));
                caller.lease_answer(size, size, &mut lease).map(|()| message.holding(lease))
            };
            let messages: Result<Vec<_>, _> =
                items.into_iter().map(|item| leased(self.notification(item))).collect();
            let mut is_slow = false;
            for message in messages.map_err(|error| error.resuming_at(height))? {
                if self.ended.is_cancelled() {
                    break;
                }
                let started = Instant::now();
                connection.send(message).await;
                is_slow |= started.elapsed() > caller.config().slow_client();
            }
            if is_slow {
                let limit = caller.config().slow_client_ms;
                let message =
                    format!("a notification was left unread for over {limit} ms; subscribe again");
                let error = caller.quotas().refuse(RpcLimit::Slow, ErrorKind::Lagged, message);
                return Err(error.resuming_at(height.map(|height| height + 1)));
            }
        }
        Ok(())
    }
}
