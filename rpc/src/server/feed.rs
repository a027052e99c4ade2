//! What a subscription sends. A feed is pulled only as fast as its subscriber reads, and holds no
//! queue, so a slow subscriber costs no memory and misses nothing. jsonrpsee's own sinks queue
//! messages by their number, whatever their size.

use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt};
use jsonrpsee::types::SubscriptionId;
use serde::Serialize;
use serde_json::value::RawValue;

use super::reader::internal;
use crate::RpcError;

/// Items that are sent together or not at all.
pub(super) struct Step<T> {
    /// The block that they are about, if the feed can be resumed from a height.
    pub(super) height: Option<u64>,
    pub(super) items: Vec<T>,
}

/// A subscription's items, by default as JSON. An error ends it.
pub struct Feed<T = Box<RawValue>>(pub(super) BoxStream<'static, Result<Step<T>, RpcError>>);

impl<T: Serialize + 'static> Feed<T> {
    pub(super) fn new(
        steps: impl Stream<Item = Result<Step<T>, RpcError>> + Send + 'static,
    ) -> Self {
        Self(steps.boxed())
    }

    pub(super) fn into_json(self) -> Feed {
        Feed::new(self.0.map(|step| {
            step.and_then(|Step { height, items }| Ok(Step { height, items: to_json(&items)? }))
        }))
    }
}

impl Feed {
    /// A feed of any items. The stream is polled only when the subscriber has read the last one.
    pub fn from_stream<T: Serialize + 'static>(
        items: impl Stream<Item = Result<T, RpcError>> + Send + 'static,
    ) -> Self {
        Feed::new(items.map_ok(|item| Step { height: None, items: vec![item] })).into_json()
    }
}

pub(super) fn to_json(items: &[impl Serialize]) -> Result<Vec<Box<RawValue>>, RpcError> {
    items.iter().map(|item| serde_json::value::to_raw_value(item).map_err(internal)).collect()
}

/// How the notifications of one family of subscriptions look.
#[derive(Clone, Copy)]
pub(super) struct Dialect {
    pub(super) notification: &'static str,
    /// Makes an id of the subscription's number on its connection.
    pub(super) id: fn(u64) -> SubscriptionId<'static>,
}

/// A transport that can carry subscriptions.
pub(super) trait Subscriber: Send + Sync {
    /// Takes `feed`, to be run once the present request is answered.
    fn subscribe(&self, feed: Feed, dialect: Dialect) -> Result<SubscriptionId<'static>, RpcError>;

    /// Ends a subscription, and says whether there was one.
    fn unsubscribe(&self, id: &SubscriptionId<'static>) -> bool;
}
