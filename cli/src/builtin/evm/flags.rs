//! The flags of `genesis new` and `devnet` that make an `evm` chain's settings.

use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::{Arg, ArgMatches, Args, FromArgMatches};
use fhs_evm::primitives::{Address, U256};
use fhs_evm::{GenesisAccount, Hardfork, Settings, parse_address, parse_number};
use fhs_genesis::{Genesis, text};

use crate::exit::Exit;

/// What wallets know as a chain on this machine.
const DEVNET_CHAIN_ID: u64 = 1337;

const MAX_FILE_BYTES: u64 = 256 << 20;

#[derive(Args)]
#[command(next_help_heading = "With --app evm")]
struct Flags {
    /// Take the chain id, hard fork, gas and alloc from a genesis file of Besu or geth
    #[arg(long, value_name = "FILE")]
    evm_genesis: Option<PathBuf>,
    /// The number that transactions are signed for [default for a devnet: 1337]
    #[arg(long, value_name = "NUMBER")]
    evm_chain_id: Option<u64>,
    /// shanghai, cancun, prague or osaka [default: osaka]
    #[arg(long, value_name = "NAME")]
    evm_hardfork: Option<Hardfork>,
    /// An account and its balance
    #[arg(long, value_name = "ADDRESS=WEI", value_parser = funding)]
    evm_account: Vec<(Address, U256)>,
    /// The base fee [default: 0, which makes gas free]
    #[arg(long, value_name = "WEI")]
    evm_gas_price: Option<u64>,
    /// The gas that a block has [default: 30000000]
    #[arg(long, value_name = "GAS")]
    evm_block_gas_limit: Option<u64>,
    /// Let only these accounts send
    #[arg(long, value_name = "ADDRESS,...", value_delimiter = ',', value_parser = parse_address)]
    evm_senders: Vec<Address>,
    /// Let only these accounts create contracts
    #[arg(long, value_name = "ADDRESS,...", value_delimiter = ',', value_parser = parse_address)]
    evm_deployers: Vec<Address>,
    /// Take legacy transactions that name no chain
    #[arg(long)]
    evm_allow_unprotected: bool,
}

fn funding(text: &str) -> Result<(Address, U256), String> {
    let (address, balance) = text.split_once('=').ok_or("expected ADDRESS=WEI")?;
    Ok((parse_address(address)?, parse_number(balance)?))
}

pub(super) fn all() -> Vec<Arg> {
    Flags::augment_args(clap::Command::new("evm")).get_arguments().cloned().collect()
}

/// A flag wins over `--evm-genesis`, and that over what the settings had.
pub(super) fn apply(genesis: &mut Genesis, matches: &ArgMatches) -> anyhow::Result<()> {
    let flags = Flags::from_arg_matches(matches)?;
    let imported = flags.evm_genesis.as_deref().map(import).transpose()?;
    let mut settings = if genesis.settings.is_null() {
        let implied = (genesis.chain_id == "devnet").then_some(DEVNET_CHAIN_ID);
        let chain_id = (flags.evm_chain_id.or(imported.as_ref().map(|it| it.chain_id)))
            .or(genesis.chain_id.parse().ok())
            .or(implied);
        let missing = || Exit::Usage.error("--app evm needs --evm-chain-id or --evm-genesis");
        Settings::new(chain_id.ok_or_else(missing)?)
    } else {
        Settings::of(genesis)?
    };
    let before = Some(settings.clone()).filter(|_| !genesis.settings.is_null());
    if let Some(file) = imported {
        (settings.chain_id, settings.hardfork) = (file.chain_id, file.hardfork);
        (settings.gas_price, settings.block_gas_limit) = (file.gas_price, file.block_gas_limit);
        settings.alloc.0.extend(file.alloc.0);
    }
    settings.chain_id = flags.evm_chain_id.unwrap_or(settings.chain_id);
    settings.hardfork = flags.evm_hardfork.unwrap_or(settings.hardfork);
    settings.gas_price = flags.evm_gas_price.unwrap_or(settings.gas_price);
    settings.block_gas_limit = flags.evm_block_gas_limit.unwrap_or(settings.block_gas_limit);
    settings.allow_unprotected |= flags.evm_allow_unprotected;
    for (address, balance) in flags.evm_account {
        settings.alloc.0.entry(address).or_insert_with(GenesisAccount::default).balance = balance;
    }
    let lists = [
        (&mut settings.senders, flags.evm_senders),
        (&mut settings.deployers, flags.evm_deployers),
    ];
    for (list, mut members) in lists.into_iter().filter(|(_, members)| !members.is_empty()) {
        members.sort_unstable();
        members.dedup();
        *list = Some(members);
    }
    if before.as_ref() != Some(&settings) {
        genesis.settings = settings.to_json();
    }
    Ok(())
}

fn import(path: &Path) -> anyhow::Result<Settings> {
    let json = text::read(path, MAX_FILE_BYTES)?;
    let (settings, notes) = Settings::import(&json).with_context(|| path.display().to_string())?;
    notes.iter().for_each(|note| eprintln!("warning: {}: {note}", path.display()));
    Ok(settings)
}
