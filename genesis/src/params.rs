//! Chain parameters by name, for files and flags.
//!
//! Use `#[serde(with = "fhs_genesis::params")]` on a [`Params`] field. All parameters are written;
//! one that is missing on reading has its default.

use std::fmt;

use fhs_consensus::Params;
use serde::ser::SerializeMap;
use serde::{Deserialize, Deserializer, Serializer, de};

use crate::{Problem, amount, text};

macro_rules! by_name {
    ($($name:ident),+) => {
        const NAMES: &[&str] = &[$(stringify!($name)),+];

        /// Every parameter with its value.
        pub fn list(params: &Params) -> Vec<(&'static str, u128)> {
            let Params { $($name),+ } = params.clone();
            vec![$((stringify!($name), $name.into())),+]
        }

        /// `None` if there is no such parameter, or the value does not fit its type.
        fn assign(params: &mut Params, name: &str, value: u128) -> Option<()> {
            match name {
                $(stringify!($name) => params.$name = value.try_into().ok()?,)+
                _ => return None,
            }
            Some(())
        }
    };
}

by_name!(
    max_block_bytes,
    max_transaction_bytes,
    timeout_ms,
    max_timeout_ms,
    heartbeat_ms,
    max_clock_drift_ms,
    ban_views,
    evidence_views,
    suspend_after_misses,
    suspension_views,
    max_suspension_views,
    flat_fee,
    byte_fee
);

/// Applies `NAME=VALUE`. Ranges are left to [`Params::check`], since they depend on one another.
pub fn set(params: &mut Params, assignment: &str) -> Result<(), Problem> {
    let Some((name, value)) = assignment.split_once('=') else {
        return Err(Problem::new(format!("{assignment:?} is not NAME=VALUE")));
    };
    let name = text::trim(name);
    if !NAMES.contains(&name) {
        let advice = match text::nearest(name, NAMES.iter().copied()) {
            Some(nearest) => format!("did you mean {nearest:?}?"),
            None => format!("expected one of {}", NAMES.join(", ")),
        };
        return Err(Problem::new(format!("unknown parameter {name:?}; {advice}")));
    }
    let value = amount::parse(value).map_err(|cause| Problem::at(name, cause))?;
    assign(params, name, value).ok_or_else(|| Problem::at(name, format!("{value} is too large")))
}

/// Writes fees as decimal strings, and the rest as numbers.
pub fn serialize<S: Serializer>(params: &Params, serializer: S) -> Result<S::Ok, S::Error> {
    let mut map = serializer.serialize_map(Some(NAMES.len()))?;
    for (name, value) in list(params) {
        match u64::try_from(value) {
            Ok(number) if !name.ends_with("_fee") => map.serialize_entry(name, &number)?,
            _ => map.serialize_entry(name, &value.to_string())?,
        }
    }
    map.end()
}

/// Reads any of the parameters, each at most once.
pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Params, D::Error> {
    #[derive(Deserialize)]
    struct Value(#[serde(with = "amount")] u128);

    struct Table;

    impl<'de> de::Visitor<'de> for Table {
        type Value = Params;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an object of chain parameters")
        }

        fn visit_map<A: de::MapAccess<'de>>(self, mut map: A) -> Result<Params, A::Error> {
            let (mut params, mut seen) = (Params::default(), Vec::new());
            while let Some(key) = map.next_key::<String>()? {
                let Some(&name) = NAMES.iter().find(|name| **name == key) else {
                    return Err(de::Error::unknown_field(&key, NAMES));
                };
                if seen.contains(&name) {
                    return Err(de::Error::duplicate_field(name));
                }
                seen.push(name);
                let Value(value) = map.next_value()?;
                assign(&mut params, name, value)
                    .ok_or_else(|| de::Error::custom(format_args!("{name} is too large")))?;
            }
            Ok(params)
        }
    }

    deserializer.deserialize_map(Table)
}
