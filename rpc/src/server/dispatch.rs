//! JSON-RPC 2.0: from the text of a request or a batch to the text of its answer.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use fhs_monitoring::{MethodMetrics, Metrics, RpcLimit};
use foldhash::HashMap;
use serde::de::IgnoredAny;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;

use super::feed::{ErasedFeed, Feed};
use super::handler::Caller;
use super::openrpc;
use super::output::{Json, Message};
use super::params::{self, ListError, Param, Params, arguments, excerpt};
use super::quota::{Lease, Resource};
use crate::api::{DISCOVER, Method, UNSUBSCRIBE};
use crate::types::Text;
use crate::{ErrorKind, RpcError};

/// What a call in progress, or its error, takes besides its text.
pub(super) const CALL_BYTES: usize = 2048;

/// What a method returns.
pub(crate) enum Answer {
    Value(Box<dyn Json>),
    Feed(ErasedFeed),
}

impl Answer {
    pub(crate) fn value(value: impl Serialize + Send + Sync + 'static) -> Self {
        Self::Value(Box::new(value))
    }

    pub(crate) fn feed<T: Serialize + Send + Sync + 'static>(feed: Feed<T>) -> Self {
        Self::Feed(feed.erase())
    }
}

/// A transport that can carry subscriptions.
pub(super) trait Subscriber: Sync {
    /// Takes `feed`, to be run once the present request is answered, and returns its id.
    fn subscribe(&self, feed: ErasedFeed) -> Result<u64, RpcError>;

    /// Ends a subscription, and says whether there was one.
    fn unsubscribe(&self, id: u64) -> bool;
}

#[derive(Clone, Copy)]
enum Route {
    Api(Method),
    Discover,
    Unsubscribe,
    Unknown,
}

/// Every method by name, with its metrics.
pub(super) struct MethodTable {
    known: HashMap<&'static str, (Route, MethodMetrics)>,
    unknown: (Route, MethodMetrics),
}

impl MethodTable {
    pub(super) fn new(metrics: &Metrics) -> Self {
        let routes = Method::ALL.iter().map(|&(name, method)| (name, Route::Api(method)));
        let routes = routes.chain([(DISCOVER, Route::Discover), (UNSUBSCRIBE, Route::Unsubscribe)]);
        Self {
            known: routes.map(|(name, route)| (name, (route, metrics.rpc.method(name)))).collect(),
            unknown: (Route::Unknown, metrics.rpc.method("unknown")),
        }
    }
}

/// A request object, with nothing checked yet.
#[derive(Deserialize)]
struct Envelope<'a, P> {
    #[serde(borrow)]
    jsonrpc: Option<&'a RawValue>,
    /// A null id is an id. Only a request with none is a notification.
    #[serde(borrow, default, deserialize_with = "present")]
    id: Option<&'a RawValue>,
    #[serde(borrow)]
    method: Option<&'a RawValue>,
    params: Option<P>,
}

fn present<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Option<&'a RawValue>, D::Error> {
    <&RawValue>::deserialize(deserializer).map(Some)
}

struct Call<'a> {
    id: Option<&'a RawValue>,
    method: Text<'a>,
    params: Option<Params<'a>>,
}

fn not_json(cause: impl std::fmt::Display) -> Message {
    Message::error(RawValue::NULL, &ErrorKind::Parse.error(format!("not JSON: {cause}")))
}

fn not_a_request(id: Option<&RawValue>, cause: &str) -> Message {
    let error = ErrorKind::InvalidRequest.error(format!("not a JSON-RPC 2.0 request: {cause}"));
    Message::error(id.unwrap_or(RawValue::NULL), &error)
}

impl<'a> Call<'a> {
    /// Reads one request, or gives the answer that refuses it.
    fn parse(json: &'a str) -> Result<Self, Message> {
        if !json.starts_with('{') {
            serde_json::from_str::<IgnoredAny>(json).map_err(not_json)?;
            return Err(not_a_request(None, "expected an object"));
        }
        // Well-formed `params` may still be unreadable, as 1e999 is. The refusal is owed its id.
        let without_params = |_| {
            let Envelope::<IgnoredAny> { jsonrpc, id, method, .. } = serde_json::from_str(json)?;
            serde_json::Result::Ok(Envelope { jsonrpc, id, method, params: Some(Params::Unusable) })
        };
        let Envelope { jsonrpc, id, method, params } =
            serde_json::from_str(json).or_else(without_params).map_err(|error| {
                if error.is_data() {
                    not_a_request(None, &params::cause(&error))
                } else {
                    not_json(error)
                }
            })?;
        if id.is_some_and(|id| id.get().starts_with(['{', '[', 't', 'f'])) {
            return Err(not_a_request(None, "`id` must be a string, a number or null"));
        }
        let text =
            |value: Option<&'a RawValue>| serde_json::from_str::<Text<'a>>(value?.get()).ok();
        if text(jsonrpc).is_none_or(|version| version.0 != "2.0") {
            return Err(not_a_request(id, "`jsonrpc` must be \"2.0\""));
        }
        if matches!(params, Some(Params::Unusable)) {
            return Err(not_a_request(id, "`params` must be an array or an object"));
        }
        let method = text(method).ok_or_else(|| not_a_request(id, "`method` must be a string"))?;
        Ok(Self { id, method, params })
    }
}

