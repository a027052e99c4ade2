//! The first accounts, in any of the ways that Besu and geth let a genesis file write them.

use std::collections::BTreeMap;
use std::fmt;
use std::marker::PhantomData;

use alloy_primitives::{Address, B256, Bytes, U256};
use serde::de::{self, IgnoredAny};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;

/// The accounts at block 0.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Alloc(pub BTreeMap<Address, GenesisAccount>);

/// One account at block 0.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct GenesisAccount {
    /// In wei.
    pub balance: U256,
    /// Its next nonce.
    #[serde(skip_serializing_if = "is_zero")]
    pub nonce: u64,
    /// Its runtime code.
    #[serde(skip_serializing_if = "<[u8]>::is_empty")]
    pub code: Bytes,
    /// Its storage, by slot.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub storage: BTreeMap<B256, B256>,
}

fn is_zero(nonce: &u64) -> bool {
    *nonce == 0
}

impl GenesisAccount {
    /// An account with nothing but a balance.
    pub fn funded(balance: U256) -> Self {
        Self { balance, ..Self::default() }
    }
}

/// Reads an address, and catches a typo if the address has a checksum, which is in its case.
pub fn parse_address(text: &str) -> Result<Address, String> {
    let digits = without_prefix(text.trim());
    let address: Address = (digits.parse().ok().filter(|_| digits.len() == 40))
        .ok_or_else(|| format!("{text:?} is not an address of 40 hex digits"))?;
    let is_mixed = digits != digits.to_lowercase() && digits != digits.to_uppercase();
    if is_mixed && address.to_checksum(None)[2..] != *digits {
        return Err(format!("the address {text} has a typo: its checksum does not match"));
    }
    Ok(address)
}

/// Reads a whole number, in decimal or in hex after `0x`.
pub fn parse_number(text: &str) -> Result<U256, String> {
    let digits = without_prefix(text.trim());
    let radix = if digits.len() == text.trim().len() { 10 } else { 16 };
    let is_plain = !digits.is_empty() && digits.chars().all(|digit| digit.is_digit(radix));
    (U256::from_str_radix(digits, radix.into()).ok().filter(|_| is_plain))
        .ok_or_else(|| format!("{text:?} is not a whole number of 256 bits, in decimal or 0x hex"))
}

fn without_prefix(text: &str) -> &str {
    text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")).unwrap_or(text)
}

/// A word of storage is hex with or without `0x`, and may leave out its leading zeros.
fn parse_word(text: &str) -> Result<B256, String> {
    parse_number(&format!("0x0{}", without_prefix(text.trim())))
        .map(B256::from)
        .map_err(|_| format!("{text:?} is not a word of up to 64 hex digits"))
}

/// A number that may be written as a string, and is read exactly however large it is.
#[derive(Clone, Copy, Default)]
pub(crate) struct Number(pub(crate) U256);

impl<'de> Deserialize<'de> for Number {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let json = Box::<RawValue>::deserialize(deserializer)?;
        parse_number(json.get().trim_matches('"')).map(Self).map_err(de::Error::custom)
    }
}

/// An object's entries, with any repeats.
struct Entries<V>(Vec<(String, V)>);

impl<V> Entries<V> {
    /// Two spellings of one key are refused: their order would decide, and no hash covers that.
    fn into_map<K: Ord + fmt::Display + Copy, W>(
        self,
        parse: impl Fn(&str, V) -> Result<(K, W), String>,
    ) -> Result<BTreeMap<K, W>, String> {
        let mut map = BTreeMap::new();
        for (key, value) in self.0 {
            let (key, value) = parse(&key, value)?;
            if map.insert(key, value).is_some() {
                return Err(format!("{key} is listed twice"));
            }
        }
        Ok(map)
    }
}

impl<'de, V: Deserialize<'de>> Deserialize<'de> for Entries<V> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Visitor<V>(PhantomData<V>);

        impl<'de, V: Deserialize<'de>> de::Visitor<'de> for Visitor<V> {
            type Value = Entries<V>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an object")
            }

            fn visit_map<A: de::MapAccess<'de>>(self, mut map: A) -> Result<Entries<V>, A::Error> {
                let entries = std::iter::from_fn(|| map.next_entry().transpose());
                entries.collect::<Result<_, _>>().map(Entries)
            }
        }

        deserializer.deserialize_map(Visitor(PhantomData))
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an account")]
struct Written {
    balance: Option<Number>,
    nonce: Option<Number>,
    code: Option<Bytes>,
    storage: Option<Entries<String>>,
    // Example files carry these beside an account. They never reach our genesis.
    #[serde(rename = "privateKey", alias = "secretKey")]
    _key: Option<IgnoredAny>,
    #[serde(rename = "comment")]
    _comment: Option<IgnoredAny>,
}

impl Written {
    fn into_account(self) -> Result<GenesisAccount, String> {
        let nonce = u64::try_from(self.nonce.unwrap_or_default().0);
        let slots = self.storage.unwrap_or(Entries(Vec::new()));
        let account = GenesisAccount {
            balance: self.balance.unwrap_or_default().0,
            nonce: nonce.map_err(|_| "its nonce is over 64 bits")?,
            code: self.code.unwrap_or_default(),
            storage: slots.into_map(|slot, word| Ok((parse_word(slot)?, parse_word(&word)?)))?,
        };
        // A contract could be created there, and would find storage that it never wrote.
        if !account.storage.is_empty() && account.code.is_empty() && account.nonce == 0 {
            return Err("it has storage, but neither code nor a nonce".into());
        }
        Ok(account)
    }
}

impl<'de> Deserialize<'de> for Alloc {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let accounts = Entries::<Written>::deserialize(deserializer)?.into_map(|key, written| {
            let account = written.into_account().map_err(|cause| format!("{key}: {cause}"));
            Ok((parse_address(key)?, account?))
        });
        accounts.map(Self).map_err(de::Error::custom)
    }
}
