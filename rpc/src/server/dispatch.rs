//! Passes each call of a request to jsonrpsee, and holds its answer to the limits.
//!
//! jsonrpsee runs no notifications, takes only some ids, and runs a batch's calls one by one. So it
//! gets each call by itself and under the id 0, and the client's id is put back in the answer.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use bytes::Bytes;
use fhs_monitoring::{MethodMetrics, Metrics};
use http_body_util::{BodyExt, Full};
use jsonrpsee::server::http::call_with_service_builder;
use jsonrpsee::server::middleware::rpc::{
    Batch, Notification, RpcService, RpcServiceBuilder, RpcServiceT,
};
use jsonrpsee::server::{ConnectionGuard, ConnectionState, ServerConfig, stop_channel};
use jsonrpsee::types::error::OVERSIZED_RESPONSE_CODE;
use jsonrpsee::types::{Id, Request};
use jsonrpsee::{MethodResponse, Methods};
use parking_lot::Mutex;
use serde_json::value::RawValue;

use super::caller::Caller;
use super::config::Config;
use super::envelope::{self, Call};
use super::feed::Subscriber;
use super::message::Outgoing;
use super::openrpc::DISCOVER;
use super::params::excerpt;
use super::quota::{Lease, Resource};
use crate::{ErrorKind, RpcError};

/// An answer this short is counted with its call, so a new subscription's id always gets out.
const SHORT_ANSWER_BYTES: usize = 64;

/// Every method, with its metrics.
pub(super) struct Dispatcher {
    methods: Methods,
    metrics: HashMap<&'static str, MethodMetrics>,
    unknown: MethodMetrics,
    config: ServerConfig,
    /// jsonrpsee asks for one. Ours are counted by the quotas.
    connection: ConnectionState,
}

impl Dispatcher {
    pub(super) fn new(methods: Methods, config: &Config, metrics: &Metrics) -> Self {
        let permit = ConnectionGuard::new(1).try_acquire().expect("there is one permit");
        Self {
            metrics: methods.method_names().map(|name| (name, metrics.rpc.method(name))).collect(),
            unknown: metrics.rpc.method("unknown"),
            methods,
            config: ServerConfig::builder()
                .max_request_body_size(u32::MAX)
                .max_response_body_size(config.max_response_bytes.get())
                .build(),
            connection: ConnectionState::new(stop_channel().0, 0, permit),
        }
    }
}

/// One HTTP request or WebSocket message, while it is being answered.
pub(super) struct Exchange {
    dispatcher: Arc<Dispatcher>,
    caller: Caller,
    /// What takes its subscriptions, if the transport can carry any.
    pub(super) subscriber: Option<Arc<dyn Subscriber>>,
    /// What each call gets instead of being run.
    pub(super) refusal: Option<RpcError>,
    /// The bytes of its answers so far.
    answered: AtomicUsize,
}

impl Exchange {
    pub(super) fn new(dispatcher: &Arc<Dispatcher>, caller: &Caller) -> Self {
        let (dispatcher, caller) = (dispatcher.clone(), caller.clone());
        Self { dispatcher, caller, subscriber: None, refusal: None, answered: 0.into() }
    }

    /// Carries out `request`, whose memory `lease` holds. Notifications get no answer.
    pub(super) async fn answer(self, request: Vec<u8>, lease: Lease) -> Option<Outgoing> {
        let (parsed, exchange) = (envelope::parse(&request, &self.caller), Arc::new(self));
        drop(request);
        let answer = match parsed {
            Ok(envelope::Request::Single(call)) => exchange.single(Ok(call)).await,
            Ok(envelope::Request::Batch(calls, lease)) => {
                if exchange.refusal.is_none() {
                    // The transport has counted one.
                    exchange.caller.quota.charge(calls.len() - 1);
                }
                // All at once, or a call that waits for its commit would hold up the rest.
                let answers = calls.into_iter().map(|call| exchange.single(call));
                let answers = futures::future::join_all(answers).await.into_iter().flatten();
                Outgoing::list(answers.collect()).map(|list| list.holding(lease))
            }
            Err(refusal) => Some(refusal),
        };
        // An answer repeats the request's id, which may be as large as the request.
        answer.map(|answer| answer.holding(lease))
    }

