//! Why a call failed.

use std::error::Error;

use jsonrpsee::core::ClientError as Failure;
use jsonrpsee::http_client::transport::Error as HttpFailure;
use jsonrpsee_client_transport::ws::WsHandshakeError;

use crate::{ErrorKind, RpcError};

/// Why a call failed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// The URL or the token cannot be used.
    #[error("cannot use {url}: {cause}")]
    Invalid {
        /// The URL.
        url: String,
        /// What is wrong.
        cause: String,
    },
    /// No answer came. The node may or may not have carried out the call.
    #[error("cannot reach a node at {url}: {cause}")]
    Unreachable {
        /// The URL.
        url: String,
        /// What happened.
        cause: String,
    },
    /// Something answered, but not as this API does.
    #[error("unexpected answer from {url}: {cause}")]
    Unexpected {
        /// The URL.
        url: String,
        /// What is wrong with the answer.
        cause: String,
    },
    /// The node answered with an error.
    #[error(transparent)]
    Refused(#[from] RpcError),
}

impl ClientError {
    /// Whether the same call may succeed after a pause. Every method is safe to repeat.
    pub fn is_retryable(&self) -> bool {
        match self {
            Self::Unreachable { .. } => true,
            Self::Refused(error) => error.data.retryable,
            Self::Invalid { .. } | Self::Unexpected { .. } => false,
        }
    }

    pub(super) fn new(url: &str, failure: Failure) -> Self {
        let url = url.to_owned();
        match failure {
            Failure::Call(error) => {
                let data = error.data().and_then(|data| serde_json::from_str(data.get()).ok());
                let message = error.message().to_owned().into();
                RpcError { code: error.code(), message, data: data.unwrap_or_default() }.into()
            }
            Failure::Transport(cause) => match (cause.downcast_ref(), cause.downcast_ref()) {
                (Some(&HttpFailure::Rejected { status_code }), _)
                | (_, Some(&WsHandshakeError::Rejected { status_code })) => {
                    Self::of_status(url, status_code)
                }
                _ => Self::Unreachable { url, cause: root_cause(&*cause) },
            },
            Failure::RequestTimeout => Self::Unreachable { url, cause: "no answer came".into() },
            _ => Self::Unexpected { url, cause: failure.to_string() },
        }
    }

    /// The HTTP library keeps a refusal's body from us, so its status has to tell.
    fn of_status(url: String, status: u16) -> Self {
        let (kind, cause) = match status {
            401 => (ErrorKind::Unauthorized, "needs a bearer token, and got none or a wrong one"),
            403 => {
                (ErrorKind::Forbidden, "does not answer to that name; see its rpc.allowed_hosts")
            }
            413 => (ErrorKind::RequestTooLarge, "finds the request too large"),
            429 => (ErrorKind::RateLimited, "gets too many calls from this client"),
            503 => (ErrorKind::Busy, "is too busy"),
            502 | 504 => return Self::Unreachable { url, cause: format!("HTTP status {status}") },
            _ => return Self::Unexpected { url, cause: format!("HTTP status {status}") },
        };
        kind.error(format!("the node at {url} {cause}")).into()
    }
}

fn root_cause(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error).to_string()
}
