//! What a genesis file's `settings` say of an `evm` chain.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use alloy_primitives::Address;
use fhs_genesis::{Genesis, Problem};
use revm::primitives::hardfork::SpecId;
use serde::{Deserialize, Serialize};

use crate::Alloc;

/// The most gas that one transaction or call can have, whatever a block can. It bounds their memory.
pub(crate) const MAX_TRANSACTION_GAS: u64 = 30_000_000;

/// A block must have room for the approvals of a full validator set, and must end within seconds.
pub(crate) const BLOCK_GAS_LIMITS: RangeInclusive<u64> = 2_000_000..=300_000_000;

/// Wallets hold a chain id, and the `v` that is made of it, in a JavaScript number.
const CHAIN_IDS: RangeInclusive<u64> = 1..=(1 << 52) - 20;

/// The version of Ethereum's rules that a chain keeps for life.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
#[allow(missing_docs, reason = "Ethereum defines them")]
pub enum Hardfork {
    Shanghai,
    Cancun,
    Prague,
    #[default]
    Osaka,
}

impl Hardfork {
    pub(crate) fn spec(self) -> SpecId {
        match self {
            Self::Shanghai => SpecId::SHANGHAI,
            Self::Cancun => SpecId::CANCUN,
            Self::Prague => SpecId::PRAGUE,
            Self::Osaka => SpecId::OSAKA,
        }
    }
}

impl FromStr for Hardfork {
    type Err = serde_json::Error;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        serde_json::from_value(name.trim().to_lowercase().into())
    }
}

impl fmt::Display for Hardfork {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// The settings of an `evm` chain. A [`Change`](crate::Change) can later alter the gas and the lists.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with a chain_id and a hardfork")]
#[non_exhaustive]
pub struct Settings {
    /// The number that transactions are signed for.
    pub chain_id: u64,
    /// The rules of execution.
    pub hardfork: Hardfork,
    /// Every block's base fee, in wei. With 0, gas is free.
    #[serde(default)]
    pub gas_price: u64,
    /// The gas that a block's transactions may use together.
    #[serde(default = "default_block_gas_limit")]
    pub block_gas_limit: u64,
    /// Whether to take legacy transactions that name no chain, and so are valid on any.
    #[serde(default)]
    pub allow_unprotected: bool,
    /// Who may send transactions. `None` is anyone.
    #[serde(default)]
    pub senders: Option<Vec<Address>>,
    /// Who may create contracts. `None` is any sender.
    #[serde(default)]
    pub deployers: Option<Vec<Address>>,
    /// The first accounts.
    #[serde(default)]
    pub alloc: Alloc,
}

fn default_block_gas_limit() -> u64 {
    30_000_000
}

impl Settings {
    /// The newest hard fork, free gas, no restrictions and no accounts.
    pub fn new(chain_id: u64) -> Self {
        Self {
            chain_id,
            hardfork: Hardfork::default(),
            gas_price: 0,
            block_gas_limit: default_block_gas_limit(),
            allow_unprotected: false,
            senders: None,
            deployers: None,
            alloc: Alloc::default(),
        }
    }

    /// Reads and checks the settings of `genesis`, and refuses what an `evm` chain would ignore.
    pub fn of(genesis: &Genesis) -> Result<Self, Problem> {
        let settings: Self =
            serde_path_to_error::deserialize(&genesis.settings).map_err(|error| {
                let place = format!("settings.{}", error.path());
                Problem::at(place.trim_end_matches('.'), error.inner())
            })?;
        check_range("settings.chain_id", settings.chain_id, CHAIN_IDS)?;
        check_range("settings.block_gas_limit", settings.block_gas_limit, BLOCK_GAS_LIMITS)?;
        if !genesis.accounts.is_empty() {
            return Err(Problem::at("accounts", "an evm chain takes its accounts from its alloc"));
        }
        if genesis.params.flat_fee > 0 || genesis.params.byte_fee > 0 {
            let cause = "an evm chain charges for gas, so flat_fee and byte_fee must be 0";
            return Err(Problem::at("params", cause));
        }
        Ok(settings)
    }

    /// The value for [`Genesis::settings`], with every default spelled out.
    pub fn to_json(&self) -> serde_json::Value {
        serde_json::json!(self)
    }
}

pub(crate) fn check_range(
    key: &str,
    value: u64,
    range: RangeInclusive<u64>,
) -> Result<(), Problem> {
    if range.contains(&value) {
        return Ok(());
    }
    let (least, most) = range.into_inner();
    Err(Problem::at(key, format!("is {value}; it must be from {least} to {most}")))
}