    async fn single(self: &Arc<Self>, call: Result<Call, Outgoing>) -> Option<Outgoing> {
        let Call { id, text, params } = match call {
            Ok(call) => call,
            Err(refusal) => return Some(refusal),
        };
        let request = http::Request::post("/").header("content-type", "application/json");
        let request = request.body(Full::<Bytes>::from(text)).expect("its parts are valid");
        let (exchange, is_answered) = (self.clone(), id.is_some());
        let params = Arc::new(Mutex::new(params));
        let limits = RpcServiceBuilder::new().layer_fn(move |service| Limited {
            service,
            exchange: exchange.clone(),
            params: params.clone(),
            is_answered,
        });
        let Dispatcher { methods, config, connection, .. } = &*self.dispatcher;
        let (config, connection, methods) = (config.clone(), connection.clone(), methods.clone());
        let response = call_with_service_builder(request, config, connection, methods, limits);
        let (mut head, body) = response.await.into_parts();
        // Only a call that reached our layer comes back with a lease.
        let Some(lease) = head.extensions.remove().and_then(Arc::<Lease>::into_inner) else {
            let cause = "`jsonrpc` must be \"2.0\", and `method` a string";
            return Some(envelope::not_a_request(id.as_deref(), cause));
        };
        let body = body.collect().await.expect("the body is in memory").to_bytes();
        Some(Outgoing::answer(&id?, &body).holding(lease))
    }

    /// Counts an answer of `size` bytes against the limits.
    fn admit(&self, size: usize, lease: &mut Lease) -> Result<(), RpcError> {
        let before = self.answered.load(Relaxed);
        if size > SHORT_ANSWER_BYTES {
            self.caller.lease_answer(before.saturating_add(size), size, lease)?;
        }
        self.answered.store(before + size, Relaxed);
        Ok(())
    }
}

/// The layer between jsonrpsee's envelope and its methods: limits, metrics and our own errors.
#[derive(Clone)]
struct Limited {
    service: RpcService,
    exchange: Arc<Exchange>,
    params: Arc<Mutex<Option<Box<RawValue>>>>,
    is_answered: bool,
}

impl Limited {
    async fn run(
        &self,
        mut call: Request<'_>,
        lease: &mut Lease,
    ) -> Result<MethodResponse, RpcError> {
        let exchange = &*self.exchange;
        if let Some(refusal) = &exchange.refusal {
            return Err(refusal.clone());
        }
        if exchange.dispatcher.methods.method(&call.method).is_none() {
            let name = excerpt(&call.method);
            let message = format!("there is no method {name:?}; {DISCOVER} lists them all");
            return Err(ErrorKind::MethodNotFound.error(message));
        }
        call.params = self.params.lock().take().map(Cow::Owned);
        call.extensions.insert(exchange.caller.clone());
        call.extensions.insert(exchange.subscriber.clone());
        let response = self.service.call(call).await;
        if self.is_answered {
            let is_cut = response.as_error_code() == Some(OVERSIZED_RESPONSE_CODE);
            exchange.admit(if is_cut { usize::MAX } else { response.as_ref().len() }, lease)?;
        }
        Ok(response)
    }
}

impl RpcServiceT for Limited {
    type MethodResponse = MethodResponse;
    type NotificationResponse = MethodResponse;
    type BatchResponse = MethodResponse;

    fn call<'a>(&self, call: Request<'a>) -> impl Future<Output = MethodResponse> + Send + 'a {
        let (layer, started) = (self.clone(), Instant::now());
        async move {
            let Exchange { dispatcher, caller, .. } = &*layer.exchange;
            let metrics = dispatcher.metrics.get(&*call.method).unwrap_or(&dispatcher.unknown);
            let mut lease = caller.quota.empty(Resource::Bytes);
            let response = layer.run(call, &mut lease).await;
            let mut response =
                response.unwrap_or_else(|it| MethodResponse::error(Id::Number(0), it));
            metrics.duration.observe(started.elapsed().as_secs_f64());
            metrics.errors.inc_by(response.is_error().into());
            response.extensions_mut().insert(Arc::new(lease));
            response
        }
    }

    fn batch<'a>(&self, batch: Batch<'a>) -> impl Future<Output = MethodResponse> + Send + 'a {
        self.service.batch(batch)
    }

    fn notification<'a>(
        &self,
        notification: Notification<'a>,
    ) -> impl Future<Output = MethodResponse> + Send + 'a {
        self.service.notification(notification)
    }
}
