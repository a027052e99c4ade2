//! The errors that a node answers with.

use std::borrow::Cow;
use std::fmt;

use fhs_ledger::Rejection;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// A refused transaction's code is this plus its [`Rejection::code`].
const REJECTION_BASE: i32 = 1000;

macro_rules! kinds {
    ($($(#[doc = $doc:literal])* $kind:ident = $code:literal, $name:literal, $retryable:literal;)*) => {
        /// The kinds of error, other than the application's refusals of a transaction. Codes and
        /// names never change.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum ErrorKind {
            $($(#[doc = $doc])* $kind = $code,)*
        }

        impl ErrorKind {
            #[cfg(feature = "server")]
            pub(crate) const DESCRIBED: &[(Self, &str)] = &[$((Self::$kind, concat!($($doc),*))),*];

            fn identity(self) -> (&'static str, bool) {
                match self {
                    $(Self::$kind => ($name, $retryable),)*
                }
            }
        }
    };
}

kinds! {
    /// The request is not JSON.
    Parse = -32700, "parse_error", false;
    /// The JSON is not a JSON-RPC 2.0 request.
    InvalidRequest = -32600, "invalid_request", false;
    /// There is no such method.
    MethodNotFound = -32601, "method_not_found", false;
    /// A parameter is missing, unknown or malformed.
    InvalidParams = -32602, "invalid_params", false;
    /// The node failed; its log says why.
    Internal = -32603, "internal_error", false;
    /// The mempool is full.
    MempoolFull = 1100, "mempool_full", true;
    /// The nonce is further ahead than one sender may queue.
    SenderQueueFull = 1101, "sender_queue_full", true;
    /// Another transaction is waiting with the same nonce.
    NonceTaken = 1102, "nonce_taken", false;
    /// The evidence or validator change does not hold.
    InvalidSystemTransaction = 1103, "invalid_system_transaction", false;
    /// The node is catching up or stopping.
    Unavailable = 1104, "unavailable", true;
    /// The node no longer keeps that height.
    Pruned = 1200, "pruned", false;
    /// The chain has not come that far.
    NotYet = 1201, "not_yet", true;
    /// This chain's application, or this transport, has no such thing.
    Unsupported = 1202, "unsupported", false;
    /// The bearer token is missing or wrong.
    Unauthorized = 1300, "unauthorized", false;
    /// The host or the origin is not allowed.
    Forbidden = 1301, "forbidden", false;
    /// The request or the batch is too large.
    RequestTooLarge = 1302, "request_too_large", false;
    /// The answer would be too large.
    ResponseTooLarge = 1303, "response_too_large", false;
    /// This client makes calls too fast.
    RateLimited = 1304, "rate_limited", true;
    /// The node has no room for another connection, subscription or request just now.
    Busy = 1305, "busy", true;
    /// The subscriber read too slowly.
    Lagged = 1306, "lagged", true;
    /// The request took too long to arrive.
    RequestTooSlow = 1307, "request_too_slow", true;
}

/// A JSON-RPC error object.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema, thiserror::Error)]
#[error("{message}")]
#[schemars(rename = "Error")]
#[non_exhaustive]
pub struct RpcError {
    /// A stable number for the kind of error.
    pub code: i32,
    /// What went wrong, in words that may change.
    pub message: Cow<'static, str>,
    /// The rest.
    pub data: ErrorData,
}

/// What a program needs to act on an error.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ErrorData {
    /// A stable name for the kind of error, such as `mempool_full`.
    pub name: Cow<'static, str>,
    /// Whether the same request may succeed after a pause.
    pub retryable: bool,
    /// With `pruned`: the oldest height kept.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub oldest_height: Option<u64>,
    /// When a subscription ends: the `from` with which to resume it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next_height: Option<u64>,
}

impl ErrorKind {
    /// An error of this kind.
    pub fn error(self, message: impl Into<Cow<'static, str>>) -> RpcError {
        let (name, retryable) = self.identity();
        let data = ErrorData { name: name.into(), retryable, ..ErrorData::default() };
        RpcError { code: self as i32, message: message.into(), data }
    }
}

impl fmt::Display for ErrorKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.identity().0)
    }
}

impl RpcError {
    /// Whether it is of this kind.
    pub fn is(&self, kind: ErrorKind) -> bool {
        self.code == kind as i32
    }

    #[cfg(feature = "server")]
    pub(crate) fn resuming_at(mut self, height: Option<u64>) -> Self {
        self.data.next_height = height;
        self
    }
}

impl From<&Rejection> for RpcError {
    fn from(rejection: &Rejection) -> Self {
        Self {
            code: REJECTION_BASE + i32::from(rejection.code()),
            message: rejection.to_string().into(),
            data: ErrorData { name: rejection.name().into(), ..ErrorData::default() },
        }
    }
}
