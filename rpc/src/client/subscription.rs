//! The client's end of a subscription.
//!
//! It reads its socket only when it is asked for an item, so a slow reader slows the node's feed
//! down instead of piling notifications up in memory.

use std::marker::PhantomData;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::stream::{self, BoxStream, StreamExt};
use jsonrpsee::core::ClientError as Failure;
use jsonrpsee::core::client::{ReceivedMessage, TransportReceiverT, TransportSenderT};
use jsonrpsee::http_client::HeaderMap;
use jsonrpsee_client_transport::ws::{Url, WsTransportClientBuilder};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::limits::{CALL_TIMEOUT, CONNECT_TIMEOUT, MAX_MESSAGE_BYTES};
use crate::{ClientError, RpcError};

/// A node that is silent for this long is pinged, and after as long again given up.
const SILENCE: Duration = Duration::from_secs(30);

#[derive(Deserialize)]
struct Reply {
    error: Option<RpcError>,
}

#[derive(Deserialize)]
struct Notification<T> {
    params: Payload<T>,
}

#[derive(Deserialize)]
struct Payload<T> {
    result: T,
}

/// The last notification of a subscription that the node ends.
#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Ending {
    Error(RpcError),
    End(serde::de::IgnoredAny),
}

/// A stream of notifications. Dropping it closes its connection.
pub struct Subscription<T> {
    url: Arc<str>,
    messages: BoxStream<'static, Result<Vec<u8>, Failure>>,
    item: PhantomData<fn() -> T>,
}

impl<T: DeserializeOwned> Subscription<T> {
    pub(super) async fn open(
        url: Arc<str>,
        headers: &HeaderMap,
        request: String,
    ) -> Result<Self, ClientError> {
        let opening = async {
            let mut messages = connect(&url, headers, request).await?;
            let reply = messages.next().await.ok_or(Failure::InvalidSubscriptionId)??;
            Ok::<_, Failure>((serde_json::from_slice::<Reply>(&reply)?, messages))
        };
        let opened = tokio::time::timeout(CALL_TIMEOUT, opening).await;
        let opened = opened.unwrap_or(Err(Failure::RequestTimeout));
        match opened.map_err(|cause| ClientError::new(&url, cause))? {
            (Reply { error: Some(error) }, _) => Err(error.into()),
            (_, messages) => Ok(Self { url, messages, item: PhantomData }),
        }
    }

    /// The next item, or `None` once the subscription is over. Cancelling this loses nothing.
    ///
    /// An error ends the subscription. No item was skipped before it, so subscribe again from the
    /// height after the last one read.
    pub async fn next(&mut self) -> Result<Option<T>, ClientError> {
        let Some(message) = self.messages.next().await else { return Ok(None) };
        let item = message.and_then(|message| Ok(Self::parse(&message)?));
        let item = match item {
            Ok(Ok(item)) => return Ok(Some(item)),
            Ok(Err(Ending::End(_))) => Ok(None),
            Ok(Err(Ending::Error(error))) => Err(error.into()),
            Err(cause) => Err(ClientError::new(&self.url, cause)),
        };
        self.messages = stream::empty().boxed();
        item
    }

    fn parse(message: &[u8]) -> serde_json::Result<Result<T, Ending>> {
        let message = str::from_utf8(message).map_err(serde::de::Error::custom)?;
        // An item fails as an ending at its first key, so it is read only once.
        match serde_json::from_str::<Notification<Ending>>(message) {
            Ok(ending) => Ok(Err(ending.params.result)),
            Err(_) => serde_json::from_str(message).map(|it: Notification<T>| Ok(it.params.result)),
        }
    }
}

impl<T> std::fmt::Debug for Subscription<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Subscription").field("url", &self.url).finish_non_exhaustive()
    }
}

fn lost(cause: impl std::error::Error + Send + Sync + 'static) -> Failure {
    Failure::Transport(Box::new(cause))
}

/// Opens a WebSocket, sends `request`, and gives all that comes back.
async fn connect(
    url: &str,
    headers: &HeaderMap,
    request: String,
) -> Result<BoxStream<'static, Result<Vec<u8>, Failure>>, Failure> {
    let url = Url::parse(&url.replacen("http", "ws", 1)).map_err(lost)?;
    let builder = WsTransportClientBuilder::default()
        .connection_timeout(CONNECT_TIMEOUT)
        .max_response_size(MAX_MESSAGE_BYTES)
        // No redirect is followed, since the token would go along.
        .max_redirections(1)
        .set_headers(headers.clone());
    let (mut sender, receiver) = builder.build(url).await.map_err(lost)?;
    sender.send(request).await.map_err(lost)?;
    let messages = stream::unfold((sender, receiver), |(mut sender, mut receiver)| async move {
        let message = loop {
            // A read must not be cancelled half way, so it outlives the time-outs.
            let mut reading = pin!(receiver.receive());
            let mut read = tokio::time::timeout(SILENCE, &mut reading).await;
            if read.is_err() {
                let pinged = async { futures::future::join(sender.send_ping(), reading).await.1 };
                read = tokio::time::timeout(SILENCE, pinged).await;
            }
            match read {
                Ok(Ok(ReceivedMessage::Pong)) => {}
                Ok(Ok(ReceivedMessage::Text(text))) => break Ok(text.into_bytes()),
                Ok(Ok(ReceivedMessage::Bytes(bytes))) => break Ok(bytes),
                Ok(Err(cause)) => break Err(lost(cause)),
                Err(_) => break Err(Failure::RequestTimeout),
            }
        };
        Some((message, (sender, receiver)))
    });
    Ok(messages.boxed())
}