/// One HTTP request or WebSocket message, while it is being answered.
pub(super) struct Exchange<'a> {
    caller: &'a Caller,
    subscriber: Option<&'a dyn Subscriber>,
    /// What each call gets instead of being run.
    refusal: Option<RpcError>,
    /// How many more bytes the answer may have.
    room: AtomicUsize,
}

impl<'a> Exchange<'a> {
    pub(super) fn new(caller: &'a Caller, subscriber: Option<&'a dyn Subscriber>) -> Self {
        let room = AtomicUsize::new(caller.shared.config.max_response_bytes.get() as usize);
        Self { caller, subscriber, refusal: None, room }
    }

    /// The same, but answering each call with `refusal`, if there is one.
    pub(super) fn refusing(self, refusal: Option<RpcError>) -> Self {
        Self { refusal, ..self }
    }

    /// Carries out `request`, whose memory `lease` holds. Notifications get no answer.
    pub(super) async fn answer(self, request: &[u8], lease: Lease) -> Option<Message> {
        let answer = match std::str::from_utf8(request).map(str::trim_ascii_start) {
            Err(cause) => Some(not_json(cause)),
            Ok(json) if json.starts_with('[') => self.batch(json).await,
            Ok(json) => self.single(json).await,
        };
        // An error repeats the request's id, which may be as large as the request.
        answer.map(|answer| answer.holding(lease))
    }

    async fn batch(&self, json: &str) -> Option<Message> {
        let shared = &self.caller.shared;
        let limit = shared.config.max_batch_calls.get() as usize;
        let calls: Vec<&RawValue> = match params::list(json, limit) {
            Ok(calls) if calls.is_empty() => {
                return Some(not_a_request(None, "the batch is empty"));
            }
            Ok(calls) => calls,
            Err(ListError::Json(cause)) => return Some(not_json(cause)),
            Err(ListError::TooLong) => {
                let message = format!("the batch has over {limit} calls (rpc.max_batch_calls)");
                let error =
                    shared.quotas.refuse(RpcLimit::TooLarge, ErrorKind::RequestTooLarge, message);
                return Some(Message::error(RawValue::NULL, &error));
            }
        };
        let lease = match self.caller.quota.lease(Resource::Bytes, calls.len() * CALL_BYTES) {
            Ok(lease) => lease,
            Err(error) => return Some(Message::error(RawValue::NULL, &error)),
        };
        if self.refusal.is_none() {
            // The transport has counted one.
            self.caller.quota.charge(calls.len() - 1);
        }
        // All at once, or a call that waits for its commit would hold up the rest.
        let answers =
            futures::future::join_all(calls.iter().map(|call| self.single(call.get()))).await;
        let answers: Vec<_> = answers.into_iter().flatten().collect();
        (!answers.is_empty()).then(|| Message::list(answers).holding(lease))
    }

    async fn single(&self, json: &str) -> Option<Message> {
        let call = match Call::parse(json) {
            Ok(call) => call,
            Err(refusal) => return Some(refusal),
        };
        let (started, table) = (Instant::now(), &self.caller.shared.methods);
        let (route, metrics) = table.known.get(&*call.method.0).unwrap_or(&table.unknown);
        let answer = self.run(*route, &call).await;
        let answer = answer.and_then(|answer| call.id.map(|id| self.write(id, answer)).transpose());
        metrics.duration.observe(started.elapsed().as_secs_f64());
        answer.unwrap_or_else(|error| {
            metrics.errors.inc();
            call.id.map(|id| Message::error(id, &error))
        })
    }

    async fn run(&self, route: Route, call: &Call<'_>) -> Result<Answer, RpcError> {
        if let Some(refusal) = &self.refusal {
            return Err(refusal.clone());
        }
        let params = call.params.as_ref();
        match route {
            Route::Api(method) => method.call(self.caller, params)?.await,
            Route::Discover => arguments(params, []).map(|[]| Answer::value(openrpc::document())),
            Route::Unsubscribe => {
                let [id] = arguments(params, ["subscription"])?;
                let id = Param::read("subscription", id)?;
                Ok(Answer::value(self.subscriber()?.unsubscribe(id)))
            }
            Route::Unknown => {
                let name = excerpt(&call.method.0);
                let message = format!("there is no method {name:?}; {DISCOVER} lists them all");
                Err(ErrorKind::MethodNotFound.error(message))
            }
        }
    }

    fn subscriber(&self) -> Result<&dyn Subscriber, RpcError> {
        self.subscriber
            .ok_or_else(|| ErrorKind::Unsupported.error("subscriptions need a WebSocket"))
    }

    fn write(&self, id: &RawValue, answer: Answer) -> Result<Message, RpcError> {
        let room = self.room.load(Relaxed);
        let message = match answer {
            Answer::Value(value) => Message::result(self.caller, room, id, &*value)?,
            Answer::Feed(feed) => {
                let subscriber = self.subscriber()?;
                let subscription = subscriber.subscribe(feed)?;
                Message::result(self.caller, room, id, &subscription)
                    .inspect_err(|_| _ = subscriber.unsubscribe(subscription))?
            }
        };
        self.room.store(room.saturating_sub(message.len()), Relaxed);
        Ok(message)
    }
}
