//! JSON-RPC requests, posted over loopback to a node that runs in this process.

use std::sync::Arc;

use anyhow::Result;
use fhs_genesis::{AccountKey, Home, NetworkSecret, ValidatorSecret};
use fhs_ledger::accounts::Accounts;
use fhs_node::{Config, Launch, Node};
use fhs_testkit::{Ports, Rpc, Value, Wallet, base64, json};
use tempfile::TempDir;
use tokio::runtime::Runtime;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::require;
use crate::chain::Chain;
use crate::engine::Target;
use crate::mutate::Sample;

/// A chain of one validator, which stops when this is dropped.
struct Served {
    rpc: Rpc,
    wallet: Wallet,
    running: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
    runtime: Runtime,
    _home: TempDir,
    _ports: Ports,
}

impl Served {
    fn start(chain: &Chain) -> Result<Self> {
        let (directory, ports) = (TempDir::with_prefix("fhs-fuzz-")?, Ports::reserve(3));
        let (home, mut config) = (Home::new(directory.path()), Config::default());
        [config.network.listen, config.rpc.listen, config.metrics.listen] =
            [0, 1, 2].map(|offset| ports.address(offset));
        config.rpc.max_wait_ms = 1.try_into()?;
        let (network, secret) = (NetworkSecret::generate(), ValidatorSecret::generate());
        let entry = secret.entry("node0", &ports.address(0).to_string(), network.network_key());
        let mut genesis = chain.genesis.clone();
        genesis.validators = vec![entry];
        home.create(&network, None)?;
        home.add_validator_key(&secret, None)?;

        let wallet = Wallet::new(AccountKey::from_seed(&Chain::FUNDED_SEED), genesis.hash());
        let (rpc, keys, runtime) = (Rpc::new(config.rpc.listen), home.keys(None)?, Runtime::new()?);
        let launch = Launch { home, genesis, config, keys, application: Arc::new(Accounts) };
        let (node, (stop, stopped)) = (runtime.block_on(Node::start(launch))?, oneshot::channel());
        // If the node fails, its port closes, and the next input is a finding.
        let run = node.run_until(async { drop(stopped.await) });
        let running = Some((stop, runtime.spawn(async { drop(run.await) })));
        Ok(Self { rpc, wallet, running, runtime, _home: directory, _ports: ports })
    }

    fn post(&self, input: &[u8]) -> Result<(u16, String), String> {
        self.rpc.post(&String::from_utf8_lossy(input)).map_err(|_| "no answer came".into())
    }
}

impl Drop for Served {
    fn drop(&mut self) {
        if let Some((stop, task)) = self.running.take() {
            drop(stop);
            drop(self.runtime.block_on(task));
        }
    }
}

pub(super) fn requests(chain: &Chain) -> Result<Target<'_>> {
    let served = Served::start(chain)?;
    let (put, address) = (served.wallet.put(b"key", b"value"), served.wallet.address());
    let (height, hash, bytes) = (served.rpc.commit(&put), put.hash(), base64(put.bytes()));
    let calls = [
        ("fhs_sendTransaction", json!([bytes, true, 1])),
        ("fhs_sendTransactions", json!({ "transactions": [bytes, "AA=="], "wait": false })),
        ("fhs_dryRun", json!([bytes])),
        ("fhs_getTransaction", json!({ "hash": hash, "wait": true, "timeout_ms": 1 })),
        ("fhs_getBlock", json!([height, "full"])),
        ("fhs_getBlocks", json!([1, height, null, null, 2])),
        ("fhs_getReceipts", json!([height, null, 1])),
        ("fhs_getAccount", json!([address, height])),
        ("fhs_getAccountHistory", json!([address, null, 1])),
        ("fhs_getRecords", json!([address, "aw==", null, 1])),
        ("fhs_getPrimaries", json!([null, 3])),
        ("fhs_getValidators", json!([0])),
        ("fhs_getGenesis", json!([null, 1])),
    ];
    let request =
        |(method, params)| json!({ "jsonrpc": "2.0", "id": 7, "method": method, "params": params });
    let mut requests = calls.map(request).to_vec();
    requests.push(json!(requests[4..7]));
    let samples = requests.iter().map(|request| Sample::text(&request.to_string())).collect();

    Ok(Target::new(samples, move |input| {
        let (status, body) = served.post(input)?;
        // Only notifications go unanswered. `Value` would refuse some ids that JSON allows.
        let is_json = serde_json::from_str::<serde::de::IgnoredAny>(&body).is_ok();
        require(is_json || status == 204, "the answer is not JSON")?;
        let answer = serde_json::from_str::<Value>(&body).unwrap_or_default();
        let answer = answer.get(0).unwrap_or(&answer);
        require(answer["error"]["code"] != -32603, "an internal error")?;
        Ok(answer.get("result").is_some())
    }))
}
