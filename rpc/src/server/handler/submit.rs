//! Sending transactions. This is the server's hot path: the text of each is decoded once, straight
//! into the buffer that the mempool keeps.

use std::time::{Duration, SystemTime};

use fhs_consensus::{SystemTransaction, Transaction};
use fhs_monitoring::RpcLimit;

use super::history;
use crate::server::backend::Backend;
use crate::server::caller::{Caller, Result};
use crate::server::node::{Admission, Refusal};
use crate::server::params::{self, ListError, invalid};
use crate::server::quota::Resource;
use crate::server::reader::Lane;
use crate::types::{Amount, Base64, Batch, DryRun, Outcome, Stage, TransactionStatus};
use crate::{ErrorKind, RpcError};

const MAX_BATCH_TRANSACTIONS: usize = 65_536;

/// What a transaction of a batch takes besides its bytes: its hash, outcome and watch.
const OUTCOME_BYTES: usize = 512;

/// With descriptions, the answer to a longer batch could be over the limit on its size.
const MAX_DESCRIBED: usize = 4096;

/// A full mempool refuses a longer batch unread. A shorter one may well be a retry, or evidence,
/// which deserves its own answer.
const SHORT_BATCH: usize = 16;

/// Other clients get a turn after this many transactions have been decoded and hashed.
const DECODE_AT_ONCE: usize = 1024;

fn mempool_full() -> RpcError {
    ErrorKind::MempoolFull.error("the mempool is full")
}

impl From<Refusal> for RpcError {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Rejected(rejection) => Self::from(&rejection),
            Refusal::InvalidSystem(cause) => {
                ErrorKind::InvalidSystemTransaction.error(cause.to_string())
            }
            Refusal::Full => mempool_full(),
            Refusal::SenderFull => ErrorKind::SenderQueueFull
                .error("the nonce is too far ahead of the sender's committed transactions"),
            Refusal::NonceTaken { nonce, by } => ErrorKind::NonceTaken
                .error(format!("nonce {nonce} is taken by the pending transaction {by}")),
            Refusal::Unavailable => ErrorKind::Unavailable
                .error("the node is catching up or stopping, and takes no transactions just now"),
        }
    }
}

impl Caller {
    pub(super) async fn submit_batch(
        &self,
        batch: &Batch<'_>,
        patience: Option<Duration>,
    ) -> Result<Vec<Outcome>> {
        let texts =
            params::strings(&batch.0, MAX_BATCH_TRANSACTIONS).map_err(|error| match error {
                ListError::Json(error) => invalid("transactions", params::cause(&error)),
                ListError::TooLong => {
                    let message =
                        format!("one call takes at most {MAX_BATCH_TRANSACTIONS} transactions");
                    self.services.quotas.refuse(
                        RpcLimit::TooLarge,
                        ErrorKind::RequestTooLarge,
                        message,
                    )
                }
            })?;
        // The same memory first holds the decoded bytes, if other calls run meanwhile.
        let decoded = if texts.len() < DECODE_AT_ONCE { 0 } else { batch.0.get().len() / 4 * 3 };
        let _lease = self.quota.lease(Resource::Bytes, decoded.max(texts.len() * OUTCOME_BYTES))?;
        if texts.len() > SHORT_BATCH && self.backend().node.is_full() {
            self.backend().metrics.mempool.refused[fhs_monitoring::Refusal::Full]
                .inc_by(texts.len() as u64);
            return Ok(vec![Outcome::Refused { error: mempool_full() }; texts.len()]);
        }

        let (mut transactions, mut malformed) = (Vec::with_capacity(texts.len()), Vec::new());
        for (position, text) in texts.iter().enumerate() {
            match Base64::decode(&text.0) {
                Some(bytes) => transactions.push(Transaction::new(bytes.0)),
                None => malformed.push(position),
            }
            if (position + 1) % DECODE_AT_ONCE == 0 {
                tokio::task::yield_now().await;
            }
        }
        let outcomes = self.submit(transactions, patience).await;
        if malformed.is_empty() {
            return Ok(outcomes);
        }
        let error = invalid("transactions", Base64::EXPECTED);
        let (mut outcomes, mut malformed) =
            (outcomes.into_iter(), malformed.into_iter().peekable());
        let in_order =
            (0..texts.len()).filter_map(|position| match malformed.next_if_eq(&position) {
                Some(_) => Some(Outcome::Refused { error: error.clone() }),
                None => outcomes.next(),
            });
        Ok(in_order.collect())
    }

