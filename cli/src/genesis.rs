//! `fhs genesis`: making and checking the file that defines a chain.

use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::{Args, Subcommand, ValueEnum};
use fhs_consensus::{EpochConfig, Params, Protocol, Rotation, Validator};
use fhs_genesis::{Allocation, Genesis, amount, params, read_accounts_csv, text, validator};
use jiff::Timestamp;
use serde_json::json;

use crate::applications::Applications;
use crate::exit::Exit;
use crate::output::{Output, table};
use crate::roster::{self, Tolerance};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Make a genesis from the operators' validator.json files
    New(Box<New>),
    /// Check a genesis, and print its hash and how many failures it tolerates
    Check {
        /// The genesis file
        file: PathBuf,
    },
}

impl Command {
    pub(crate) fn run(self, apps: &Applications, out: &Output) -> anyhow::Result<()> {
        match self {
            Self::New(new) => new.run(apps, out),
            Self::Check { file } => {
                let genesis = Genesis::read(file)?;
                apps.check(&genesis)?;
                describe(&genesis, apps, out)
            }
        }
    }
}

#[derive(Args)]
pub(crate) struct New {
    /// The chain's name
    #[arg(long, value_name = "NAME")]
    chain_id: String,
    /// Each validator's validator.json, in the order that the chain will list them
    #[arg(long = "validator", visible_alias = "validators", value_name = "FILE")]
    #[arg(required = true, num_args = 1..)]
    validators: Vec<PathBuf>,
    /// An account and its balance
    #[arg(long = "account", value_name = "ADDRESS=AMOUNT", value_parser = allocation)]
    accounts: Vec<Allocation>,
    /// The time of block 0, in RFC 3339 [default: now]
    #[arg(long)]
    time: Option<Timestamp>,
    #[command(flatten)]
    chain: ChainArgs,
    /// The file to make. An existing file is never overwritten
    #[arg(long, value_name = "FILE", default_value = "genesis.json")]
    out: PathBuf,
}

/// The choices that `fhs genesis new` and `fhs devnet` share.
#[derive(Args)]
pub(crate) struct ChainArgs {
    // The program writes this one's help, since it knows the applications.
    #[arg(long, value_name = "NAME")]
    app: Option<String>,
    /// A JSON file of settings for the application
    #[arg(long, value_name = "FILE")]
    settings: Option<PathBuf>,
    /// Accounts from a CSV file with the columns address and balance
    #[arg(long = "accounts", value_name = "FILE")]
    account_files: Vec<PathBuf>,
    /// The variant of Fast-HotStuff [default: pipelined]
    #[arg(long)]
    protocol: Option<ProtocolName>,
    /// The order of primaries [default: round-robin]
    #[arg(long)]
    rotation: Option<RotationName>,
    /// A chain parameter, such as timeout_ms=500 or flat_fee=10
    #[arg(long = "param", value_name = "NAME=VALUE")]
    params: Vec<String>,
}

#[derive(Clone, Copy, ValueEnum)]
enum ProtocolName {
    Pipelined,
    Basic,
}

#[derive(Clone, Copy, ValueEnum)]
enum RotationName {
    #[value(alias = "round_robin")]
    RoundRobin,
    Random,
}

impl ChainArgs {
    /// The application that the flags name, if they do.
    pub(crate) fn app(&self) -> Option<&str> {
        self.app.as_deref()
    }

    /// Changes the application, its settings and the rules, as far as the flags name them.
    pub(crate) fn apply(&self, genesis: &mut Genesis, apps: &Applications) -> anyhow::Result<()> {
        if let Some(name) = &self.app {
            genesis.application.clone_from(name);
        }
        if let Some(path) = &self.settings {
            genesis.settings = read_settings(path)?;
        }
        genesis.protocol = self.protocol.map_or(genesis.protocol, |name| match name {
            ProtocolName::Pipelined => Protocol::Pipelined,
            ProtocolName::Basic => Protocol::Basic,
        });
        genesis.rotation = self.rotation.map_or(genesis.rotation, |name| match name {
            RotationName::RoundRobin => Rotation::RoundRobin,
            RotationName::Random => Rotation::Random,
        });
        set_params(&mut genesis.params, &self.params)?;
        apps.configure(genesis)
    }

    /// The accounts in the CSV files.
    pub(crate) fn accounts(&self) -> anyhow::Result<Vec<Allocation>> {
        let lists = self.account_files.iter().map(|path| read_accounts_csv(path));
        Ok(lists.collect::<Result<Vec<_>, _>>()?.concat())
    }
}

/// Applies each `--param NAME=VALUE`, and checks the result.
pub(crate) fn set_params(params: &mut Params, assignments: &[String]) -> anyhow::Result<()> {
    let usage = |cause: String| Exit::Usage.error(format_args!("--param: {cause}"));
    for assignment in assignments {
        params::set(params, assignment).map_err(|problem| usage(problem.to_string()))?;
    }
    params.check().map_err(|invalid| usage(invalid.to_string()))
}

fn allocation(text: &str) -> anyhow::Result<Allocation> {
    let (address, balance) = text.split_once('=').context("expected ADDRESS=AMOUNT")?;
    Ok(Allocation { address: address.parse()?, balance: amount::parse(balance)? })
}

