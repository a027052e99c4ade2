//! The load of `bench`: ERC-20 transfers between random accounts, by `eth_sendRawTransaction`.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use bytes::Bytes;
use fhs_consensus::{Hash, Transaction};
use fhs_evm::primitives::{self, Address, U64, U256};
use fhs_evm::rpc::{ALREADY_KNOWN, LIMIT_EXCEEDED, NONCE_TOO_LOW, UNAVAILABLE};
use fhs_evm::{Call, Wallet, token};
use fhs_rpc::{Client, ClientError};
use futures::FutureExt;
use futures::future::LocalBoxFuture;
use rayon::prelude::*;
use serde::de::IgnoredAny;
use serde_json::Value;

use super::{keys, rules};
use crate::plugin::{Delivery, Load, Workload, Workloads};

/// Half of what a node takes by default.
const BATCH_CALLS: usize = 500;
const MOST_SIGNED_AHEAD: u64 = 1_000_000;
const MOST_SPREAD_GAS: u64 = 15_000_000;
const TOKENS_EACH: u64 = 1 << 40;
const CATCH_UP: Duration = Duration::from_secs(60);

/// The accounts that send to each other. Their keys follow from the funder's.
struct Senders {
    wallets: Vec<Wallet>,
    /// All of a transfer but its nonce and its data.
    call: Call,
}

/// Deploys a new token, spreads it over the accounts, and signs their transfers.
pub(super) async fn prepare(load: &Load<'_>) -> anyhow::Result<Workloads> {
    let funder = keys::read(&load.funded_key(keys::DEVNET_FILE)?)?.remove(0);
    let derive = |index| {
        Wallet::new(Hash::tagged("fhs/v1/bench", &(funder.private_key().0, index)).0.into())
    };
    let wallets: Vec<_> = (0..load.accounts).into_par_iter().filter_map(derive).collect();
    let addresses = Vec::from_iter(wallets.iter().map(Wallet::address));
    let call = fund(load, &funder, &addresses).await.context("cannot fund the accounts")?;

    let mut nonces = Vec::new();
    for batch in addresses.chunks(BATCH_CALLS) {
        let params = Vec::from_iter(batch.iter().map(|address| (address, "pending")));
        for nonce in load.clients[0].call_each::<U64>("eth_getTransactionCount", &params).await? {
            nonces.push(nonce?.to());
        }
    }
    let (senders, lanes) = (Arc::new(Senders { wallets, call }), load.clients.len());
    let each = load.transactions.min(MOST_SIGNED_AHEAD).div_ceil(lanes as u64);
    let progress = load.out.progress("Signing", each * lanes as u64);
    let workload = |lane| {
        let own = nonces.iter().copied().enumerate().skip(lane).step_by(lanes).collect();
        let mut transfers = Transfers { senders: senders.clone(), own, signed: VecDeque::new() };
        let turns = Vec::from_iter((0..each).map(|_| transfers.next_turn()));
        let turns = turns.into_par_iter().inspect(|_| progress.inc(1));
        transfers.signed = turns.map(|turn| senders.sign(turn)).collect();
        Box::new(transfers) as Box<dyn Workload>
    };
    Ok((0..lanes).map(workload).collect())
}

