//! WebSocket: calls that run side by side, and subscriptions.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;
use fhs_monitoring::RpcLimit;
use foldhash::HashMap;
use futures::StreamExt;
use http::{Request, Response};
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use serde_json::value::RawValue;
use soketto::connection::{Error, Receiver, Sender};
use soketto::{Incoming, handshake};
use tokio::io::BufStream;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::compat::{Compat, TokioAsyncReadCompatExt};
use tokio_util::sync::CancellationToken;

use super::meter::{Meter, Metered};
use super::request_cost;
use crate::server::dispatch::{Exchange, Subscriber};
use crate::server::feed::{ErasedFeed, Step};
use crate::server::handler::Caller;
use crate::server::output::Message;
use crate::server::quota::{Lease, Resource};
use crate::{ErrorKind, RpcError};

/// With this many of its messages unanswered, a connection is not read from.
const MAX_OPEN_MESSAGES: usize = 256;

/// Keeps proxies from closing a quiet connection, and finds clients that have vanished.
const PING_INTERVAL: Duration = Duration::from_secs(30);

type Stream = Metered<Compat<BufStream<TokioIo<Upgraded>>>>;

/// Accepts a handshake, and serves the connection once the answer has gone out.
pub(super) fn upgrade<B>(
    caller: Caller,
    request: &mut Request<B>,
) -> Result<Response<Bytes>, RpcError> {
    let mut handshake = handshake::http::Server::new();
    let response = handshake.receive_request(request).map_err(|cause| {
        ErrorKind::InvalidRequest.error(format!("not a WebSocket handshake: {cause}"))
    })?;
    let upgrading = hyper::upgrade::on(request);
    tokio::spawn(async move {
        let Ok(upgraded) = upgrading.await else { return };
        let meter = Arc::new(Mutex::new(Meter::new(&caller)));
        let stream = Metered(BufStream::new(TokioIo::new(upgraded)).compat(), meter.clone());
        let mut builder = handshake.into_builder(stream);
        builder.set_max_message_size(caller.shared.config.max_request_bytes.get() as usize);
        let (sender, receiver) = builder.finish();
        let connection = Arc::new(Connection {
            caller,
            sender: sender.into(),
            subscriptions: Mutex::default(),
            last_id: AtomicU64::new(0),
            closed: CancellationToken::new(),
        });
        connection.serve(receiver, &meter).await;
    });
    Ok(response.map(|()| Bytes::new()))
}

struct Connection {
    caller: Caller,
    sender: tokio::sync::Mutex<Sender<Stream>>,
    subscriptions: Mutex<HashMap<u64, CancellationToken>>,
    last_id: AtomicU64,
    closed: CancellationToken,
}

impl Connection {
    async fn serve(self: Arc<Self>, receiver: Receiver<Stream>, meter: &Mutex<Meter>) {
        let refusal = tokio::select! {
            refusal = self.receive(receiver, meter) => refusal,
            () = self.ping() => None,
            () = self.closed.cancelled() => None,
        };
        meter.lock().restart();
        if let Some(refusal) = refusal {
            self.send(Message::error(RawValue::NULL, &refusal)).await;
            let _ = self.sender.lock().await.close().await;
        }
        self.closed.cancel();
    }

