//! The typed client. Its methods are listed in [`crate::api`].

mod error;
mod limits;
mod methods;
mod subscription;

use std::sync::Arc;

use jsonrpsee::core::client::ClientT;
use jsonrpsee::core::params::BatchRequestBuilder;
use jsonrpsee::core::traits::ToRpcParams;
use jsonrpsee::http_client::{HeaderMap, HeaderValue, HttpClient, HttpClientBuilder};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;
use serde_json::value::RawValue;

pub use self::error::ClientError;
use self::limits::{CALL_TIMEOUT, CONNECT_TIMEOUT, MAX_MESSAGE_BYTES};
pub use self::subscription::Subscription;

/// A connection pool to one node. Clones share it.
///
/// Nothing that it returns is verified: pass proofs to a [`LightClient`](fhs_ledger::LightClient).
///
/// ```no_run
/// # async fn example() -> Result<(), fhs_rpc::ClientError> {
/// let client = fhs_rpc::Client::new("http://127.0.0.1:7601")?;
/// let mut blocks = client.subscribe_blocks(Some(1), None).await?;
/// while let Some(block) = blocks.next().await? {
///     println!("{} {}", block.height, block.hash);
/// }
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Client {
    http: HttpClient,
    url: Arc<str>,
    headers: Arc<HeaderMap>,
}

impl Client {
    /// A client for `url`: `http`, `https`, `ws` or `wss`, or just `host:port`. It connects when
    /// it is first used.
    pub fn new(url: &str) -> Result<Self, ClientError> {
        Self::with_token(url, None)
    }

    /// The same with a bearer token, if there is one.
    pub fn with_token(url: &str, token: Option<&str>) -> Result<Self, ClientError> {
        let url = match url.trim().split_once("://") {
            Some(("ws", rest)) => format!("http://{rest}"),
            Some(("wss", rest)) => format!("https://{rest}"),
            Some((scheme, rest)) => format!("{}://{rest}", scheme.to_ascii_lowercase()),
            None => format!("http://{}", url.trim()),
        };
        let invalid = |cause: String| ClientError::Invalid { url: url.clone(), cause };
        let mut headers = HeaderMap::new();
        if let Some(token) = token {
            let mut value = HeaderValue::try_from(format!("Bearer {}", token.trim()))
                .map_err(|_| invalid("the token holds a control character".into()))?;
            value.set_sensitive(true);
            headers.insert("authorization", value);
        }
        let http = HttpClientBuilder::new()
            .connect_timeout(CONNECT_TIMEOUT)
            .request_timeout(CALL_TIMEOUT)
            .max_request_size(MAX_MESSAGE_BYTES)
            .max_response_size(MAX_MESSAGE_BYTES)
            .set_headers(headers.clone())
            .build(&url)
            .map_err(|cause| invalid(cause.to_string()))?;
        Ok(Self { http, url: url.into(), headers: Arc::new(headers) })
    }

    /// The node's URL.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Calls any method. `params` must serialise as an array or an object.
    pub async fn call<T: DeserializeOwned>(
        &self,
        method: &str,
        params: &(impl Serialize + Sync),
    ) -> Result<T, ClientError> {
        self.request(method, RawParams(serde_json::value::to_raw_value(params))).await
    }

    async fn request<T: DeserializeOwned>(
        &self,
        method: &str,
        params: RawParams,
    ) -> Result<T, ClientError> {
        self.http.request(method, params).await.map_err(|cause| ClientError::new(&self.url, cause))
    }

    /// Calls one method with each of `params`, as one batch, and gives the answers in order.
    pub async fn call_each<T: DeserializeOwned + std::fmt::Debug>(
        &self,
        method: &str,
        params: &[impl Serialize + Sync],
    ) -> Result<Vec<Result<T, ClientError>>, ClientError> {
        let fail = |cause| ClientError::new(&self.url, cause);
        let mut batch = BatchRequestBuilder::new();
        for params in params {
            let params = RawParams(serde_json::value::to_raw_value(params));
            batch.insert(method, params).map_err(|cause| fail(cause.into()))?;
        }
        let answers = self.http.batch_request(batch).await.map_err(fail)?.into_iter();
        Ok(answers.map(|answer| answer.map_err(|error| fail(error.into_owned().into()))).collect())
    }

    /// Starts any subscription, such as an application's own, on a WebSocket of its own.
    pub async fn subscribe<T: DeserializeOwned>(
        &self,
        method: &str,
        params: &(impl Serialize + Sync),
    ) -> Result<Subscription<T>, ClientError> {
        let request = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
        Subscription::open(self.url.clone(), &self.headers, request.to_string()).await
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Client").field("url", &self.url).finish_non_exhaustive()
    }
}

struct RawParams(serde_json::Result<Box<RawValue>>);

impl ToRpcParams for RawParams {
    fn to_rpc_params(self) -> serde_json::Result<Option<Box<RawValue>>> {
        self.0.map(Some)
    }
}
