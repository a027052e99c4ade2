//! Errors, with the codes and the words by which Ethereum's libraries know them.

use std::fmt::Display;

use alloy_primitives::Bytes;
use fhs_ledger::Rejection;
use fhs_rpc::extension::MethodError;
use fhs_rpc::{ErrorKind, RpcError};

use crate::tracer::revert_reason;

pub(super) type Result<T> = std::result::Result<T, Error>;

/// A message repeats no more of a revert's reason than this. The data has all of it.
const MAX_REASON_BYTES: usize = 1024;

const REVERTED: i32 = 3;
const TIMED_OUT: i32 = 4;
const PRUNED: i32 = 4444;
const INVALID_PARAMS: i32 = -32602;
const REFUSED: i32 = -32000;
const UNSUPPORTED: i32 = -32004;

/// The node is unable to answer just now.
pub const UNAVAILABLE: i32 = -32002;
/// The request asks for too much, or the mempool is full.
pub const LIMIT_EXCEEDED: i32 = -32005;
/// The message for a transaction that is pending already.
pub const ALREADY_KNOWN: &str = "already known";
/// How the message for a nonce that has been used starts.
pub const NONCE_TOO_LOW: &str = "nonce too low";

#[derive(Debug)]
pub(super) struct Error(MethodError);

impl Error {
    fn new(code: i32, message: impl Display) -> Self {
        Self(MethodError::owned(code, message.to_string(), None::<()>))
    }

    pub(super) fn invalid(message: impl Display) -> Self {
        Self::new(INVALID_PARAMS, message)
    }

    pub(super) fn refused(message: impl Display) -> Self {
        Self::new(REFUSED, message)
    }

    pub(super) fn unsupported(message: impl Display) -> Self {
        Self::new(UNSUPPORTED, message)
    }

    pub(super) fn limit(message: impl Display) -> Self {
        Self::new(LIMIT_EXCEEDED, message)
    }

    pub(super) fn pruned(cause: impl Display) -> Self {
        Self::new(PRUNED, format_args!("pruned history unavailable: {cause}"))
    }

    pub(super) fn damaged(number: u64) -> Self {
        let message = format!("block {number} is damaged; run `fhs db verify` on this node");
        ErrorKind::Internal.error(message).into()
    }

    pub(super) fn still_pending(hash: alloy_primitives::B256) -> Self {
        let message = "the transaction is in the mempool, but has not been executed in time";
        Self(MethodError::owned(TIMED_OUT, message, Some(hash)))
    }

    pub(super) fn reverted(data: &Bytes) -> Self {
        let reason = revert_reason(data)
            .map(|it| format!(": {}", &it[..it.floor_char_boundary(MAX_REASON_BYTES)]));
        let message = format!("execution reverted{}", reason.unwrap_or_default());
        Self(MethodError::owned(REVERTED, message, Some(data)))
    }
}

impl From<Error> for MethodError {
    fn from(error: Error) -> Self {
        error.0
    }
}

impl From<RpcError> for Error {
    fn from(error: RpcError) -> Self {
        match &error {
            it if it.is(ErrorKind::Pruned) => Self::pruned(&it.message),
            it if it.is(ErrorKind::NonceTaken) => {
                Self::refused("replacement transaction underpriced")
            }
            it if it.is(ErrorKind::MempoolFull) => Self::limit("txpool is full"),
            it if it.is(ErrorKind::SenderQueueFull) => {
                Self::limit(format_args!("nonce too high: {}", it.message))
            }
            it if it.is(ErrorKind::Unavailable) => Self::new(UNAVAILABLE, &it.message),
            _ => Self(error.into()),
        }
    }
}

/// A subscription ends with an error of the node's own form.
impl From<Error> for RpcError {
    fn from(Error(error): Error) -> Self {
        let kind = if error.code() == PRUNED { ErrorKind::Pruned } else { ErrorKind::Internal };
        kind.error(error.message().to_owned())
    }
}

impl From<Rejection> for Error {
    fn from(rejection: Rejection) -> Self {
        Self::refused(match rejection {
            Rejection::Malformed => {
                return Self::invalid("invalid transaction: the bytes are not valid RLP of one");
            }
            Rejection::Custom { message, .. } => message,
            Rejection::WrongChain => "invalid chain id for signer".into(),
            Rejection::BadSignature => "invalid sender: invalid transaction v, r, s values".into(),
            Rejection::UsedNonce { nonce, next } => {
                format!("{NONCE_TOO_LOW}: next nonce {next}, tx nonce {nonce}")
            }
            Rejection::Overdraft { cost, balance } => {
                format!("insufficient funds for gas * price + value: have {balance} want {cost}")
            }
            Rejection::Oversized { size, limit } => {
                format!("oversized data: transaction size {size}, limit {limit}")
            }
            Rejection::Overflow => "nonce has max value, or the fee is over 128 bits".into(),
            other => other.to_string(),
        })
    }
}
