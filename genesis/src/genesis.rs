//! The file that defines a chain.

use std::borrow::Cow;
use std::path::Path;
use std::sync::Arc;

use fhs_consensus::{
    ChainState, Epoch, Hash, Invalid, Params, Protocol, Rotation, Spec, Validator,
};
use jiff::Timestamp;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};
use serde_json::Value;

use crate::{Allocation, Error, GENESIS_VERSION, Problem, amount, settings, text};

const MAX_NAME_BYTES: usize = 64;

/// All that nodes must agree on before block 1. Its serde form is the genesis file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a genesis")]
pub struct Genesis {
    #[serde(deserialize_with = "amount::deserialize_u64")]
    version: u64,
    /// The chain's name: ASCII letters, digits, `-`, `_` and `.`.
    #[serde(deserialize_with = "text::trimmed")]
    pub chain_id: String,
    /// The time of block 0, since the Unix epoch. The file has it as `time`, in RFC 3339.
    #[serde(rename = "time", serialize_with = "write_time", deserialize_with = "read_time")]
    pub time_us: u64,
    /// The variant of Fast-HotStuff.
    #[serde(default, deserialize_with = "text::word")]
    pub protocol: Protocol,
    /// The order of primaries.
    #[serde(default, deserialize_with = "text::word")]
    pub rotation: Rotation,
    /// `accounts`, `log`, or the name of a custom application.
    #[serde(default = "default_application", deserialize_with = "text::trimmed")]
    pub application: String,
    /// Whatever a custom application needs; `null` if nothing. Its numbers are integers.
    #[serde(default, skip_serializing_if = "Value::is_null", deserialize_with = "read_settings")]
    pub settings: Value,
    /// The chain parameters of epoch 0.
    #[serde(default, with = "crate::params")]
    pub params: Params,
    /// The validators of epoch 0. Their order is part of the chain.
    #[serde(deserialize_with = "crate::validator::deserialize_list")]
    pub validators: Vec<Validator>,
    /// The first balances. Their order means nothing; reading a file sorts them by address.
    #[serde(default)]
    pub accounts: Vec<Allocation>,
    /// Never read from the file, or a genesis with the right hash could bring trust of its own.
    #[serde(skip)]
    recoveries: Vec<Hash>,
}

impl Genesis {
    /// A genesis at time zero for the `accounts` application, with defaults and no accounts.
    pub fn new(chain_id: impl Into<String>, validators: Vec<Validator>) -> Self {
        Self {
            version: GENESIS_VERSION,
            chain_id: chain_id.into(),
            time_us: 0,
            protocol: Protocol::default(),
            rotation: Rotation::default(),
            application: default_application(),
            settings: Value::Null,
            params: Params::default(),
            validators,
            accounts: Vec::new(),
            recoveries: Vec::new(),
        }
    }

