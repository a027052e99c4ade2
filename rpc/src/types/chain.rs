//! Genesis, validators, parameters and the blacklist.

use fhs_consensus::{self as consensus, Cause, EpochConfig, Hash, NetworkKey};
use fhs_consensus::{ProposalKey, VoteKey, VoteSignature};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::scalar::{Amount, Hex, KeyHex};

/// The genesis file, with part of its accounts.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct GenesisPage {
    /// The hash of the whole.
    #[schemars(with = "Hex")]
    pub genesis_hash: Hash,
    /// The file's content. Joining every page's `accounts` gives the whole.
    pub genesis: serde_json::Map<String, serde_json::Value>,
    /// The `cursor` of the next page, or null after the last.
    pub next: Option<String>,
}

/// One epoch's validators and parameters.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Epoch {
    /// 0 at genesis, and one more with each change.
    pub epoch: u64,
    /// The height of its first block.
    pub first_height: u64,
    /// The sum of the weights.
    pub total_weight: u64,
    /// The weight that a certificate needs.
    pub quorum: u64,
    /// The validators, in the order that certificates use.
    pub validators: Vec<Validator>,
    /// The chain parameters.
    pub params: Params,
}

impl From<&consensus::Epoch> for Epoch {
    fn from(epoch: &consensus::Epoch) -> Self {
        Self::new(epoch.config(), epoch.anchor().height.0)
    }
}

impl Epoch {
    pub(crate) fn new(config: &EpochConfig, anchor_height: u64) -> Self {
        let total_weight = config.validators.iter().map(|validator| validator.weight).sum();
        Self {
            epoch: config.number,
            first_height: anchor_height + 1,
            total_weight,
            quorum: 2 * total_weight / 3 + 1,
            validators: config.validators.iter().cloned().map(Validator::from).collect(),
            params: config.params.clone().into(),
        }
    }

    /// The same in the form that consensus hashes.
    pub fn config(&self) -> EpochConfig {
        EpochConfig {
            number: self.epoch,
            validators: self.validators.iter().cloned().map(Into::into).collect(),
            params: self.params.clone().into(),
        }
    }
}

/// Defines the JSON twin of a consensus struct, and converts field by field in both directions.
macro_rules! twin {
    ($(#[$doc:meta])* $name:ident { $($(#[$meta:meta])* $field:ident: $type:ty,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
        #[non_exhaustive]
        pub struct $name {
            $($(#[$meta])* pub $field: $type,)*
        }

        impl From<consensus::$name> for $name {
            fn from(other: consensus::$name) -> Self {
                Self { $($field: other.$field.into(),)* }
            }
        }

        impl From<$name> for consensus::$name {
            fn from(other: $name) -> Self {
                Self { $($field: other.$field.into(),)* }
            }
        }
    };
}

twin! {
    /// One member of a validator set.
    Validator {
        /// Who it is, across key rotations.
        name: String,
        /// Its share of votes and of turns as primary.
        weight: u64,
        /// Where peers reach it.
        address: String,
        /// Identifies its node.
        #[schemars(with = "KeyHex")]
        network_key: NetworkKey,
        /// Signs its proposals and approvals.
        #[schemars(with = "KeyHex")]
        proposal_key: ProposalKey,
        /// Signs its votes.
        #[schemars(with = "KeyHex")]
        vote_key: VoteKey,
        /// Shows that it holds `vote_key`.
        #[schemars(with = "KeyHex")]
        proof_of_possession: VoteSignature,
    }
}

twin! {
    /// Chain parameters.
    Params {
        /// Bytes of application transactions in a block.
        max_block_bytes: u64,
        /// Bytes in one application transaction.
        max_transaction_bytes: u64,
        /// How long a view with work to do may take.
        timeout_ms: u64,
        /// The most that back-off may stretch `timeout_ms` to.
        max_timeout_ms: u64,
        /// The gap between blocks on an idle chain.
        heartbeat_ms: u64,
        /// How far ahead of a validator's clock a block's time may be.
        max_clock_drift_ms: u64,
        /// How many views a ban lasts.
        ban_views: u64,
        /// For how many views an offence can be proved.
        evidence_views: u64,
        /// How many turns in a row a primary may miss before it is suspended.
        suspend_after_misses: u64,
        /// How many views a first suspension lasts.
        suspension_views: u64,
        /// The most that repeats may stretch `suspension_views` to.
        max_suspension_views: u64,
        /// Burned for each application transaction.
        flat_fee: Amount,
        /// Burned for each byte of one.
        byte_fee: Amount,
    }
}

impl From<u128> for Amount {
    fn from(amount: u128) -> Self {
        Self(amount)
    }
}

impl From<Amount> for u128 {
    fn from(amount: Amount) -> Self {
        amount.0
    }
}

/// How a validator is listed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ListingKind {
    /// An offence was proved.
    Banned,
    /// It kept missing its turns.
    Suspended,
}

impl std::fmt::Display for ListingKind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(f)
    }
}

/// A validator that gets no turns as primary. It still votes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Listing {
    /// Its name.
    pub validator: String,
    /// How it is listed.
    pub kind: ListingKind,
    /// `equivocation`, `double_vote`, `unjustified_proposal` or `missed_views`.
    pub reason: String,
    /// For a ban, the transaction that holds the proof.
    #[schemars(with = "Option<Hex>")]
    pub transaction: Option<Hash>,
    /// For a suspension, how many turns in a row it missed.
    pub misses: Option<u64>,
    /// The height of the block that listed it.
    pub since_height: u64,
    /// That block's view.
    pub since_view: u64,
    /// The first view in which it may lead again.
    pub until_view: u64,
}

impl From<&consensus::Listing> for Listing {
    fn from(listing: &consensus::Listing) -> Self {
        let (kind, reason, transaction, misses) = match listing.cause {
            Cause::Banned { offence, transaction } => {
                (ListingKind::Banned, offence.to_string(), Some(transaction), None)
            }
            Cause::Suspended { misses } => {
                (ListingKind::Suspended, "missed_views".into(), None, Some(misses))
            }
        };
        Self {
            validator: listing.validator.clone(),
            kind,
            reason,
            transaction,
            misses,
            since_height: listing.since_height.0,
            since_view: listing.since_view.0,
            until_view: listing.until_view.0,
        }
    }
}

/// The blacklist after one block.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Blacklist {
    /// That block's height.
    pub height: u64,
    /// The entries in force, oldest first.
    pub listings: Vec<Listing>,
}

impl From<&consensus::ChainSummary> for Blacklist {
    fn from(chain: &consensus::ChainSummary) -> Self {
        let listings = chain.blacklist.listings(chain.view).map(Listing::from).collect();
        Self { height: chain.height.0, listings }
    }
}

/// Whose turn a view is, unless the blacklist or the validators change first.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Primary {
    /// The view.
    pub view: u64,
    /// The validator's name.
    pub validator: String,
}
