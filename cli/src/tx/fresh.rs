//! Sees a call through as a new transaction, when the command picks the nonce and waits.
//!
//! A node that lags, or a command that runs at the same time, can leave us with a nonce that is not
//! free. Two equal payments would then be the same bytes, and one would pass for both. So the bytes
//! are made unlike any others, and signed again only once the chain shows that they cannot commit.

use std::time::Duration;

use fhs_consensus::Hash;
use fhs_genesis::{AccountKey, Address};
use fhs_ledger::accounts::Unsigned;
use fhs_rpc::types::{Stage, TransactionStatus};
use fhs_rpc::{Client, ClientError, ErrorKind};
use jiff::Timestamp;
use tokio::time::sleep;

use super::sending::{Deadline, RETRY_PAUSE, Sending};

/// Expiries that no chain will see, in the ninth millennium.
const NEVER_US: std::ops::Range<u64> = 200_000_000_000_000_000..220_000_000_000_000_000;

/// The most by which an expiry that the user chose is brought forward.
const MAX_SHIFT_US: u64 = 1_000_000;

/// How often to ask who used a nonce, since the node that answers may not know yet.
const HISTORY_ATTEMPTS: usize = 50;

/// Sends `unsigned`, at a later nonce if another transaction takes its own.
pub(super) async fn submit(
    mut unsigned: Unsigned<'_>,
    genesis_hash: &Hash,
    key: &AccountKey,
    client: &Client,
    sending: &Sending,
) -> anyhow::Result<TransactionStatus> {
    let (deadline, sender) = (sending.deadline(), key.address());
    unsigned.expiry_us = Some(distinct_expiry(unsigned.expiry_us));
    loop {
        let transaction = unsigned.sign(genesis_hash, key)?;
        let outcome = sending.submit(&transaction, client, &deadline).await;
        match contest(&outcome).filter(|_| !deadline.has_passed()) {
            None => return outcome,
            // Calls that collided once should not wake together.
            Some(Contest::Open) => {
                sleep(RETRY_PAUSE + Duration::from_millis(rand::random_range(0..100))).await
            }
            Some(Contest::Decided) => {
                match user_of(unsigned.nonce, sender, client, &deadline).await {
                    Some(winner) if winner.hash == transaction.hash() => return Ok(winner),
                    Some(_) => {
                        let next = client.account(sender, None).await?.pending_nonce;
                        unsigned.nonce = next.max(unsigned.nonce.saturating_add(1));
                    }
                    None => return outcome,
                }
            }
        }
    }
}

/// The expiry is the one field that can differ without changing what a transaction does.
fn distinct_expiry(chosen_us: Option<u64>) -> u64 {
    let Some(chosen_us) = chosen_us else {
        return rand::random_range(NEVER_US);
    };
    let left_us = chosen_us.saturating_sub(Timestamp::now().as_microsecond().unsigned_abs());
    chosen_us - rand::random_range(0..=MAX_SHIFT_US.min(left_us / 10))
}

/// Another transaction wants our nonce.
enum Contest {
    /// It is pending, so ours may yet win.
    Open,
    /// The nonce is used.
    Decided,
}

fn contest(outcome: &anyhow::Result<TransactionStatus>) -> Option<Contest> {
    let name = match outcome {
        Ok(status) if status.status == Stage::Committed => return None,
        Ok(status) => status.reason_name.as_deref()?,
        Err(error) => match error.downcast_ref()? {
            ClientError::Refused(error) if error.is(ErrorKind::NonceTaken) => {
                return Some(Contest::Open);
            }
            ClientError::Refused(error) => &error.data.name,
            _ => return None,
        },
    };
    matches!(name, "used_nonce" | "superseded").then_some(Contest::Decided)
}

/// The final transaction that used `nonce`, if the sender's history shows it in time.
async fn user_of(
    nonce: u64,
    sender: Address,
    client: &Client,
    deadline: &Deadline,
) -> Option<TransactionStatus> {
    let spelled = Some(sender.to_string());
    let (mut cursor, mut attempts) = (None, 0);
    while attempts < HISTORY_ATTEMPTS && !deadline.has_passed() {
        let page = client.account_history(sender, cursor, None).await.ok()?;
        let mut sent = page.items.into_iter().filter(|item| item.sender == spelled);
        cursor = match sent.find(|item| item.nonce <= Some(nonce)) {
            Some(item) if item.nonce == Some(nonce) => return Some(item),
            Some(_) => None,
            None => page.next,
        };
        if cursor.is_none() {
            attempts += 1;
            sleep(RETRY_PAUSE).await;
        }
    }
    None
}
