//! Blocks and their certificates.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use fhs_consensus::Hash;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::scalar::{Base64, Hex, Time};

/// Names a committed block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BlockId {
    /// By height. Height 0 stands for genesis.
    Height(u64),
    /// By hash.
    Hash(Hash),
    /// The newest.
    Latest,
}

const EXPECTED_BLOCK: &str = "a height, a block's hash or \"latest\"";

impl FromStr for BlockId {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // The hash comes first, since one could be all digits.
        match (text.parse(), text.parse()) {
            (Ok(hash), _) => Ok(Self::Hash(hash)),
            (_, Ok(height)) => Ok(Self::Height(height)),
            _ if text == "latest" => Ok(Self::Latest),
            _ => Err(format!("expected {EXPECTED_BLOCK}")),
        }
    }
}

impl Serialize for BlockId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Height(height) => height.serialize(serializer),
            Self::Hash(hash) => hash.serialize(serializer),
            Self::Latest => "latest".serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for BlockId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor;

        impl de::Visitor<'_> for Visitor {
            type Value = BlockId;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(EXPECTED_BLOCK)
            }

            fn visit_u64<E>(self, height: u64) -> Result<BlockId, E> {
                Ok(BlockId::Height(height))
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<BlockId, E> {
                text.parse().map_err(E::custom)
            }
        }

        deserializer.deserialize_any(Visitor)
    }
}

impl JsonSchema for BlockId {
    fn schema_name() -> Cow<'static, str> {
        "BlockId".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let (height, hash) = (generator.subschema_for::<u64>(), generator.subschema_for::<Hex>());
        json_schema!({ "description": EXPECTED_BLOCK, "oneOf": [height, hash, { "const": "latest" }] })
    }
}

/// How much of a block to return.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Detail {
    /// Nothing about single transactions.
    Header,
    /// Also `transactions` and `failed`. The default.
    #[default]
    Hashes,
    /// Also `bodies`.
    Full,
}

/// A block. Height 0 stands for genesis, and has no parent, proposer or certificate.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Block {
    /// Its header's hash.
    #[schemars(with = "Hex")]
    pub hash: Hash,
    /// One more than its parent's.
    pub height: u64,
    /// The view that it was proposed in. Any views between `qc.view` and this one failed.
    pub view: u64,
    /// Its epoch.
    pub epoch: u64,
    /// Its parent's hash.
    #[schemars(with = "Option<Hex>")]
    pub parent: Option<Hash>,
    /// The name of the validator that proposed it.
    pub proposer: Option<String>,
    /// Its time.
    pub time: Time,
    /// The size of its encoding.
    pub size_bytes: u64,
    /// How many transactions it holds, the system's included.
    pub transaction_count: u32,
    /// How many of those, from the first, are evidence or a validator change.
    pub system_count: u32,
    /// Whether it holds a validator change, and so is the last of its epoch.
    pub ends_epoch: bool,
    /// Certifies its parent.
    pub qc: Option<Qc>,
    /// Shows that a quorum gave up on the view before.
    pub agg_qc: Option<AggQc>,
    /// The result of executing an ancestor, which this block vouches for.
    pub executed: Option<Executed>,
    /// Its transactions' hashes, in order. Absent at the detail `header`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<Vec<Hex>>")]
    pub transactions: Option<Vec<Hash>>,
    /// The positions in `transactions` of those that did not succeed. Absent at the detail `header`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub failed: Option<Vec<u32>>,
    /// Its transactions' bytes, in order. Present at the detail `full`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bodies: Option<Vec<Base64>>,
}

/// A quorum certificate, without its signature, which a proof carries.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Qc {
    /// The certified block.
    #[schemars(with = "Hex")]
    pub block: Hash,
    /// Its view.
    pub view: u64,
    /// Who voted. Nobody does for the block that an epoch starts from.
    pub signers: Vec<String>,
}

/// A quorum's statement that it gave up on a view.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct AggQc {
    /// The view given up on.
    pub view: u64,
    /// Who gave up.
    pub signers: Vec<String>,
    /// The view of the highest QC that each signer knew, in the same order.
    pub claims: Vec<u64>,
}

/// The outcome of executing the chain up to one height.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Executed {
    /// The last block executed.
    pub height: u64,
    /// Covers the application's state, the validators and the blacklist.
    #[schemars(with = "Hex")]
    pub state_root: Hash,
    /// Covers every receipt so far.
    #[schemars(with = "Hex")]
    pub receipts_root: Hash,
}

/// The blocks that this node holds above the committed chain. Any of them may yet be abandoned.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct BlockTree {
    /// The hash of the committed block that the tree grows from.
    #[schemars(with = "Hex")]
    pub root: Hash,
    /// Its height.
    pub root_height: u64,
    /// The view that this node is in.
    pub view: u64,
    /// The highest QC that this node knows.
    pub high_qc: Qc,
    /// The uncommitted blocks by view, at the detail `header`.
    pub blocks: Vec<Block>,
}