/// Gives the form of a transfer of the new token.
async fn fund(load: &Load<'_>, funder: &Wallet, addresses: &[Address]) -> anyhow::Result<Call> {
    let client = &load.clients[0];
    let base = next_call(client, funder).await?;
    let creation = Call { input: token::creation_code(), gas: token::CREATION_GAS, ..base.clone() };
    let mut height = commit(client, funder.sign(creation)).await?;

    let to = Some(funder.address().create(base.nonce));
    // Senders are drawn at random, so some send well over their share.
    let transfers = 2 * load.transactions / addresses.len() as u64 + 50;
    let wei_each =
        U256::from(base.gas_price * u128::from(token::TRANSFER_GAS)) * U256::from(transfers);
    let gas = rules::fetch(client).await?.gas.block_limit.min(MOST_SPREAD_GAS);
    let progress = load.out.progress("Funding", addresses.len() as u64);
    for (nonce, batch) in
        (base.nonce + 1..).zip(addresses.chunks((gas / token::SPREAD_GAS - 1) as usize))
    {
        let (input, value) =
            (token::spread(batch, TOKENS_EACH), wei_each * U256::from(batch.len()));
        height = commit(client, funder.sign(Call { nonce, to, value, input, gas, ..base.clone() }))
            .await?;
        progress.inc(batch.len() as u64);
    }
    let deadline = Instant::now() + CATCH_UP;
    for client in load.clients {
        while client.status().await?.height < height {
            ensure!(Instant::now() < deadline, "{} stays behind the others", client.url());
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    }
    Ok(Call { to, gas: token::TRANSFER_GAS, ..base })
}

/// A call with the chain's id and price, and the wallet's next nonce.
pub(super) async fn next_call(client: &Client, wallet: &Wallet) -> anyhow::Result<Call> {
    let none = [(); 0];
    let chain_id: U64 = client.call("eth_chainId", &none).await?;
    let price: U64 = client.call("eth_gasPrice", &none).await?;
    let nonce: U64 = client.call("eth_getTransactionCount", &(wallet.address(), "pending")).await?;
    Ok(Call {
        chain_id: chain_id.to(),
        nonce: nonce.to(),
        gas_price: price.to(),
        ..Call::default()
    })
}

/// Gives the height at which it succeeded.
async fn commit(client: &Client, transaction: Transaction) -> anyhow::Result<u64> {
    let params = [primitives::Bytes::from(transaction.bytes().clone())];
    let mut receipt: Value = client.call("eth_sendRawTransactionSync", &params).await?;
    ensure!(receipt["status"] == "0x1", "the transaction {} failed", receipt["transactionHash"]);
    Ok(serde_json::from_value::<U64>(receipt["blockNumber"].take())?.to())
}

impl Senders {
    fn sign(&self, (sender, nonce): (usize, u64)) -> Transaction {
        let to = self.wallets[rand::random_range(0..self.wallets.len())].address();
        self.wallets[sender].sign(Call {
            nonce,
            input: token::transfer(to, 1),
            ..self.call.clone()
        })
    }
}

/// Each sender keeps to one node, so that this node sees all its nonces.
struct Transfers {
    senders: Arc<Senders>,
    /// This node's senders, with their next nonces.
    own: Vec<(usize, u64)>,
    signed: VecDeque<Transaction>,
}

impl Transfers {
    fn next_turn(&mut self) -> (usize, u64) {
        let chosen = rand::random_range(0..self.own.len());
        let turn = self.own[chosen];
        self.own[chosen].1 += 1;
        turn
    }
}

impl Workload for Transfers {
    fn next(&mut self) -> (Hash, Bytes) {
        let transaction = self.signed.pop_front().unwrap_or_else(|| {
            let turn = self.next_turn();
            self.senders.sign(turn)
        });
        (transaction.hash(), transaction.bytes().clone())
    }

    fn send<'a>(
        &self,
        client: &'a Client,
        transactions: Vec<Bytes>,
    ) -> LocalBoxFuture<'a, Result<Vec<Delivery>, ClientError>> {
        async move {
            let params = Vec::from_iter(transactions.into_iter().map(|it| [primitives::Bytes(it)]));
            let mut deliveries = Vec::with_capacity(params.len());
            for batch in params.chunks(BATCH_CALLS) {
                let answers = client.call_each("eth_sendRawTransaction", batch).await?;
                deliveries.extend(answers.into_iter().map(delivery));
            }
            Ok(deliveries)
        }
        .boxed_local()
    }
}

/// Only a repeat can be known already, or find its nonce used.
fn delivery(answer: Result<IgnoredAny, ClientError>) -> Delivery {
    let is_repeat = |message: &str| message == ALREADY_KNOWN || message.starts_with(NONCE_TOO_LOW);
    match answer {
        Ok(_) => Delivery::Accepted,
        Err(ClientError::Refused(error)) if is_repeat(&error.message) => Delivery::Accepted,
        Err(ClientError::Refused(error)) if [LIMIT_EXCEEDED, UNAVAILABLE].contains(&error.code) => {
            Delivery::Later
        }
        Err(error) if error.is_retryable() => Delivery::Later,
        Err(error) => Delivery::Refused(error.to_string()),
    }
}
