//! JSON text on its way out.

use serde_json::value::RawValue;

use super::quota::Lease;
use crate::RpcError;

/// A finished message, which holds its memory until it has been sent.
pub(super) struct Outgoing {
    text: Vec<u8>,
    leases: Vec<Lease>,
}

impl Outgoing {
    pub(super) fn new(text: Vec<u8>) -> Self {
        Self { text, leases: Vec::new() }
    }

    /// jsonrpsee's answer to the call with the id 0, as the answer to the call with `id`.
    pub(super) fn answer(id: &RawValue, text: &[u8]) -> Self {
        let zero = memchr::memmem::find(text, br#""id":0"#).expect("an answer has its id") + 5;
        Self::new([&text[..zero], id.get().as_bytes(), &text[zero + 1..]].concat())
    }

    /// An error answer. Its memory is counted with its request's.
    pub(super) fn error(id: &RawValue, error: &RpcError) -> Self {
        let error = serde_json::to_string(error).expect("an error is plain data");
        Self::new(format!(r#"{{"jsonrpc":"2.0","id":{id},"error":{error}}}"#).into())
    }

    /// The answer to a batch, unless it held only notifications.
    pub(super) fn list(messages: Vec<Self>) -> Option<Self> {
        let size: usize = messages.iter().map(|message| message.text.len() + 1).sum();
        let mut list = Self::new(Vec::with_capacity(size + 1));
        for message in messages {
            list.text.push(if list.text.is_empty() { b'[' } else { b',' });
            list.text.extend(message.text);
            list.leases.extend(message.leases);
        }
        list.text.push(b']');
        (size > 0).then_some(list)
    }

    /// Keeps `lease` until the message has been sent.
    pub(super) fn holding(mut self, lease: Lease) -> Self {
        self.leases.push(lease);
        self
    }
}

/// The answer to a request that is refused whole.
impl From<RpcError> for Outgoing {
    fn from(error: RpcError) -> Self {
        Self::error(RawValue::NULL, &error)
    }
}

impl AsRef<[u8]> for Outgoing {
    fn as_ref(&self) -> &[u8] {
        &self.text
    }
}
