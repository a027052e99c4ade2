//! The `evm` application on the command line.

mod explain;
mod flags;
mod keys;
mod load;
mod proposal;
mod rules;

use std::sync::Arc;

use clap::{Arg, ArgMatches};
use fhs_consensus::Transaction;
use fhs_evm::primitives::U256;
use fhs_evm::{Call, Evm, GenesisAccount, Settings};
use fhs_genesis::Genesis;
use fhs_ledger::Application;
use fhs_rpc::extension::Methods;
use futures::FutureExt;
use futures::future::LocalBoxFuture;

pub(crate) use self::explain::{explain_output, explain_state};
pub(crate) use self::rules::Command;
use crate::output::{fields, shell_word};
use crate::plugin::{Devnet, Load, Plugin, Workloads};

const DEVNET_ACCOUNTS: usize = 10;
const DEVNET_ETHER: u128 = 1_000_000;
const WEI_PER_ETHER: u128 = 10u128.pow(18);

pub(crate) struct EvmPlugin;

impl Plugin for EvmPlugin {
    fn name(&self) -> &str {
        Evm::NAME
    }

    fn application(&self, genesis: &Genesis) -> anyhow::Result<Arc<dyn Application>> {
        Ok(Arc::new(Evm::new(genesis)?))
    }

    fn methods(&self, genesis: &Genesis) -> anyhow::Result<Methods> {
        Ok(fhs_evm::rpc::methods(genesis)?)
    }

    fn genesis_flags(&self) -> Vec<Arg> {
        flags::all()
    }

    fn configure(&self, genesis: &mut Genesis, matches: &ArgMatches) -> anyhow::Result<()> {
        flags::apply(genesis, matches)
    }

    fn summary(&self, genesis: &Genesis) -> Vec<(&'static str, String)> {
        let Ok(settings) = Settings::of(genesis) else { return Vec::new() };
        let accounts = settings.alloc.0.values();
        let contracts = accounts.clone().filter(|it| !it.code.is_empty()).count();
        let wei = accounts.clone().fold(U256::ZERO, |sum, it| sum.saturating_add(it.balance));
        let who = |list: &Option<Vec<_>>| {
            list.as_ref().map_or("anyone".into(), |list| format!("{} listed", list.len()))
        };
        let (price, limit) = (settings.gas_price, settings.block_gas_limit);
        vec![
            ("evm chain id", settings.chain_id.to_string()),
            ("hard fork", settings.hardfork.to_string()),
            ("gas", format!("{price} wei each, {limit} a block")),
            ("accounts", format!("{}, holding {wei} wei; {contracts} with code", accounts.len())),
            ("senders", who(&settings.senders)),
            ("deployers", who(&settings.deployers)),
        ]
    }

    fn fund_devnet(&self, genesis: &mut Genesis) -> anyhow::Result<Vec<(String, String)>> {
        // Any beyond the devnet's own came from --accounts, and the check below refuses those.
        if genesis.accounts.len() <= DEVNET_ACCOUNTS {
            genesis.accounts.clear();
        }
        let (mut settings, wallets) = (Settings::of(genesis)?, keys::generate(DEVNET_ACCOUNTS));
        let funded = GenesisAccount::funded(U256::from(DEVNET_ETHER * WEI_PER_ETHER));
        settings.alloc.0.extend(wallets.iter().map(|wallet| (wallet.address(), funded.clone())));
        genesis.settings = settings.to_json();
        Ok(vec![(keys::DEVNET_FILE.into(), keys::to_text(&wallets))])
    }

    fn devnet_advice(&self, devnet: &Devnet<'_>) -> String {
        let (file, url) = (devnet.account_file(keys::DEVNET_FILE), devnet.client.url());
        let (Ok(settings), Ok(wallets)) = (Settings::of(devnet.genesis), keys::read(&file)) else {
            return devnet.suggest("evm rules");
        };
        let summary = fields(&[
            ("RPC URL", &url),
            ("WebSocket URL", &url.replacen("http", "ws", 1)),
            ("chain id", &settings.chain_id),
            ("currency symbol", &"ETH"),
            ("hard fork", &settings.hardfork),
            ("account", &wallets[0].address()),
            ("private key", &wallets[0].private_key()),
        ]);
        let (count, file) = (wallets.len(), shell_word(&file));
        format!(
            "For a wallet:\n{summary}\n{file} has {count} accounts with {DEVNET_ETHER} ETH each."
        )
    }

    /// A transfer of 1 wei from the first account to the last.
    fn demo<'a>(
        &'a self,
        devnet: &'a Devnet<'_>,
    ) -> LocalBoxFuture<'a, anyhow::Result<Transaction>> {
        async {
            let wallets = keys::read(&devnet.account_file(keys::DEVNET_FILE))?;
            let (call, to) = (load::next_call(&devnet.client, &wallets[0]).await?, wallets.last());
            let to = to.map(|wallet| wallet.address());
            Ok(wallets[0].sign(Call { to, value: U256::from(1), gas: 21_000, ..call }))
        }
        .boxed_local()
    }

    fn workloads<'a>(
        &'a self,
        load: &'a Load<'_>,
    ) -> LocalBoxFuture<'a, anyhow::Result<Workloads>> {
        load::prepare(load).boxed_local()
    }
}
