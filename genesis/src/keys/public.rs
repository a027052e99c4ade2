//! The public half of any kind of key.

use std::fmt;

use fhs_consensus::{NetworkKey, ProposalKey};

use crate::Address;

pub(super) const ACCOUNT: &str = "account";
pub(super) const NETWORK: &str = "network";
pub(super) const VALIDATOR: &str = "validator";

/// The public half of a key, which a key file shows even when it is encrypted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PublicKey {
    /// Of an [`AccountKey`](crate::AccountKey).
    Account(Address),
    /// Of a [`NetworkSecret`](crate::NetworkSecret).
    Network(NetworkKey),
    /// Of a [`ValidatorSecret`](crate::ValidatorSecret).
    Validator(ProposalKey),
}

impl PublicKey {
    /// `account`, `network` or `validator`.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Account(_) => ACCOUNT,
            Self::Network(_) => NETWORK,
            Self::Validator(_) => VALIDATOR,
        }
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Account(address) => address.fmt(f),
            Self::Network(key) => key.fmt(f),
            Self::Validator(key) => key.fmt(f),
        }
    }
}
