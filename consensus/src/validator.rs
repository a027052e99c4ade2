//! A validator's public entry.

use borsh::{BorshDeserialize, BorshSerialize};
use serde::{Deserialize, Serialize};

use crate::error::{at_most, ensure};
use crate::limits::{MAX_VALIDATORS, MAX_WEIGHT};
use crate::{Invalid, NetworkKey, ProposalKey, VoteKey, VoteSignature};

const MAX_NAME_BYTES: usize = 64;
const MAX_ADDRESS_BYTES: usize = 260;

/// One member of a validator set.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Validator {
    /// Who it is, across key rotations: ASCII letters, digits, `-`, `_` and `.`.
    pub name: String,
    /// Its share of votes and of turns as primary.
    pub weight: u64,
    /// Where peers reach it, as `host:port`.
    pub address: String,
    /// Identifies its node.
    pub network_key: NetworkKey,
    /// Signs its proposals and approvals.
    pub proposal_key: ProposalKey,
    /// Signs its votes and NEWVIEWs.
    pub vote_key: VoteKey,
    /// Shows that it holds `vote_key`.
    pub proof_of_possession: VoteSignature,
}

impl Validator {
    pub(crate) fn fault(&self, cause: impl Into<String>) -> Invalid {
        Invalid::Validator {
            name: self.name.chars().take(MAX_NAME_BYTES).collect(),
            cause: cause.into(),
        }
    }

    fn check(&self) -> Result<(), Invalid> {
        let plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        if !(1..=MAX_NAME_BYTES).contains(&self.name.len()) || !self.name.chars().all(plain) {
            let rule = format!("a name is 1 to {MAX_NAME_BYTES} letters, digits, '-', '_' or '.'");
            return Err(self.fault(rule));
        }
        if !(1..=MAX_WEIGHT).contains(&self.weight) {
            let weight = self.weight;
            return Err(
                self.fault(format!("weight is {weight}; it must be from 1 to {MAX_WEIGHT}"))
            );
        }
        let is_address = self.address.rsplit_once(':').is_some_and(|(host, port)| {
            let is_ipv6 = |inner: &str| inner.parse::<std::net::Ipv6Addr>().is_ok();
            let bracketed = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
            bracketed.map_or(!host.is_empty() && host.chars().all(plain), is_ipv6)
                && port.parse::<u16>().is_ok_and(|port| port > 0)
        });
        if !is_address || self.address.len() > MAX_ADDRESS_BYTES {
            return Err(self.fault("address must be host:port, such as node.example.org:7600"));
        }
        Ok(())
    }

    fn shared_field(&self, other: &Self) -> Option<&'static str> {
        let fields = [
            ("name", self.name.eq_ignore_ascii_case(&other.name)),
            ("network_key", self.network_key == other.network_key),
            ("proposal_key", self.proposal_key == other.proposal_key),
            ("vote_key", self.vote_key == other.vote_key),
        ];
        fields.into_iter().find_map(|(field, shared)| shared.then_some(field))
    }
}

/// Checks all of a set but its keys, which its signature scheme checks.
pub(crate) fn check_set(validators: &[Validator]) -> Result<(), Invalid> {
    ensure(!validators.is_empty(), Invalid::NoValidators)?;
    at_most("the number of validators", validators.len(), MAX_VALIDATORS)?;
    for (position, validator) in validators.iter().enumerate() {
        validator.check()?;
        for earlier in &validators[..position] {
            if let Some(field) = validator.shared_field(earlier) {
                return Err(
                    validator.fault(format!("duplicate {field}, also in {:?}", earlier.name))
                );
            }
        }
    }
    Ok(())
}
