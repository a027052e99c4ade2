//! The client's end of a subscription.

use std::marker::PhantomData;
use std::sync::Arc;

use jsonrpsee::core::client::{self, SubscriptionCloseReason};
use jsonrpsee::ws_client::WsClient;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use crate::{ClientError, ErrorKind, RpcError};

/// The last notification of a subscription that the node ends.
#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Ending {
    Error(RpcError),
    End(#[allow(dead_code, reason = "always true")] bool),
}

/// A stream of notifications. Dropping it closes its connection.
#[derive(Debug)]
pub struct Subscription<T> {
    url: Arc<str>,
    _socket: WsClient,
    notifications: client::Subscription<Box<RawValue>>,
    has_ended: bool,
    item: PhantomData<fn() -> T>,
}

impl<T> Subscription<T> {
    pub(super) fn new(
        url: Arc<str>,
        socket: WsClient,
        notifications: client::Subscription<Box<RawValue>>,
    ) -> Self {
        Self { url, _socket: socket, notifications, has_ended: false, item: PhantomData }
    }

    fn lost(&self) -> ClientError {
        match self.notifications.close_reason() {
            Some(SubscriptionCloseReason::Lagged) => {
                ErrorKind::Lagged.error("too many notifications were left unread").into()
            }
            _ => ClientError::Unreachable {
                url: self.url.to_string(),
                cause: "the connection closed".into(),
            },
        }
    }
}

impl<T: DeserializeOwned> Subscription<T> {
    /// The next item, or `None` once the subscription is over. Cancelling this loses nothing.
    ///
    /// An error ends the subscription. No item was skipped before it, so subscribe again from the
    /// height after the last one read.
    pub async fn next(&mut self) -> Result<Option<T>, ClientError> {
        if self.has_ended {
            return Ok(None);
        }
        let notification = self.notifications.next().await;
        self.has_ended = true;
        let unexpected = |cause: serde_json::Error| ClientError::new(&self.url, cause.into());
        let notification = notification.ok_or_else(|| self.lost())?.map_err(unexpected)?;
        match serde_json::from_str(notification.get()) {
            Ok(Ending::Error(error)) => Err(error.into()),
            Ok(Ending::End(_)) => Ok(None),
            Err(_) => {
                let item = serde_json::from_str(notification.get()).map_err(unexpected)?;
                self.has_ended = false;
                Ok(Some(item))
            }
        }
    }
}
