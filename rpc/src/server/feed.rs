//! What a subscription sends. A feed is pulled only as fast as its subscriber reads, and holds no
//! queue, so a slow subscriber costs no memory and misses nothing.

use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt};
use serde::Serialize;

use super::output::Json;
use crate::RpcError;

/// Items that are sent together or not at all.
pub(crate) struct Step<T> {
    /// The block that they are about, if the feed can be resumed from a height.
    pub(super) height: Option<u64>,
    pub(super) items: Vec<T>,
}

/// A subscription's items. An error ends it.
pub(crate) struct Feed<T>(pub(super) BoxStream<'static, Result<Step<T>, RpcError>>);

pub(crate) type ErasedFeed = Feed<Box<dyn Json>>;

impl<T: Serialize + Send + Sync + 'static> Feed<T> {
    pub(super) fn new(
        steps: impl Stream<Item = Result<Step<T>, RpcError>> + Send + 'static,
    ) -> Self {
        Self(steps.boxed())
    }

    pub(super) fn erase(self) -> ErasedFeed {
        let erase = |item| Box::new(item) as Box<dyn Json>;
        let steps = self.0.map_ok(move |Step { height, items }| Step {
            height,
            items: items.into_iter().map(erase).collect(),
        });
        Feed(steps.boxed())
    }
}
