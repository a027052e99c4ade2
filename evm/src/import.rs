//! Reads the genesis file of a Besu, GoQuorum or geth chain.

use std::collections::BTreeMap;

use fhs_genesis::{Problem, text};
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::alloc::Number;
use crate::settings::BLOCK_GAS_LIMITS;
use crate::{Alloc, Hardfork, Settings};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", expecting = "a genesis of Besu or geth")]
struct Foreign {
    config: BTreeMap<String, Box<RawValue>>,
    gas_limit: Option<Number>,
    base_fee_per_gas: Option<Number>,
    #[serde(default)]
    alloc: Alloc,
}

/// Besu's input for `operator generate-blockchain-config` holds the genesis under a key.
#[derive(Deserialize)]
struct Wrapper<'a> {
    #[serde(borrow)]
    genesis: &'a RawValue,
}

impl Foreign {
    /// Besu reads these keys in any case.
    fn config(&self, key: &str) -> Option<&str> {
        let found = self.config.iter().find(|(name, _)| name.eq_ignore_ascii_case(key));
        found.map(|(_, value)| value.get()).filter(|value| *value != "null")
    }
}

impl Settings {
    /// The chain id, newest hard fork, gas limit, base fee and `alloc` of another client's genesis
    /// file, with a note on each thing that could not be kept as it was.
    pub fn import(json: &str) -> Result<(Self, Vec<String>), Problem> {
        let json = serde_json::from_str(json).map_or(json, |it: Wrapper<'_>| it.genesis.get());
        let file: Foreign = text::parse_json_object(json)?;
        let chain_id = file.config("chainId").and_then(|id| serde_json::from_str(id).ok());
        let chain_id = chain_id.and_then(|Number(id)| u64::try_from(id).ok());
        let missing = || Problem::at("config.chainId", "expected a whole number");
        let (mut settings, mut notes) = (Self::new(chain_id.ok_or_else(missing)?), Vec::new());

        let forks = [Hardfork::Osaka, Hardfork::Prague, Hardfork::Cancun, Hardfork::Shanghai];
        let named = forks.into_iter().find(|fork| file.config(&format!("{fork}Time")).is_some());
        settings.hardfork = named.unwrap_or_else(|| {
            notes.push("its hard fork is older than shanghai, so the chain runs shanghai".into());
            Hardfork::Shanghai
        });
        if let Some(Number(asked)) = file.gas_limit {
            let (least, most) = BLOCK_GAS_LIMITS.into_inner();
            let limit = asked.saturating_to::<u64>().clamp(least, most);
            if asked != limit {
                notes.push(format!("its gasLimit, {asked}, is out of range, and became {limit}"));
            }
            settings.block_gas_limit = limit;
        }
        if let Some(Number(fee)) = file.base_fee_per_gas
            && file.config("zeroBaseFee") != Some("true")
        {
            let too_high = |_| Problem::at("baseFeePerGas", "is over 64 bits");
            settings.gas_price = fee.try_into().map_err(too_high)?;
        }
        if ["contractSizeLimit", "maxCodeSizeConfig"].iter().any(|key| file.config(key).is_some()) {
            notes.push("its limit on code is not kept: new contracts may have 24,576 bytes".into());
        }
        settings.alloc = file.alloc;
        Ok((settings, notes))
    }
}