    /// Gives each transaction's outcome, in order, after waiting for up to `patience`.
    pub(super) async fn submit(
        &self,
        transactions: Vec<Transaction>,
        patience: Option<Duration>,
    ) -> Vec<Outcome> {
        let hashes: Vec<_> = transactions.iter().map(Transaction::hash).collect();
        let watch =
            patience.map(|patience| (self.services.commits.watch(hashes.clone()), patience));
        let admissions = self.backend().node.submit(transactions.clone()).await;
        assert_eq!(admissions.len(), hashes.len(), "the node answers for each transaction");

        // Any that is not new may be a repeat, which is owed the status that it has already.
        let is_repeat = |admission: &Admission| match admission {
            Admission::Accepted => false,
            Admission::Refused(Refusal::Full) => hashes.len() <= SHORT_BATCH,
            Admission::Known | Admission::Refused(_) => true,
        };
        let repeats = hashes.iter().zip(&admissions).filter(|(_, admission)| is_repeat(admission));
        let repeats = repeats.map(|(&hash, _)| hash).collect();
        let mut known = self.look_up(repeats).await.map(Vec::into_iter);

        let outcome = |(&hash, admission): (_, Admission)| {
            let status = match &mut known {
                Ok(known) if is_repeat(&admission) => known.next(),
                Err(error) if is_repeat(&admission) => return Err(error.clone()),
                _ => None,
            };
            let status = status.filter(|it| !matches!(it.status, Stage::Dropped | Stage::Unknown));
            match (status, admission) {
                (Some(status), _) => Ok(status),
                (None, Admission::Refused(refusal)) => Err(refusal.into()),
                (None, _) => Ok(TransactionStatus::new(hash, Stage::Pending)),
            }
        };
        let mut outcomes: Vec<_> =
            hashes.iter().zip(admissions).map(outcome).map(Outcome::from).collect();
        if let Some((watch, patience)) = watch {
            let statuses = outcomes.iter_mut().filter_map(|outcome| match outcome {
                Outcome::Status(status) => Some(status),
                Outcome::Refused { .. } => None,
            });
            let statuses = statuses.collect();
            self.settle(statuses, watch, patience).await;
        }
        if transactions.len() <= MAX_DESCRIBED {
            self.describe(&mut outcomes, &transactions).await;
        }
        outcomes
    }

    /// Makes the status of each final transaction the same as a query would give.
    async fn describe(&self, outcomes: &mut [Outcome], transactions: &[Transaction]) {
        let is_final = |(outcome, _): &(&mut Outcome, _)| matches!(outcome, Outcome::Status(status) if status.height.is_some());
        let (outcomes, transactions): (Vec<_>, Vec<_>) = outcomes
            .iter_mut()
            .zip(transactions)
            .filter(is_final)
            .map(|(outcome, it)| (outcome, it.clone()))
            .unzip();
        if transactions.iter().all(|it| self.backend().application.describe(it).is_none()) {
            return;
        }
        let described =
            self.read(Lane::Short, move |backend| history::of_sent(backend, &transactions)).await;
        // If the store cannot be read, the statuses are still true as they are.
        for (outcome, status) in outcomes.into_iter().zip(described.unwrap_or_default()) {
            if let Some(status) = status {
                *outcome = Outcome::Status(status);
            }
        }
    }
}

pub(super) fn dry_run(backend: &Backend, transaction: &Transaction) -> Result<DryRun> {
    let hash = transaction.hash();
    if SystemTransaction::is_system(transaction.bytes()) {
        let chain = backend.store.chain();
        let view = backend.node.status().view.max(chain.summary().view + 1);
        let fault = SystemTransaction::parse(transaction)
            .and_then(|it| chain.verify_system(&it, view))
            .err();
        let reason_name = fault.as_ref().map(|_| ErrorKind::InvalidSystemTransaction.to_string());
        let reason = fault.map(|cause| cause.to_string());
        return Ok(DryRun { hash, success: reason.is_none(), fee: Amount(0), reason, reason_name });
    }
    let now_us = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
    let receipt = backend.executor.dry_run(transaction, now_us)?;
    Ok(DryRun {
        hash,
        success: receipt.is_success(),
        fee: Amount(receipt.fee()),
        reason: receipt.reason().map(ToString::to_string),
        reason_name: receipt.reason().map(|reason| reason.name().into()),
    })
}
