//! ERC-20 transfers on the `evm` application, and the same load on anvil.

use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fhs_evm::primitives::{Bytes, U64};
use fhs_evm::{Call, Wallet, token};
use fhs_testkit::{PATIENCE, Ports, Reaper, Rpc, Value, json, wait_until, wait_within};
use secp256k1::{Message, SECP256K1, SecretKey};

use super::load::with_memory;
use super::{Arguments, SATURATION};
use crate::process::bench_with;

const ACCOUNTS: usize = 10_000;
const MANY: [&str; 2] = ["--accounts", "10000"];

/// The share of the recovery limit that anvil is offered. Each lane waits for its answers, so it is
/// never sent more than it takes.
const ANVIL_OFFERED: f64 = 0.7;

/// `make bench` installs it, and runs in the repository.
const ANVIL: &str = "node_modules/.bin/anvil";
const ANVIL_CHAIN_ID: u64 = 31_337;
const BATCH_CALLS: usize = 100;
const LANES: usize = 4;

/// What libsecp256k1 takes to recover one sender, at best.
fn recovery_us() -> Result<f64> {
    let (key, message) = (SecretKey::from_byte_array([7; 32])?, Message::from_digest([9; 32]));
    let signature = SECP256K1.sign_ecdsa_recoverable(message, &key);
    let time = |_| {
        let started = Instant::now();
        (0..200)
            .for_each(|_| _ = std::hint::black_box(SECP256K1.recover_ecdsa(message, &signature)));
        started.elapsed().as_secs_f64() * 1e6 / 200.0
    };
    Ok((0..20).map(time).fold(f64::MAX, f64::min))
}

/// How many senders a second four validators could recover, if they did nothing else.
fn limit_tps(recovery_us: f64) -> Result<f64> {
    Ok(thread::available_parallelism()?.get() as f64 * 1e6 / (4.0 * recovery_us))
}

pub(super) fn peak(arguments: &Arguments) -> Result<Value> {
    let recovery_us = recovery_us()?;
    let (limit, rate) = (limit_tps(recovery_us)?, arguments.rate("evm", SATURATION)?);
    let cluster = arguments.chain("evm")?.start();
    let run = || bench_with(&cluster, rate, arguments.seconds, &MANY);
    let peak = with_memory(&cluster, arguments.median("tps", run)?)?;
    Ok(json!({ "recovery_us": recovery_us, "recovery_limit_tps": limit, "peak": peak }))
}

pub(super) fn latency(arguments: &Arguments) -> Result<Value> {
    let mut report = json!({});
    for app in ["evm", "accounts"] {
        let cluster = arguments.chain(app)?.start();
        report[app] =
            arguments.median("p50_ms", || bench_with(&cluster, 500, arguments.seconds, &MANY))?;
    }
    Ok(report)
}

pub(super) fn anvil(arguments: &Arguments) -> Result<Value> {
    let rate = ANVIL_OFFERED * limit_tps(recovery_us()?)?;
    arguments.median("tps", || load_anvil(rate, arguments.seconds))
}