    /// Starts on each message. Returns the reason, if it is we who end the connection.
    async fn receive(
        self: &Arc<Self>,
        mut receiver: Receiver<Stream>,
        meter: &Mutex<Meter>,
    ) -> Option<RpcError> {
        let turns = Arc::new(Semaphore::new(MAX_OPEN_MESSAGES));
        loop {
            let turn = turns.clone().acquire_owned().await.ok()?;
            let mut text = Vec::new();
            let is_data = match receiver.receive(&mut text).await {
                Ok(Incoming::Closed(_)) => return None,
                Ok(incoming) => incoming.is_data(),
                Err(
                    Error::MessageTooLarge { .. }
                    | Error::Codec(soketto::base::Error::PayloadTooLarge { .. }),
                ) => {
                    return Some(self.caller.shared.quotas.request_too_large());
                }
                Err(_) => return meter.lock().refusal.take(),
            };
            let mut lease = meter.lock().restart();
            if !is_data {
                continue;
            }
            let allowed =
                self.caller.quota.pace(1).and_then(|()| lease.grow_to(request_cost(text.len())));
            let is_refused = allowed.is_err();
            let answering = tokio::spawn(self.clone().answer(text, lease, allowed.err(), turn));
            // No lease covers a refused message, so there must be only one at a time.
            if is_refused {
                answering.await.ok()?;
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
        let requested = Requested { connection: &self, feeds: Mutex::default() };
        let exchange = Exchange::new(&self.caller, Some(&requested)).refusing(refusal);
        if let Some(answer) = exchange.answer(&text, lease).await {
            drop(text);
            self.send(answer).await;
        }
        for subscription in requested.feeds.into_inner() {
            tokio::spawn(subscription.run(self.clone()));
        }
    }

    async fn ping(&self) {
        loop {
            tokio::time::sleep(PING_INTERVAL).await;
            let mut sender = self.sender.lock().await;
            let nothing = [].as_slice().try_into().expect("nothing fits in a ping");
            if sender.send_ping(nothing).await.is_err() || sender.flush().await.is_err() {
                return;
            }
        }
    }

    /// Must not be cancelled, or half a frame would be left on the wire.
    async fn send(&self, message: Message) {
        let mut sender = self.sender.lock().await;
        if self.closed.is_cancelled()
            || sender.send_text(message.text()).await.is_err()
            || sender.flush().await.is_err()
        {
            self.closed.cancel();
        }
    }
}

/// The subscriptions that one message asks for. They start after its answer, which has their ids.
struct Requested<'a> {
    connection: &'a Connection,
    feeds: Mutex<Vec<Subscription>>,
}

impl Subscriber for Requested<'_> {
    fn subscribe(&self, feed: ErasedFeed) -> Result<u64, RpcError> {
        let connection = self.connection;
        let _slot = connection.caller.quota.lease(Resource::Subscriptions, 1)?;
        let (id, ended) =
            (connection.last_id.fetch_add(1, Relaxed) + 1, connection.closed.child_token());
        connection.subscriptions.lock().insert(id, ended.clone());
        self.feeds.lock().push(Subscription { id, feed, ended, _slot });
        Ok(id)
    }

    fn unsubscribe(&self, id: u64) -> bool {
        self.connection.subscriptions.lock().remove(&id).inspect(|ended| ended.cancel()).is_some()
    }
}

struct Subscription {
    id: u64,
    feed: ErasedFeed,
    ended: CancellationToken,
    _slot: Lease,
}

impl Subscription {
    async fn run(mut self, connection: Arc<Connection>) {
        let outcome = self.forward(&connection).await;
        connection.subscriptions.lock().remove(&self.id);
        let (id, is_wanted) = (self.id, !self.ended.is_cancelled());
        // A client that hears of the end may at once want the slot again.
        drop(self);
        if is_wanted {
            connection.send(Message::ending(id, outcome.err().as_ref())).await;
        }
    }

    async fn forward(&mut self, connection: &Connection) -> Result<(), RpcError> {
        let (caller, shared) = (&connection.caller, &connection.caller.shared);
        while let Some(Some(step)) = self.ended.run_until_cancelled(self.feed.0.next()).await {
            let Step { height, items } = step?;
            let messages =
                items.into_iter().map(|item| Message::notification(caller, self.id, &*item));
            let messages = messages
                .collect::<Result<Vec<_>, _>>()
                .map_err(|error| error.resuming_at(height))?;
            let mut is_slow = false;
            for message in messages.into_iter().take_while(|_| !self.ended.is_cancelled()) {
                let started = Instant::now();
                connection.send(message).await;
                is_slow |= started.elapsed() > shared.config.slow_client();
            }
            if is_slow {
                let limit = shared.config.slow_client_ms;
                let message =
                    format!("a notification was left unread for over {limit} ms; subscribe again");
                let error = shared.quotas.refuse(RpcLimit::Slow, ErrorKind::Lagged, message);
                return Err(error.resuming_at(height.map(|height| height + 1)));
            }
        }
        Ok(())
    }
}
