//! JSON text on its way out, within the limits on size and memory.

use std::io;

use bytes::Bytes;
use fhs_monitoring::RpcLimit;
use serde::Serialize;
use serde_json::value::RawValue;

use super::handler::Caller;
use super::quota::{Lease, Resource};
use crate::{ErrorKind, RpcError};

const FIRST_CAPACITY: usize = 512;

/// Any result, with its type forgotten.
pub(crate) trait Json: Send + Sync {
    fn write(&self, writer: &mut Writer) -> serde_json::Result<()>;
}

impl<T: Serialize + Send + Sync> Json for T {
    fn write(&self, writer: &mut Writer) -> serde_json::Result<()> {
        serde_json::to_writer(writer, self)
    }
}

/// A buffer that leases its memory as it grows.
pub(crate) struct Writer {
    text: Vec<u8>,
    lease: Lease,
    limit: usize,
    /// Set if it stopped for want of memory, not at its limit.
    busy: Option<RpcError>,
}

impl Writer {
    #[cold]
    fn grow(&mut self, needed: usize) -> io::Result<()> {
        if needed > self.limit {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let capacity = needed.max(2 * self.text.capacity()).max(FIRST_CAPACITY).min(self.limit);
        self.busy = self.lease.grow_to(capacity).err();
        if self.busy.is_some() {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        self.text.reserve_exact(capacity - self.text.len());
        Ok(())
    }
}

impl io::Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_all(bytes).map(|()| bytes.len())
    }

    #[inline]
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        let needed = self.text.len() + bytes.len();
        if needed > self.text.capacity() {
            self.grow(needed)?;
        }
        self.text.extend_from_slice(bytes);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A finished message, which holds its memory until it has been sent.
pub(super) struct Message {
    text: Vec<u8>,
    leases: Vec<Lease>,
}

impl Message {
    /// The answer to the call with this id, in at most `limit` bytes.
    pub(super) fn result(
        caller: &Caller,
        limit: usize,
        id: &RawValue,
        result: &dyn Json,
    ) -> Result<Self, RpcError> {
        Self::wrap(
            caller,
            limit,
            &[r#"{"jsonrpc":"2.0","id":"#, id.get(), r#","result":"#],
            result,
            "}",
        )
    }

    /// One item of a subscription.
    pub(super) fn notification(
        caller: &Caller,
        subscription: u64,
        result: &dyn Json,
    ) -> Result<Self, RpcError> {
        let limit = caller.shared.config.max_response_bytes.get() as usize;
        let head = [NOTIFICATION_HEAD, &subscription.to_string(), r#","result":"#];
        Self::wrap(caller, limit, &head, result, "}}")
    }

    /// The last notification of a subscription. Like an error, it can be sent when memory is short.
    pub(super) fn ending(subscription: u64, error: Option<&RpcError>) -> Self {
        let result = match error {
            Some(error) => serde_json::json!({ "error": error }),
            None => serde_json::json!({ "end": true }),
        };
        Self::unleased(format!(r#"{NOTIFICATION_HEAD}{subscription},"result":{result}}}}}"#))
    }

    /// An error answer. Its memory is counted with its request's.
    pub(super) fn error(id: &RawValue, error: &RpcError) -> Self {
        let error = serde_json::to_string(error).expect("an error is plain data");
        Self::unleased(format!(r#"{{"jsonrpc":"2.0","id":{},"error":{error}}}"#, id.get()))
    }

    /// The answer to a batch.
    pub(super) fn list(messages: Vec<Self>) -> Self {
        let size: usize = messages.iter().map(|message| message.len() + 1).sum();
        let mut list = Self { text: Vec::with_capacity(size + 1), leases: Vec::new() };
        for message in messages {
            list.text.push(if list.text.is_empty() { b'[' } else { b',' });
            list.text.extend(message.text);
            list.leases.extend(message.leases);
        }
        list.text.push(b']');
        list
    }

    fn unleased(text: String) -> Self {
        Self { text: text.into_bytes(), leases: Vec::new() }
    }

    fn wrap(
        caller: &Caller,
        limit: usize,
        head: &[&str],
        value: &dyn Json,
        tail: &str,
    ) -> Result<Self, RpcError> {
        use io::Write;

        let lease = caller.quota.empty(Resource::Bytes);
        let mut writer = Writer { text: Vec::new(), lease, limit, busy: None };
        let fits = head.iter().all(|part| writer.write_all(part.as_bytes()).is_ok())
            && value.write(&mut writer).is_ok()
            && writer.write_all(tail.as_bytes()).is_ok();
        if fits {
            return Ok(Self { text: writer.text, leases: vec![writer.lease] });
        }
        Err(writer.busy.unwrap_or_else(|| {
            let limit = caller.shared.config.max_response_bytes;
            let message =
                format!("the answer is over {limit} bytes (rpc.max_response_bytes); ask for less");
            caller.shared.quotas.refuse(RpcLimit::TooLarge, ErrorKind::ResponseTooLarge, message)
        }))
    }

    /// Keeps `lease` until the message has been sent.
    pub(super) fn holding(mut self, lease: Lease) -> Self {
        self.leases.push(lease);
        self
    }

    pub(super) fn len(&self) -> usize {
        self.text.len()
    }

    pub(super) fn text(&self) -> &str {
        std::str::from_utf8(&self.text).expect("JSON is written as UTF-8")
    }

    pub(super) fn into_bytes(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

const NOTIFICATION_HEAD: &str =
    r#"{"jsonrpc":"2.0","method":"fhs_subscription","params":{"subscription":"#;

impl AsRef<[u8]> for Message {
    fn as_ref(&self) -> &[u8] {
        &self.text
    }
}