    /// Reads and checks a genesis file.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let mut genesis: Self = text::read_json(path, text::LARGE_FILE_BYTES, GENESIS_VERSION)?;
        genesis.accounts.sort_unstable();
        genesis.check().map_err(|problem| problem.in_file(path))?;
        Ok(genesis)
    }

    /// Checks this genesis, and writes it to a new file with every default spelled out.
    pub fn write(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        let path = path.as_ref();
        self.check().map_err(|problem| problem.in_file(path))?;
        text::create(path, &text::pretty(self))
    }

    /// Checks that a chain could run from this genesis.
    pub fn check(&self) -> Result<(), Problem> {
        if self.version != GENESIS_VERSION {
            return Err(Problem::at("version", format!("expected {GENESIS_VERSION}")));
        }
        check_name("chain_id", &self.chain_id)?;
        check_name("application", &self.application)?;
        timestamp(self.time_us).ok_or_else(|| Problem::at("time", "is after the year 9999"))?;
        settings::Exact::deserialize(&self.settings)
            .map_err(|cause| Problem::at("settings", cause))?;
        self.params.check().map_err(|cause| Problem::at("params", cause))?;
        // No check depends on the hash, which is slow to take with many accounts.
        let spec = Spec::new(Hash::default(), self.protocol, self.rotation);
        self.first_epoch(spec).map_err(Problem::new)?;
        let accounts = self.sorted_accounts();
        if let Some(pair) = accounts.windows(2).find(|pair| pair[0].address == pair[1].address) {
            return Err(Problem::at("accounts", format!("{} is listed twice", pair[0].address)));
        }
        let overflow = || Problem::at("accounts", "the total supply overflows 128 bits");
        self.supply().map(drop).ok_or_else(overflow)
    }

    /// The sum of all balances; `None` if it overflows, which [`Genesis::check`] refuses.
    pub fn supply(&self) -> Option<u128> {
        self.accounts.iter().try_fold(0u128, |sum, account| sum.checked_add(account.balance))
    }

    /// The chain's identity: a hash of the meaning, so that no way of saving the file changes it.
    ///
    /// It reads every account, so keep the result.
    pub fn hash(&self) -> Hash {
        let rules = (self.version, &self.chain_id, self.time_us, self.protocol, self.rotation);
        let application = (&self.application, settings::canonical(&self.settings));
        let epoch = (&self.validators, &self.params);
        Hash::tagged("fhs/v1/genesis", &(rules, application, epoch, &*self.sorted_accounts()))
    }

    /// The rules that hold for the chain's whole life.
    pub fn spec(&self) -> Spec {
        Spec::new(self.hash(), self.protocol, self.rotation).trusting(&self.recoveries)
    }

    /// The same chain, for someone who also trusts these recovery blocks. Each replaced the
    /// validators without a quorum, so take its hash only from the chain's operators.
    pub fn trusting(mut self, recoveries: impl IntoIterator<Item = Hash>) -> Self {
        self.recoveries.extend(recoveries);
        self
    }

    /// What consensus knows at block 0. It cannot fail for a genesis that was read or checked.
    pub fn chain_state(&self) -> Result<ChainState, Invalid> {
        Ok(ChainState::genesis(Arc::new(self.first_epoch(self.spec())?), self.time_us))
    }

    fn first_epoch(&self, spec: Spec) -> Result<Epoch, Invalid> {
        Epoch::first(spec, self.validators.clone(), self.params.clone())
    }

    fn sorted_accounts(&self) -> Cow<'_, [Allocation]> {
        let mut accounts = Cow::from(&self.accounts);
        if !accounts.is_sorted() {
            accounts.to_mut().sort_unstable();
        }
        accounts
    }
}

fn default_application() -> String {
    "accounts".into()
}

fn check_name(key: &str, name: &str) -> Result<(), Problem> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    if (1..=MAX_NAME_BYTES).contains(&name.len()) && name.chars().all(is_plain) {
        return Ok(());
    }
    Err(Problem::at(key, format!("must be 1 to {MAX_NAME_BYTES} letters, digits, '-', '_' or '.'")))
}

fn timestamp(time_us: u64) -> Option<Timestamp> {
    Timestamp::from_microsecond(time_us.try_into().ok()?).ok()
}

fn write_time<S: Serializer>(time_us: &u64, serializer: S) -> Result<S::Ok, S::Error> {
    let time = timestamp(*time_us).ok_or_else(|| ser::Error::custom("time is out of range"))?;
    serializer.collect_str(&time)
}

fn read_time<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    let text = text::trimmed(deserializer)?;
    let time = text.parse::<Timestamp>().ok().and_then(|t| t.as_microsecond().try_into().ok());
    time.ok_or_else(|| {
        de::Error::custom(format_args!(
            "{text:?} is not a time since 1970 with its offset, such as 2030-01-31T09:00:00Z"
        ))
    })
}

fn read_settings<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Value, D::Error> {
    Ok(settings::Exact::deserialize(deserializer)?.0)
}
