//! HTTP and JSON-RPC requests, sent over loopback to a node that runs in this process.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use fhs_genesis::{AccountKey, Home, NetworkSecret, ValidatorSecret};
use fhs_ledger::accounts::Accounts;
use fhs_node::{Config, Launch, Node};
use fhs_testkit::{PATIENCE, Ports, Rpc, Value, Wallet, base64, json};
use tempfile::TempDir;
use tokio::runtime::Runtime;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::chain::Chain;
use crate::target::{Target, Verdict, require, text};

const MOMENT: Duration = Duration::from_millis(2);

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
        let (network, secret) =
            (NetworkSecret::from_seed(&[1; 32]), ValidatorSecret::from_seed(&[2; 32]));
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

    fn post(&self, input: &[u8]) -> Verdict {
        let answer = self.rpc.post(&String::from_utf8_lossy(input));
        let (status, body) = answer.map_err(|cause| format!("no answer came: {cause}"))?;
        // Only notifications go unanswered. `Value` would refuse some ids that JSON allows.
        let is_json = serde_json::from_str::<serde::de::IgnoredAny>(&body).is_ok();
        require(is_json || status == 204, "the answer is not JSON")?;
        let answer = serde_json::from_str::<Value>(&body).unwrap_or_default();
        let answers = answer.as_array().map_or(std::slice::from_ref(&answer), Vec::as_slice);
        require(answers.iter().all(|one| one["error"]["code"] != -32603), "an internal error")?;
        Ok(answers.iter().any(|one| one.get("result").is_some()))
    }

    /// Sends `input` as all that a connection carries. The server must go on listening.
    fn send(&self, input: &[u8]) -> Verdict {
        let mut stream = TcpStream::connect(self.rpc.address()).map_err(text)?;
        let mut answer = Vec::new();
        // The server may hang up at any point. It does not answer a client that has already left,
        // so one is given a moment first.
        let _ = stream.write_all(input);
        stream.set_read_timeout(Some(MOMENT)).map_err(text)?;
        let _ = stream.peek(&mut [0]);
        let _ = stream.shutdown(Shutdown::Write);
        stream.set_read_timeout(Some(PATIENCE)).map_err(text)?;
        let failure = stream.read_to_end(&mut answer).err().map(|cause| cause.kind());
        require(failure != Some(io::ErrorKind::WouldBlock), "a closed connection is kept")?;
        require(answer.get(9..12) != Some(b"500"), "an internal error")?;
        Ok(true)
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

pub(crate) fn target(chain: &Chain) -> Result<Target<'_>> {
    let served = Rc::new(Served::start(chain)?);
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
    // Every other method starts with no parameters, beside a call that succeeds.
    let document = served.rpc.call("rpc.discover", json!([]));
    for method in document["methods"].as_array().context("the node lists no methods")? {
        let name = method["name"].as_str().context("a method has no name")?;
        requests
            .push(json!([request(("fhs_getValidators", json!([]))), request((name, json!([])))]));
    }

    let raw = served.clone();
    Ok(Target::default()
        .with(b'j', requests.iter().map(Value::to_string), move |input| served.post(input))
        .with(b'h', connections(&requests[4].to_string()), move |input| raw.send(input)))
}

/// A page, a preflight, a call in chunks, and the same call over WebSocket.
fn connections(call: &str) -> [Vec<u8>; 4] {
    let (size, headers) = (call.len(), "Host: localhost\r\nOrigin: http://localhost\r\n");
    let upgrade = format!(
        "GET / HTTP/1.1\r\n{headers}Connection: Upgrade\r\nUpgrade: websocket\r\n\
         Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
    );
    // One text frame, under a mask of zeros.
    let frame = [0x81, 0x80 | size as u8, 0, 0, 0, 0];
    [
        format!("GET /app.js HTTP/1.1\r\n{headers}Authorization: Bearer a\r\n\r\n").into(),
        format!("OPTIONS / HTTP/1.1\r\n{headers}Access-Control-Request-Method: POST\r\n\r\n")
            .into(),
        format!(
            "POST / HTTP/1.1\r\n{headers}Content-Type: application/json\r\n\
             Transfer-Encoding: chunked\r\n\r\n{size:x}\r\n{call}\r\n0\r\n\r\n"
        )
        .into(),
        [upgrade.as_bytes(), &frame, call.as_bytes()].concat(),
    ]
}
