//! Account addresses.

use std::fmt;
use std::str::FromStr;

use bech32::primitives::decode::UncheckedHrpstring;
use bech32::{Bech32m, Hrp};
use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

const PREFIX: Hrp = Hrp::parse_unchecked("fhs");
const CHARACTERS: usize = 62;

/// An account's Ed25519 public key. Written in bech32m (`fhs1…`), whose checksum catches typos.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize)]
pub struct Address(pub [u8; 32]);

/// Text that is not an address.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message is its documentation")]
pub enum AddressError {
    #[error("an address starts with fhs1")]
    Prefix,
    #[error("an address has {CHARACTERS} characters, and this has {found}")]
    Length { found: usize },
    #[error("the address mixes upper and lower case, or has a character that no address has")]
    Character,
    #[error("the address has a typo: its checksum does not match")]
    Checksum,
}

impl Address {
    pub(crate) fn has_prefix(text: &str) -> bool {
        text.get(..4).is_some_and(|prefix| prefix.eq_ignore_ascii_case("fhs1"))
    }
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let text = crate::text::trim(text);
        if !Self::has_prefix(text) {
            return Err(AddressError::Prefix);
        }
        let found = text.chars().count();
        if found != CHARACTERS {
            return Err(AddressError::Length { found });
        }
        let checked = UncheckedHrpstring::new(text)
            .ok()
            .filter(|parsed| parsed.hrp() == PREFIX)
            .ok_or(AddressError::Character)?
            .validate_and_remove_checksum::<Bech32m>()
            .map_err(|_| AddressError::Checksum)?;
        // The four spare bits must be zero, or one key would have sixteen addresses.
        checked.validate_segwit_padding().map_err(|_| AddressError::Checksum)?;
        let mut key = [0; 32];
        key.iter_mut().zip(checked.byte_iter()).for_each(|(slot, byte)| *slot = byte);
        Ok(Self(key))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&bech32::encode::<Bech32m>(PREFIX, &self.0).map_err(|_| fmt::Error)?)
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:.16}")
    }
}

impl Serialize for Address {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Address {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Text;

        impl de::Visitor<'_> for Text {
            type Value = Address;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an address (fhs1…)")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Address, E> {
                text.parse().map_err(E::custom)
            }
        }

        deserializer.deserialize_str(Text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_either_case_and_stray_spaces() {
        let address = Address([7; 32]);
        let text = address.to_string();
        assert_eq!(text.parse(), Ok(address));
        assert_eq!(format!("\u{a0}{} \n", text.to_uppercase()).parse(), Ok(address));
    }

    #[test]
    fn catches_every_single_typo() {
        let text = Address([7; 32]).to_string();
        for position in 0..text.len() {
            for typo in ('!'..='~').filter(|&typo| !text[position..].starts_with(typo)) {
                let mut wrong = text.clone();
                wrong.replace_range(position..=position, &typo.to_string());
                assert!(wrong.parse::<Address>().is_err(), "{wrong}");
            }
        }
    }

    #[test]
    fn refuses_the_older_checksum() {
        let text = bech32::encode::<bech32::Bech32>(PREFIX, &[7; 32]).unwrap();
        assert_eq!(text.parse::<Address>(), Err(AddressError::Checksum));
    }
}