/// One node that mines each second, with free gas and no limit on a block's.
fn load_anvil(rate: f64, seconds: u64) -> Result<Value> {
    let (ports, reaper) = (Ports::reserve(1), Reaper::start());
    let flags = "--host 127.0.0.1 --quiet --block-time 1 --base-fee 0 --gas-price 0 \
        --disable-min-priority-fee --disable-block-gas-limit";
    let mut command = Command::new(ANVIL);
    command.args(flags.split_whitespace()).args(["--port", &ports.base().to_string()]);
    let _anvil = reaper.spawn(command.stdout(Stdio::null())).context(ANVIL)?;
    let rpc = Rpc::new(ports.address(0));
    wait_until("anvil to listen", || rpc.try_call("eth_chainId", json!([])).is_ok());

    let batches = transfers(rpc, (rate * seconds as f64) as usize)?;
    let (first, started) = (latest(rpc)? + 1, Instant::now());
    let gap = Duration::from_secs_f64((LANES * BATCH_CALLS) as f64 / rate);
    let end = started + Duration::from_secs(seconds);
    let send = |batches: &Vec<String>| {
        let mut sent = 0;
        for (turn, batch) in (0..).zip(batches).take_while(|_| Instant::now() < end) {
            thread::sleep((started + gap * turn).saturating_duration_since(Instant::now()));
            sent += rpc.post(batch)?.1.matches("\"result\"").count() as u64;
        }
        anyhow::Ok(sent)
    };
    let accepted: u64 = thread::scope(|scope| {
        let lanes = Vec::from_iter(batches.iter().map(|lane| scope.spawn(|| send(lane))));
        lanes.into_iter().map(|lane| lane.join().expect("a lane panicked")).sum::<Result<_>>()
    })?;
    let (mut next, mut committed) = (first, 0);
    wait_within(PATIENCE, || {
        let count = rpc.call("eth_getBlockTransactionCountByNumber", json!([U64::from(next)]));
        committed += serde_json::from_value::<U64>(count).ok()?.to::<u64>();
        next += 1;
        (committed >= accepted).then_some(())
    });
    let seconds = started.elapsed().as_secs_f64();
    Ok(
        json!({ "tps": committed as f64 / seconds, "accepted": accepted, "committed": committed, "seconds": seconds }),
    )
}

fn latest(rpc: Rpc) -> Result<u64> {
    Ok(serde_json::from_value::<U64>(rpc.call("eth_blockNumber", json!([])))?.to())
}

/// Funds the accounts as `fhs bench` does, and gives each lane's requests.
fn transfers(rpc: Rpc, count: usize) -> Result<Vec<Vec<String>>> {
    let keys = std::iter::repeat_with(|| Wallet::new(rand::random::<[u8; 32]>().into()));
    let mut wallets = Vec::from_iter(keys.flatten().take(ACCOUNTS + 1));
    let funder = wallets.remove(0);
    let addresses = Vec::from_iter(wallets.iter().map(Wallet::address));
    let raw = |wallet: &Wallet, call| json!([Bytes(wallet.sign(call).bytes().clone())]);
    let base = Call { chain_id: ANVIL_CHAIN_ID, gas: 16_000_000, ..Call::default() };
    let to = Some(funder.address().create(0));
    let creation = Call { input: token::creation_code(), ..base.clone() };
    let spreads = (1..).zip(addresses.chunks(200));
    let spreads = spreads.map(|(nonce, it)| Call {
        nonce,
        to,
        input: token::spread(it, 1 << 40),
        ..base.clone()
    });
    let send = |call| rpc.call("eth_sendRawTransaction", raw(&funder, call));
    let hashes = Vec::from_iter([creation].into_iter().chain(spreads).map(send));
    for hash in hashes {
        let receipt = || rpc.call("eth_getTransactionReceipt", json!([hash]));
        wait_until("the funding", || !receipt().is_null());
        ensure!(receipt()["status"] == "0x1", "anvil could not fund the accounts");
    }

    let mut nonces = vec![0; ACCOUNTS];
    let mut request = |lane: usize, id: usize| {
        let sender = rand::random_range(0..ACCOUNTS / LANES) * LANES + lane;
        let input = token::transfer(addresses[rand::random_range(0..ACCOUNTS)], 1);
        let call =
            Call { nonce: nonces[sender], to, input, gas: token::TRANSFER_GAS, ..base.clone() };
        nonces[sender] += 1;
        let params = raw(&wallets[sender], call);
        json!({ "jsonrpc": "2.0", "id": id, "method": "eth_sendRawTransaction", "params": params })
    };
    let mut batch =
        |lane| Value::from_iter((0..BATCH_CALLS).map(|id| request(lane, id))).to_string();
    Ok((0..LANES)
        .map(|lane| (0..count / LANES / BATCH_CALLS).map(|_| batch(lane)).collect())
        .collect())
}
