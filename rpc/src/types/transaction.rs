//! Transactions on their way in, and what became of them.

use std::borrow::Cow;

use fhs_consensus::Hash;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, de};
use serde_json::value::RawValue;

use super::scalar::{Amount, Base64, Hex, Time};
use crate::RpcError;

/// Where a transaction stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    /// This node holds it, and goes on trying to get it into a block.
    Pending,
    /// It is in a final block, and succeeded.
    Committed,
    /// It is in a final block, and failed.
    Failed,
    /// This node accepted it and has given it up.
    Dropped,
    /// This node has never seen it, or has forgotten it.
    Unknown,
}

impl std::fmt::Display for Stage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(f)
    }
}

/// A transaction's status and, once it is in a block, its receipt.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct TransactionStatus {
    /// The SHA-256 of its bytes.
    #[schemars(with = "Hex")]
    pub hash: Hash,
    /// Where it stands.
    pub status: Stage,
    /// Its block's height.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub height: Option<u64>,
    /// Its position in that block, from 0.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub position: Option<u32>,
    /// What it burned.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fee: Option<Amount>,
    /// Why it failed, was dropped or is held up, in words; otherwise null.
    pub reason: Option<String>,
    /// The same as a stable name, such as `overdraft`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason_name: Option<String>,
    /// Its block's time, if it has a `kind`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub time: Option<Time>,
    /// What it does, in the application's word, such as `transfer`. It is absent if the
    /// transaction had no effect, or the application does not describe it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kind: Option<String>,
    /// Who sent it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sender: Option<String>,
    /// Whom it is for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recipient: Option<String>,
    /// What it asked to move. That moved only if the status is `committed`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub amount: Option<Amount>,
    /// Its place among its sender's transactions.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub nonce: Option<u64>,
    /// Anything else that the application tells, such as a record's key. Users may choose this text.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub summary: Option<String>,
    /// With `unknown`, on a node that lacks old blocks: the oldest height that it searched.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub oldest_height: Option<u64>,
}

impl TransactionStatus {
    pub(crate) fn new(hash: Hash, status: Stage) -> Self {
        Self {
            hash,
            status,
            height: None,
            position: None,
            fee: None,
            reason: None,
            reason_name: None,
            time: None,
            kind: None,
            sender: None,
            recipient: None,
            amount: None,
            nonce: None,
            summary: None,
            oldest_height: None,
        }
    }
}

/// What one transaction of a batch got: a status, or an error.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(untagged)]
#[allow(clippy::large_enum_variant, reason = "nearly every outcome is the large one")]
pub enum Outcome {
    /// It was accepted, now or before.
    Status(TransactionStatus),
    /// It was refused.
    Refused {
        /// Why.
        error: RpcError,
    },
}

impl Outcome {
    /// The same as a `Result`.
    pub fn into_result(self) -> Result<TransactionStatus, RpcError> {
        match self {
            Self::Status(status) => Ok(status),
            Self::Refused { error } => Err(error),
        }
    }
}

impl From<Result<TransactionStatus, RpcError>> for Outcome {
    fn from(result: Result<TransactionStatus, RpcError>) -> Self {
        result.map_or_else(|error| Self::Refused { error }, Self::Status)
    }
}

// Reads either form in one pass, where `untagged` would first buffer each of thousands of items.
impl<'de> Deserialize<'de> for Outcome {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        struct Fields {
            error: Option<RpcError>,
            hash: Option<Hash>,
            status: Option<Stage>,
            height: Option<u64>,
            position: Option<u32>,
            fee: Option<Amount>,
            reason: Option<String>,
            reason_name: Option<String>,
            time: Option<Time>,
            kind: Option<String>,
            sender: Option<String>,
            recipient: Option<String>,
            amount: Option<Amount>,
            nonce: Option<u64>,
            summary: Option<String>,
        }

        let it = Fields::deserialize(deserializer)?;
        match (it.error, it.hash, it.status) {
            (Some(error), ..) => Ok(Self::Refused { error }),
            (None, Some(hash), Some(status)) => Ok(Self::Status(TransactionStatus {
                height: it.height,
                position: it.position,
                fee: it.fee,
                reason: it.reason,
                reason_name: it.reason_name,
                time: it.time,
                kind: it.kind,
                sender: it.sender,
                recipient: it.recipient,
                amount: it.amount,
                nonce: it.nonce,
                summary: it.summary,
                ..TransactionStatus::new(hash, status)
            })),
            _ => Err(de::Error::custom("expected a status or an error")),
        }
    }
}

impl JsonSchema for Outcome {
    fn schema_name() -> Cow<'static, str> {
        "Outcome".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let error = generator.subschema_for::<RpcError>();
        let refused = json_schema!({
            "type": "object", "properties": { "error": error }, "required": ["error"]
        });
        json_schema!({ "oneOf": [generator.subschema_for::<TransactionStatus>(), refused] })
    }
}

/// Transactions to send in one call. It is kept as JSON text, an array of base64 strings, so that
/// neither side builds a string for each.
#[derive(Clone, Debug, Serialize)]
#[serde(transparent)]
pub struct Batch<'a>(pub(crate) Cow<'a, RawValue>);

impl Batch<'_> {
    /// A batch of these transactions' bytes.
    pub fn new(transactions: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        let transactions = transactions.into_iter();
        let count = transactions.size_hint().0;
        let mut json = String::from("[");
        for (position, bytes) in transactions.enumerate() {
            if position == 0 {
                json.reserve(count * (bytes.as_ref().len().min(1024).div_ceil(3) * 4 + 3) + 1);
            }
            json.push_str(if position == 0 { "\"" } else { ",\"" });
            base64_simd::STANDARD.encode_append(bytes, &mut json);
            json.push('"');
        }
        json.push(']');
        // SAFETY: this is an array of strings of base64, which needs no escapes.
        #[allow(unsafe_code)]
        Self(Cow::Owned(unsafe { RawValue::from_string_unchecked(json) }))
    }
}

impl JsonSchema for Batch<'_> {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Batch".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        Vec::<Base64>::json_schema(generator)
    }
}

/// What a transaction would do if it ran alone on the latest committed state.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct DryRun {
    /// The SHA-256 of its bytes.
    #[schemars(with = "Hex")]
    pub hash: Hash,
    /// Whether it would succeed.
    pub success: bool,
    /// What it would burn.
    pub fee: Amount,
    /// Why it would not succeed, in words.
    pub reason: Option<String>,
    /// The same as a stable name.
    pub reason_name: Option<String>,
}
