//! Splits a request into its calls, and takes each one's id off.

use fhs_monitoring::RpcLimit;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;

use super::caller::Caller;
use super::message::Outgoing;
use super::params::{self, ListError};
use super::quota::{CALL_BYTES, Lease, Resource};
use crate::ErrorKind;

pub(super) enum Request {
    Single(Call),
    /// Each entry is a call, or the answer that refuses it.
    Batch(Vec<Result<Call, Outgoing>>, Lease),
}

pub(super) struct Call {
    /// As the client wrote it. A null id is an id: only a call with none is a notification.
    pub(super) id: Option<Box<RawValue>>,
    /// The call with the id 0, and with no parameters, which may be long and have been read.
    pub(super) text: Vec<u8>,
    pub(super) params: Option<Box<RawValue>>,
}

#[derive(Deserialize, Serialize)]
#[serde(bound(deserialize = "'de: 'a"))]
struct Members<'a> {
    #[serde(default, deserialize_with = "present")]
    id: Option<&'a RawValue>,
    jsonrpc: Option<&'a RawValue>,
    method: Option<&'a RawValue>,
    #[serde(skip_serializing)]
    params: Option<&'a RawValue>,
}

fn present<'a, 'de: 'a, D: Deserializer<'de>>(json: D) -> Result<Option<&'a RawValue>, D::Error> {
    <&RawValue>::deserialize(json).map(Some)
}

/// Reads a request, or gives the answer that refuses all of it.
pub(super) fn parse(request: &[u8], caller: &Caller) -> Result<Request, Outgoing> {
    let json = str::from_utf8(request).map_err(not_json)?.trim_ascii_start();
    if !json.starts_with('[') {
        return call(json).map(Request::Single);
    }
    let limit = caller.config().max_batch_calls.get() as usize;
    let calls: Vec<&RawValue> = params::list(json, limit).map_err(|error| match error {
        ListError::Json(cause) => not_json(cause),
        ListError::TooLong => {
            let message = format!("the batch has over {limit} calls (rpc.max_batch_calls)");
            caller.quotas().refuse(RpcLimit::TooLarge, ErrorKind::RequestTooLarge, message).into()
        }
    })?;
    if calls.is_empty() {
        return Err(not_a_request(None, "the batch is empty"));
    }
    let lease = caller.quota.lease(Resource::Bytes, calls.len() * CALL_BYTES)?;
    Ok(Request::Batch(calls.iter().map(|json| call(json.get())).collect(), lease))
}

fn call(json: &str) -> Result<Call, Outgoing> {
    if !json.starts_with('{') {
        serde_json::from_str::<&RawValue>(json).map_err(not_json)?;
        return Err(not_a_request(None, "expected an object"));
    }
    let members @ Members { id, params, .. } = serde_json::from_str(json).map_err(|error| {
        if error.is_data() { not_a_request(None, &params::cause(&error)) } else { not_json(error) }
    })?;
    if id.is_some_and(|id| id.get().starts_with(['{', '[', 't', 'f'])) {
        return Err(not_a_request(None, "`id` must be a string, a number or null"));
    }
    if params.is_some_and(|params| !params.get().starts_with(['[', '{'])) {
        return Err(not_a_request(id, "`params` must be an array or an object"));
    }
    let text = serde_json::to_vec(&Members { id: serde_json::from_str("0").ok(), ..members });
    let (id, params) = (id.map(RawValue::to_owned), params.map(RawValue::to_owned));
    Ok(Call { id, text: text.expect("it is JSON already"), params })
}

fn not_json(cause: impl std::fmt::Display) -> Outgoing {
    ErrorKind::Parse.error(format!("not JSON: {cause}")).into()
}

pub(super) fn not_a_request(id: Option<&RawValue>, cause: &str) -> Outgoing {
    let error = ErrorKind::InvalidRequest.error(format!("not a JSON-RPC 2.0 request: {cause}"));
    Outgoing::error(id.unwrap_or(RawValue::NULL), &error)
}
