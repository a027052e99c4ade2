//! Clients that transfer and read through random nodes, and write down all that they are told.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, Scope};
use std::time::Duration;

use fhs_consensus::Transaction;
use fhs_evm::Evm;
use fhs_genesis::Address;
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use super::{AccountRead, BlockRead, History, SeenCommit};
use crate::{CallError, Cluster, Node, base64};

/// Each has one transfer in flight, from the dev account of its own number.
const CLIENTS: u32 = 4;
const CALL_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// The clients of one run.
pub struct Clients<'a> {
    cluster: &'a Cluster,
    seed: u64,
    mean_pause: Duration,
    is_stopping: AtomicBool,
    history: Mutex<History>,
}

struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl<'a> Clients<'a> {
    /// Clients that together send up to `rate` transfers a second.
    pub fn new(cluster: &'a Cluster, seed: u64, rate: u32) -> Self {
        let mean_pause = Duration::from_secs(CLIENTS.into()) / rate;
        Self { cluster, seed, mean_pause, is_stopping: false.into(), history: Mutex::default() }
    }

    /// Runs the clients until the returned guard is dropped.
    pub fn start<'scope>(&'scope self, scope: &'scope Scope<'scope, '_>) -> impl Drop + 'scope {
        for client in 0..CLIENTS as usize {
            scope.spawn(move || self.work(client));
        }
        StopOnDrop(&self.is_stopping)
    }

    /// How many commits they have seen so far.
    pub fn commits(&self) -> usize {
        self.history.lock().commits.len()
    }

    /// All that they saw.
    pub fn into_history(self) -> History {
        self.history.into_inner()
    }

    fn work(&self, client: usize) {
        let mut random = StdRng::seed_from_u64(self.seed ^ ((client as u64 + 1) << 56));
        let mut in_flight = None;
        while !self.is_stopping.load(Ordering::Relaxed) {
            let transfer = in_flight.get_or_insert_with(|| {
                let is_new_account = random.random_ratio(1, 4);
                let to = if is_new_account {
                    Address(random.random())
                } else if self.cluster.genesis().application == Evm::NAME && random.random() {
                    fhs_evm::padded(crate::evm::NOTEBOOK)
                } else {
                    self.sender(&mut random)
                };
                self.cluster.wallet(client).transfer(to, random.random_range(0..1_000_000))
            });
            if self.submit(self.any_node(&mut random), transfer) {
                in_flight = None;
                self.read(self.any_node(&mut random), self.sender(&mut random));
                thread::sleep(self.mean_pause.mul_f64(random.random_range(0.0..2.0)));
            } else {
                thread::sleep(RETRY_PAUSE);
            }
        }
    }

    fn sender(&self, random: &mut StdRng) -> Address {
        self.cluster.wallet(random.random_range(0..CLIENTS as usize)).address()
    }

    fn any_node(&self, random: &mut StdRng) -> &'a Node {
        self.cluster.node(random.random_range(0..self.cluster.nodes().len()))
    }

    /// Whether `node` says that `transfer` is committed.
    fn submit(&self, node: &Node, transfer: &Transaction) -> bool {
        let (hash, name) = (transfer.hash(), node.name().to_owned());
        match call(node, "fhs_sendTransaction", json!([base64(transfer.bytes()), true])) {
            Ok(status) if status["status"] == "committed" => {
                let height = status["height"].as_u64().unwrap_or_default();
                self.history.lock().commits.push(SeenCommit { node: name, hash, height });
                return true;
            }
            Err(error) if !error.is_retryable() => {
                self.history.lock().failures.push(format!("{name}: the valid {hash} was {error}"));
            }
            _ => {}
        }
        false
    }

    fn read(&self, node: &Node, address: Address) {
        let block = call(node, "fhs_getBlock", json!(["latest"])).ok().and_then(|block| {
            let (height, hash) = (block["height"].as_u64()?, block["hash"].as_str()?.parse().ok()?);
            Some(BlockRead { node: node.name().into(), height, hash })
        });
        let account = call(node, "fhs_getAccount", json!([address])).ok().and_then(|account| {
            let balance = account["balance"].as_str()?.parse().ok()?;
            let nonce = account["nonce"].as_u64()?;
            Some(AccountRead { node: node.name().into(), address, balance, nonce })
        });
        let mut history = self.history.lock();
        history.block_reads.extend(block);
        history.account_reads.extend(account);
    }
}

fn call(node: &Node, method: &str, parameters: Value) -> Result<Value, CallError> {
    node.rpc().with_timeout(CALL_TIMEOUT).try_call(method, parameters)
}