/// The present second, as a genesis time.
pub(crate) fn now_us() -> u64 {
    u64::try_from(Timestamp::now().as_second()).unwrap_or(0) * 1_000_000
}

impl New {
    fn run(self, apps: &Applications, out: &Output) -> anyhow::Result<()> {
        let mut genesis = Genesis::new(self.chain_id, read_validators(&self.validators)?);
        genesis.time_us = self.time.map_or(Ok(now_us()), |time| {
            time.as_microsecond().try_into().map_err(|_| Exit::Usage.error("--time is before 1970"))
        })?;
        genesis.application = apps.default_name().into();
        self.chain.apply(&mut genesis, apps)?;
        genesis.accounts = [self.accounts, self.chain.accounts()?].concat();
        genesis.accounts.sort_unstable();
        genesis.check().context("cannot make a genesis of these")?;
        apps.check(&genesis)?;
        genesis.write(&self.out)?;
        out.note(format_args!(
            "Wrote {}. Each operator should compare its hash.",
            self.out.display()
        ));
        describe(&genesis, apps, out)
    }
}

/// Checks the set as it grows, so that a duplicate is named with its file.
fn read_validators(paths: &[PathBuf]) -> anyhow::Result<Vec<Validator>> {
    let mut set = EpochConfig { number: 0, validators: Vec::new(), params: Params::default() };
    for path in paths {
        set.validators.push(validator::read(path)?);
        set.check().with_context(|| path.display().to_string())?;
    }
    Ok(set.validators)
}

fn read_settings(path: &Path) -> anyhow::Result<serde_json::Value> {
    let text = text::read(path, text::SMALL_FILE_BYTES)?;
    Ok(fhs_genesis::parse_settings(&text).map_err(|problem| problem.in_file(path))?)
}

fn describe(genesis: &Genesis, apps: &Applications, out: &Output) -> anyhow::Result<()> {
    let state = genesis.chain_state()?;
    let (epoch, time) = (state.epoch(), Timestamp::from_microsecond(genesis.time_us as i64)?);
    let (hash, tolerance) = (epoch.spec().genesis_hash(), Tolerance::of(epoch));
    let (supply, warnings) = (genesis.supply().unwrap_or_default(), warnings(genesis, apps));
    let value = json!({
        "genesis_hash": hash,
        "chain_id": genesis.chain_id,
        "time": time.to_string(),
        "application": genesis.application,
        "protocol": genesis.protocol,
        "rotation": genesis.rotation,
        "validators": genesis.validators.len(),
        "total_weight": epoch.total_weight(),
        "quorum": epoch.quorum(),
        "tolerated_failures": tolerance.failures,
        "tolerated_weight": tolerance.weight,
        "accounts": genesis.accounts.len(),
        "supply": supply.to_string(),
        "warnings": warnings,
    });
    let word = |key: &str| value[key].as_str().unwrap_or_default();
    let defaults = params::list(&Params::default());
    let changed = params::list(&genesis.params).into_iter().filter(|it| !defaults.contains(it));
    let changed: Vec<_> = changed.map(|(name, value)| format!("{name}={value}")).collect();
    let own = apps.plugin(&genesis.application).map(|it| it.summary(genesis)).unwrap_or_default();
    let mut rows = vec![
        ("genesis hash", hash.to_string()),
        ("chain", genesis.chain_id.clone()),
        ("time", time.to_string()),
        ("application", genesis.application.clone()),
        ("protocol", format!("{}, {}", word("protocol"), word("rotation"))),
        ("parameters", if changed.is_empty() { "defaults".into() } else { changed.join(" ") }),
    ];
    if own.is_empty() || !genesis.accounts.is_empty() {
        rows.push(("accounts", format!("{}, holding {supply}", genesis.accounts.len())));
    }
    rows.extend(own);
    rows.push(("quorum", format!("weight {} of {}", epoch.quorum(), epoch.total_weight())));
    rows.push(("tolerates", tolerance.to_string()));
    let summary = table(rows.into_iter().map(|(name, value)| [name.to_owned(), value]));
    out.print(&value, format_args!("{summary}\n{}", roster::table(&genesis.validators)))?;
    warnings.iter().for_each(|warning| out.note(format_args!("warning: {warning}")));
    Ok(())
}

/// What is allowed, and seldom meant.
fn warnings(genesis: &Genesis, apps: &Applications) -> Vec<String> {
    let mut warnings = Vec::new();
    let name = &genesis.application;
    if let Err(lacking) = apps.plugin(name) {
        warnings.push(format!("{lacking}; the chain needs a node that does"));
    }
    if name == "accounts" && genesis.accounts.is_empty() {
        warnings.push("there are no accounts, so nobody can ever send a transaction".into());
    }
    if genesis.time_us > now_us() + 1_000_000 {
        warnings.push("its time is in the future, and no block can commit before then".into());
    }
    for (position, validator) in genesis.validators.iter().enumerate() {
        let (name, address) = (&validator.name, &validator.address);
        if let Some(other) = genesis.validators[..position].iter().find(|v| v.address == *address) {
            warnings.push(format!("{name} and {} have the same address, {address}", other.name));
        }
    }
    warnings
}
