//! What the registry brings besides its rules: JSON-RPC methods, a genesis flag, and a load.

use std::sync::Arc;

use anyhow::ensure;
use bytes::Bytes;
use clap::{Arg, ArgMatches};
use fhs_cli::plugin::{Load, Plugin, Workload, Workloads};
use fhs_consensus::{Hash, Height};
use fhs_genesis::Genesis;
use fhs_ledger::Application;
use fhs_rpc::RpcError;
use fhs_rpc::extension::{Committed, Methods};
use futures::future::{self, FutureExt, LocalBoxFuture};

use crate::application::Registry;

pub(crate) struct RegistryPlugin;

impl Plugin for RegistryPlugin {
    fn name(&self) -> &str {
        Registry.name()
    }

    fn application(&self, genesis: &Genesis) -> anyhow::Result<Arc<dyn Application>> {
        let reserved = &genesis.settings["reserved"];
        ensure!(reserved.is_null() || reserved.is_string(), "`reserved` must be a name");
        Ok(Arc::new(Registry))
    }

    fn methods(&self, _: &Genesis) -> anyhow::Result<Methods> {
        let mut methods = Methods::new();
        methods.add("registry_lookUp", |params, chain| async move {
            let name: String = params.one()?;
            chain.read_briefly(move |committed| Ok(look_up(committed, &name)?)).await
        });
        let names = ["registry_subscribe", "registry_subscription", "registry_unsubscribe"];
        methods.add_subscription(names, |params, chain| {
            let from: Option<u64> = params.sequence().optional_next()?;
            Ok(chain.follow(from.map(Height), claims))
        });
        Ok(methods)
    }

    fn genesis_flags(&self) -> Vec<Arg> {
        let flag = Arg::new("registry-reserved").long("registry-reserved").value_name("NAME");
        vec![flag.help("A name that nobody can claim")]
    }

    fn configure(&self, genesis: &mut Genesis, flags: &ArgMatches) -> anyhow::Result<()> {
        if let Some(name) = flags.get_one::<String>("registry-reserved") {
            ensure!(
                genesis.settings.is_null() || genesis.settings.is_object(),
                "the settings must be a JSON object"
            );
            genesis.settings["reserved"] = name.as_str().into();
        }
        Ok(())
    }

    fn workloads<'a>(&'a self, load: &'a Load) -> LocalBoxFuture<'a, anyhow::Result<Workloads>> {
        let workloads = load.clients.iter().map(|_| Box::new(RandomClaims) as Box<dyn Workload>);
        future::ok(workloads.collect()).boxed_local()
    }
}

/// The value that `name` has now.
fn look_up(committed: Committed, name: &str) -> Result<Option<String>, RpcError> {
    committed.state(committed.height(), |state| state.get(name.as_bytes()).map(|it| text(&it)))
}

/// The claims that succeeded in the block at `height`.
fn claims(committed: Committed, height: Height) -> Result<Vec<String>, RpcError> {
    let Some((block, receipts)) = committed.block(height)?.zip(committed.receipts(height)?) else {
        return Ok(Vec::new());
    };
    // A block's system transactions come first, and are not the application's.
    let outcomes = block.body().all().zip(receipts).skip(block.body().system.len());
    let won = outcomes.filter(|(_, receipt)| receipt.is_success());
    Ok(won.map(|(claim, _)| text(claim.bytes())).collect())
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}

struct RandomClaims;

impl Workload for RandomClaims {
    fn next(&mut self) -> (Hash, Bytes) {
        let claim = Bytes::from(format!("{:032x}=bench", rand::random::<u128>()));
        (Hash::of(&claim), claim)
    }
}
