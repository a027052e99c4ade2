//! `validator.json`: the public entry that an operator hands to the others.

use std::path::Path;

use fhs_consensus::{
    Epoch, Hash, NetworkKey, Params, ProposalKey, Protocol, Rotation, Spec, Validator, VoteKey,
    VoteSignature,
};
use serde::{Deserialize, Deserializer, Serialize};

use crate::{Error, GENESIS_VERSION, Problem, amount, text};

/// A [`Validator`] as people write it. A whole `validator.json` may be pasted into a genesis.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a validator's entry")]
struct Entry {
    #[serde(default = "one", deserialize_with = "amount::deserialize_u64")]
    version: u64,
    #[serde(deserialize_with = "text::trimmed")]
    name: String,
    #[serde(default = "one", deserialize_with = "amount::deserialize_u64")]
    weight: u64,
    #[serde(deserialize_with = "text::trimmed")]
    address: String,
    network_key: NetworkKey,
    proposal_key: ProposalKey,
    vote_key: VoteKey,
    proof_of_possession: VoteSignature,
}

fn one() -> u64 {
    1
}

impl From<Entry> for Validator {
    fn from(entry: Entry) -> Self {
        Self {
            name: entry.name,
            weight: entry.weight,
            address: entry.address,
            network_key: entry.network_key,
            proposal_key: entry.proposal_key,
            vote_key: entry.vote_key,
            proof_of_possession: entry.proof_of_possession,
        }
    }
}

/// Reads and checks a `validator.json`, its proof of possession included.
pub fn read(path: &Path) -> Result<Validator, Error> {
    let entry: Entry = text::read_json(path, text::SMALL_FILE_BYTES, GENESIS_VERSION)?;
    let validator = entry.into();
    check(&validator).map_err(|problem| problem.in_file(path))?;
    Ok(validator)
}

/// Writes a `validator.json`, in place of any that is there.
pub fn write(path: &Path, validator: &Validator) -> Result<(), Error> {
    #[derive(Serialize)]
    struct File<'a> {
        version: u64,
        #[serde(flatten)]
        validator: &'a Validator,
    }

    text::replace(path, &text::pretty(&File { version: GENESIS_VERSION, validator }))
}

/// Checks one entry by the rules for a set.
pub fn check(validator: &Validator) -> Result<(), Problem> {
    let spec = Spec::new(Hash::default(), Protocol::default(), Rotation::default());
    Epoch::first(spec, vec![validator.clone()], Params::default()).map(drop).map_err(Problem::new)
}

/// Reads a list of entries, for `#[serde(deserialize_with)]`. They are not checked.
pub fn deserialize_list<'de, D: Deserializer<'de>>(list: D) -> Result<Vec<Validator>, D::Error> {
    let entries = Vec::<Entry>::deserialize(list)?;
    if let Some(entry) = entries.iter().find(|entry| entry.version != GENESIS_VERSION) {
        let Entry { name, version, .. } = entry;
        return Err(serde::de::Error::custom(format_args!(
            "the entry of {name:?} has format version {version}, which this program does not know"
        )));
    }
    Ok(entries.into_iter().map(Validator::from).collect())
}
