//! Amounts: whole numbers, written as decimal strings because JavaScript rounds above 2^53.
//!
//! Use `#[serde(with = "fhs_genesis::amount")]` on a `u128` field.

use std::fmt;

use serde::{Deserializer, Serializer, de};

use crate::trim::trim;

/// Text that is not an amount, or that could mean more than one.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} {cause}")]
pub struct AmountError {
    text: String,
    cause: &'static str,
}

const ROUNDED: &str = "is in scientific notation, so a spreadsheet may have rounded it; \
                       format the column as text and write every digit";
const AMBIGUOUS: &str = "could have a thousands separator or a decimal mark; write digits only";
const NOT_WHOLE: &str = "is not a whole number; write digits only";

/// Reads a whole number. Thousands separators and a fraction of zero are taken only where they
/// can mean one thing: `1,000,000` and `25.00` are, `1,000` and `1E+18` are not.
pub fn parse(text: &str) -> Result<u128, AmountError> {
    let text = trim(text);
    let error = |cause| AmountError { text: text.chars().take(48).collect(), cause };
    let too_large = |_| error("is too large for an amount, which has 128 bits");
    if is_digits(text) {
        return text.parse().map_err(too_large);
    }
    if text.is_empty() {
        return Err(error("is empty where an amount should be"));
    }
    if text.starts_with(['-', '\u{2212}']) {
        return Err(error("is negative"));
    }
    if text.contains(['e', 'E']) && text.replace(',', ".").parse::<f64>().is_ok() {
        return Err(error(ROUNDED));
    }
    plain_digits(text).map_err(error)?.parse().map_err(too_large)
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn plain_digits(text: &str) -> Result<String, &'static str> {
    let zero_fraction = [".0", ".00", ",0", ",00"].iter().find_map(|end| text.strip_suffix(end));
    let whole = zero_fraction.unwrap_or(text);
    let Some(separator) = whole.chars().find(|c| !c.is_ascii_digit()) else {
        return if whole.is_empty() { Err(NOT_WHOLE) } else { Ok(whole.to_owned()) };
    };
    let groups: Vec<_> = whole.split(separator).collect();
    let is_grouped = ",. _'\u{2019}\u{a0}\u{202f}".contains(separator)
        && !text[whole.len()..].contains(separator)
        && groups.iter().all(|group| is_digits(group))
        && groups[0].len() <= 3
        && groups[1..].iter().all(|group| group.len() == 3);
    if !is_grouped {
        return Err(NOT_WHOLE);
    }
    if groups.len() == 2 && ",.".contains(separator) && zero_fraction.is_none() {
        return Err(AMBIGUOUS);
    }
    Ok(groups.concat())
}

/// Writes a decimal string.
pub fn serialize<S: Serializer>(amount: &u128, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(amount)
}

/// Reads a decimal string, or an integer that the parser kept exact.
pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u128, D::Error> {
    struct Whole;

    impl de::Visitor<'_> for Whole {
        type Value = u128;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a whole number, zero or more")
        }

        fn visit_u64<E: de::Error>(self, amount: u64) -> Result<u128, E> {
            Ok(amount.into())
        }

        fn visit_f64<E: de::Error>(self, amount: f64) -> Result<u128, E> {
            // Some tools write 1 as 1.0. None rounds a number this small.
            if f64::from(amount as u32) == amount {
                return Ok(amount as u128);
            }
            Err(E::custom(format_args!(
                "{amount:?} has a fraction or may have been rounded; write every digit, in quotes"
            )))
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<u128, E> {
            parse(text).map_err(E::custom)
        }
    }

    deserializer.deserialize_any(Whole)
}

/// Reads a count by the rules for an amount.
pub(crate) fn deserialize_u64<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    let number = deserialize(deserializer)?;
    number.try_into().map_err(|_| de::Error::custom(format_args!("{number} is too large")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_whatever_can_mean_one_number() {
        let million = [
            "1000000",
            " 1000000\u{a0}",
            "1,000,000",
            "1.000.000",
            "1 000 000",
            "1'000'000",
            "1_000_000",
            "1000000.0",
            "1,000,000.00",
            "1.000.000,00",
        ];
        for text in million {
            assert_eq!(parse(text), Ok(1_000_000), "{text}");
        }
        assert_eq!(parse(&u128::MAX.to_string()), Ok(u128::MAX));
    }

    #[test]
    fn names_the_cause_of_anything_else() {
        for (text, cause) in [
            ("1E+18", "spreadsheet"),
            ("1,23457E+18", "spreadsheet"),
            ("1,000", "decimal mark"),
            ("1.000", "decimal mark"),
            ("1.5", "not a whole number"),
            ("1,000,00", "not a whole number"),
            ("10,00,000", "not a whole number"),
            (".00", "not a whole number"),
            ("$5", "not a whole number"),
            ("-5", "negative"),
            ("", "empty"),
            ("340282366920938463463374607431768211456", "too large"),
        ] {
            let error = parse(text).unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
