//! The `accounts` application on the command line.

mod funding;
mod transfers;

use std::sync::Arc;

use fhs_consensus::Transaction;
use fhs_genesis::{AccountKey, Genesis, KeyFile};
use fhs_ledger::Application;
use fhs_ledger::accounts::{Accounts, Call, Unsigned};
use futures::FutureExt;
use futures::future::LocalBoxFuture;

use self::transfers::Transfers;
use crate::output::shell_word;
use crate::plugin::{Devnet, Load, Plugin, Workloads};

pub(crate) struct AccountsPlugin;

impl Plugin for AccountsPlugin {
    fn name(&self) -> &str {
        Accounts.name()
    }

    fn application(&self, _: &Genesis) -> anyhow::Result<Arc<dyn Application>> {
        Ok(Arc::new(Accounts))
    }

    fn devnet_advice(&self, devnet: &Devnet<'_>) -> String {
        let Ok(recipient) = KeyFile::read(devnet.account_file("dev1.key")) else {
            return devnet.suggest("query status");
        };
        let key = shell_word(&devnet.account_file("dev0.key"));
        devnet.suggest(&format!("tx transfer --key {key} --to {} --amount 100", recipient.public()))
    }

    /// A transfer of 1 from dev0 to dev1.
    fn demo<'a>(
        &'a self,
        devnet: &'a Devnet<'_>,
    ) -> LocalBoxFuture<'a, anyhow::Result<Transaction>> {
        async {
            let key = AccountKey::read(devnet.account_file("dev0.key"), None)?;
            let to = AccountKey::read(devnet.account_file("dev1.key"), None)?.address();
            let nonce = devnet.client.account(key.address(), None).await?.nonce;
            let call = Call::Transfer { to, amount: 1 };
            Ok(Unsigned { nonce, expiry_us: None, call }.sign(&devnet.genesis.hash(), &key)?)
        }
        .boxed_local()
    }

    fn workloads<'a>(
        &'a self,
        load: &'a Load<'_>,
    ) -> LocalBoxFuture<'a, anyhow::Result<Workloads>> {
        async {
            let funder = load.passphrase.account_key(&load.funded_key("dev0.key")?)?;
            let senders = funding::prepare(load, &funder).await?;
            Ok(Transfers::signed_ahead(senders, load.clients.len(), load.transactions, load.out))
        }
        .boxed_local()
    }
}
