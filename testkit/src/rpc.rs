//! A blocking JSON-RPC client that shares no code with the node, so tests see what is on the wire.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;
use std::{error, fmt};

use fhs_consensus::{Hash, Transaction};
use serde_json::{Value, json};

use crate::{PATIENCE, wait_for};

/// Opaque bytes as JSON-RPC carries them.
pub fn base64(bytes: &[u8]) -> String {
    base64_simd::STANDARD.encode_to_string(bytes)
}

/// The status code and body of `GET path`.
pub fn http_get(address: SocketAddr, path: &str) -> io::Result<(u16, String)> {
    exchange(address, &format!("GET {path} HTTP/1.0\r\nHost: {address}\r\n\r\n"), PATIENCE)
}

/// HTTP/1.0 has no chunks and ends each response by closing, which is all the framing we need.
fn exchange(address: SocketAddr, request: &str, timeout: Duration) -> io::Result<(u16, String)> {
    let mut stream = TcpStream::connect_timeout(&address, timeout)?;
    stream.set_read_timeout(Some(timeout))?;
    stream.set_write_timeout(Some(timeout))?;
    stream.write_all(request.as_bytes())?;
    let mut response = String::new();
    stream.read_to_string(&mut response)?;
    let parsed = response
        .split_once("\r\n\r\n")
        .and_then(|(head, body)| Some((head.split(' ').nth(1)?.parse().ok()?, body.to_owned())));
    parsed.ok_or_else(|| io::Error::other(format!("not an HTTP response: {response:.200}")))
}

/// Why a call gave no result.
#[derive(Debug)]
pub enum CallError {
    /// No JSON-RPC reply came. The node may still have carried out the call.
    Unreachable(io::Error),
    /// The node answered with this error object.
    Refused(Value),
}

impl CallError {
    /// Whether the same call may succeed later.
    pub fn is_retryable(&self) -> bool {
        match self {
            Self::Unreachable(_) => true,
            Self::Refused(error) => error["data"]["retryable"] == true,
        }
    }
}

impl fmt::Display for CallError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unreachable(error) => write!(f, "no reply: {error}"),
            Self::Refused(error) => write!(f, "refused: {error}"),
        }
    }
}

impl error::Error for CallError {}

/// One node's JSON-RPC endpoint.
#[derive(Clone, Copy, Debug)]
pub struct Rpc {
    address: SocketAddr,
    timeout: Duration,
}

impl Rpc {
    /// The endpoint at `address`.
    pub fn new(address: SocketAddr) -> Self {
        Self { address, timeout: PATIENCE }
    }

    /// The same endpoint, with another limit on each call.
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The value for `--rpc`.
    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Posts `body` as JSON, and gives the status code and the body of the response.
    pub fn post(&self, body: &str) -> io::Result<(u16, String)> {
        let (address, length) = (self.address, body.len());
        let request = format!(
            "POST / HTTP/1.0\r\nHost: {address}\r\nContent-Type: application/json\r\n\
             Content-Length: {length}\r\n\r\n{body}"
        );
        exchange(address, &request, self.timeout)
    }

    /// Calls `method` with a JSON array or object of parameters.
    pub fn try_call(&self, method: &str, parameters: Value) -> Result<Value, CallError> {
        let request = json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": parameters});
        let (status, body) = self.post(&request.to_string()).map_err(CallError::Unreachable)?;
        let mut reply: Value = serde_json::from_str(&body).unwrap_or_default();
        if let Some(result) = reply.get_mut("result") {
            return Ok(result.take());
        }
        Err(match reply.get_mut("error") {
            Some(error) => CallError::Refused(error.take()),
            None => CallError::Unreachable(io::Error::other(format!("HTTP {status}: {body:.200}"))),
        })
    }

    /// The result of a call that must succeed.
    #[track_caller]
    pub fn call(&self, method: &str, parameters: Value) -> Value {
        match self.try_call(method, parameters) {
            Ok(result) => result,
            Err(error) => panic!("{method} at {}: {error}", self.address),
        }
    }

    /// The error object of a call that must be refused.
    #[track_caller]
    pub fn refusal(&self, method: &str, parameters: Value) -> Value {
        match self.try_call(method, parameters) {
            Err(CallError::Refused(error)) => error,
            other => panic!("{method} at {} should be refused: {other:?}", self.address),
        }
    }

    /// `fhs_status`.
    #[track_caller]
    pub fn status(&self) -> Value {
        self.call("fhs_status", json!([]))
    }

    /// The committed height.
    #[track_caller]
    pub fn height(&self) -> u64 {
        self.status()["height"].as_u64().expect("a status has a height")
    }

    /// The committed block at `height`, or null.
    #[track_caller]
    pub fn block(&self, height: u64) -> Value {
        self.call("fhs_getBlock", json!([height]))
    }

    /// The status of the transaction with this hash.
    #[track_caller]
    pub fn transaction(&self, hash: Hash) -> Value {
        self.call("fhs_getTransaction", json!([hash]))
    }

    /// An account's balance and next nonce.
    #[track_caller]
    pub fn account(&self, address: impl fmt::Display) -> (u128, u64) {
        let account = self.call("fhs_getAccount", json!([address.to_string()]));
        let balance = account["balance"].as_str().and_then(|digits| digits.parse().ok());
        balance.zip(account["nonce"].as_u64()).expect("an account has a balance and a nonce")
    }

    /// Submits `transaction` without waiting, and gives its status.
    pub fn send(&self, transaction: &Transaction) -> Result<Value, CallError> {
        self.try_call("fhs_sendTransaction", json!([base64(transaction.bytes())]))
    }

    /// Submits `transaction`, again if need be, until it commits. Gives its height.
    #[track_caller]
    pub fn commit(&self, transaction: &Transaction) -> u64 {
        let parameters = json!([base64(transaction.bytes()), true]);
        wait_for(&format!("{transaction:?} to commit at {}", self.address), || {
            match self.try_call("fhs_sendTransaction", parameters.clone()) {
                Ok(status) => committed_height(&status),
                Err(error @ CallError::Refused(_)) if error.is_retryable() => None,
                Err(error) => panic!("{transaction:?} at {}: {error}", self.address),
            }
        })
    }

    /// Waits, sending nothing, until each of these has committed here. Gives the highest height.
    #[track_caller]
    pub fn wait_committed(&self, hashes: &[Hash]) -> u64 {
        let mut highest = 0;
        for &hash in hashes {
            let what = format!("{hash} to commit at {}", self.address);
            highest = highest.max(wait_for(&what, || committed_height(&self.transaction(hash))));
        }
        highest
    }
}

/// The height of a transaction that succeeded, or `None` while it still may.
fn committed_height(status: &Value) -> Option<u64> {
    assert!(status["status"] != "failed" && status["status"] != "dropped", "{status}");
    status["height"].as_u64().filter(|_| status["status"] == "committed")
}
