//! Finds the accounts that will send, and funds those that need it. None of this is timed.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use fhs_consensus::Transaction;
use fhs_genesis::{AccountKey, Address};
use fhs_ledger::{Account, accounts as layout};
use fhs_rpc::types::{Batch, Stage};
use fhs_rpc::{Client, ClientError};
use foldhash::HashMap;
use futures::{StreamExt, TryStreamExt, stream};

use super::transfers::Senders;
use crate::exit::Exit;
use crate::plugin::Load;

/// More accounts than this are read by paging through all of the chain's.
const MOST_READ_SINGLY: usize = 1000;

/// Together these stay within what a node, by default, queues for one sender.
const BATCH: usize = 1000;
const BATCHES_AT_ONCE: usize = 4;

/// An account is given enough for this many runs like the present one, if the funder can spare it.
const RUNS_FUNDED: u128 = 1000;

const PATIENCE: Duration = Duration::from_secs(120);
const RETRY: Duration = Duration::from_millis(100);

/// The accounts of `load`, able to pay for its transfers on each of its nodes.
pub(super) async fn prepare(load: &Load<'_>, funder: &AccountKey) -> anyhow::Result<Senders> {
    let &Load { clients, status, accounts: count, transactions: total, out, .. } = load;
    let client = &clients[0];
    let mut accounts = Senders::derive(status.genesis_hash, funder.clone(), count, out);
    let params = client.validators(None).await?.params;
    let size = accounts.transfer(funder, 0, 0, 0).bytes().len() as u128;
    let fee = params.byte_fee.0.saturating_mul(size).saturating_add(params.flat_fee.0);
    // Senders are drawn at random, so some send well over the average.
    let need = fee.saturating_add(1).saturating_mul((2 * total / u64::from(count) + 32).into());

    let found = read(client, &accounts.addresses).await?;
    accounts.nonces = found.iter().map(|account| account.nonce).collect();
    let short: Vec<_> = (0..found.len()).filter(|&index| found[index].balance < need).collect();
    if !short.is_empty() {
        let source = client.account(funder.address(), None).await?;
        let (address, balance, share) =
            (source.address, source.balance, source.balance.0 / short.len() as u128);
        if share.saturating_sub(fee) < need {
            let count = short.len();
            let message = format!(
                "{address} has {balance}, too little to give {need} to each of {count} accounts"
            );
            return Err(Exit::Refused.error(message));
        }
        let amount = need.saturating_mul(RUNS_FUNDED).min((share - fee) / 2).max(need);
        out.note(format_args!("Funding {} accounts with {amount} each", short.len()));
        let progress = out.progress("Funding", short.len() as u64);
        let numbered: Vec<_> = (source.pending_nonce..).zip(short).collect();
        let batches = stream::iter(numbered.chunks(BATCH)).map(async |batch| {
            let sign = |&(nonce, to): &(u64, usize)| accounts.transfer(funder, nonce, to, amount);
            commit(client, batch.iter().map(sign).collect()).await?;
            progress.inc(batch.len() as u64);
            anyhow::Ok(())
        });
        batches
            .buffered(BATCHES_AT_ONCE)
            .try_collect::<()>()
            .await
            .context("cannot fund the accounts")?;
    }
    level(clients).await?;
    Ok(accounts)
}

async fn read(client: &Client, addresses: &[Address]) -> anyhow::Result<Vec<Account>> {
    if addresses.len() <= MOST_READ_SINGLY {
        let reads =
            stream::iter(addresses).map(|&address| client.account(address, None)).buffered(8);
        let reads = reads.map_ok(|it| Account { balance: it.balance.0, nonce: it.pending_nonce });
        return Ok(reads.try_collect().await?);
    }
    let indices: HashMap<_, _> = addresses.iter().zip(0usize..).collect();
    let (mut found, mut cursor) = (vec![Account::default(); addresses.len()], None);
    let prefix = &layout::account_key(&addresses[0])[..1];
    loop {
        let page = client.state_entries(Some(prefix.into()), cursor, Some(u32::MAX)).await?;
        for entry in page.items {
            if let Some(&index) =
                layout::parse_account_key(&entry.key).and_then(|it| indices.get(&it))
            {
                found[index] =
                    layout::decode_account(&entry.value).context("an account is malformed")?;
            }
        }
        cursor = page.next;
        if cursor.is_none() {
            return Ok(found);
        }
    }
}

/// Sends `transactions` until each has committed.
async fn commit(client: &Client, mut transactions: Vec<Transaction>) -> anyhow::Result<()> {
    let started = Instant::now();
    loop {
        let batch = Batch::new(transactions.iter().map(Transaction::bytes));
        let outcomes = client.send_transactions(batch, Some(true), Some(5000)).await?;
        let mut left = Vec::new();
        for (transaction, outcome) in transactions.into_iter().zip(outcomes) {
            match outcome.into_result() {
                Ok(status) if status.status == Stage::Committed => {}
                Ok(status) if status.status == Stage::Failed => {
                    return Err(Exit::Failed.error(status.reason.unwrap_or_default()));
                }
                Err(error) if !error.data.retryable => return Err(ClientError::from(error).into()),
                _ => left.push(transaction),
            }
        }
        if left.is_empty() {
            return Ok(());
        }
        if started.elapsed() > PATIENCE {
            return Err(Exit::Pending.error("the transfers do not commit; is the chain halted?"));
        }
        transactions = left;
        tokio::time::sleep(RETRY).await;
    }
}

/// Waits until every node has the blocks that the first has, or it would not know the accounts.
async fn level(clients: &[Client]) -> anyhow::Result<()> {
    let (started, height) = (Instant::now(), clients[0].status().await?.height);
    for client in clients {
        while client.status().await?.height < height {
            ensure!(started.elapsed() < PATIENCE, "{} stays behind height {height}", client.url());
            tokio::time::sleep(RETRY).await;
        }
    }
    Ok(())
}
