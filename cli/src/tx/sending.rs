//! Sends one transaction and sees it through.

use std::time::{Duration, Instant};

use clap::Args;
use fhs_consensus::Transaction;
use fhs_rpc::types::{Stage, TransactionStatus};
use fhs_rpc::{Client, ClientError};

use crate::exit::Exit;
use crate::output::Output;
use crate::report::Report;

/// The pause before asking again of a node that is full or busy.
pub(super) const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// The longest wait asked of a node in one call, so that no proxy takes the call for dead.
const LONGEST_CALL: Duration = Duration::from_secs(20);

#[derive(Args)]
pub(super) struct Sending {
    /// Return once the node has accepted it, without waiting for the commit
    #[arg(long, global = true)]
    pub(super) no_wait: bool,
    /// How long to wait for the commit, or for room at the node
    #[arg(long, global = true, value_name = "SECONDS", default_value_t = 60)]
    timeout: u32,
    /// Show what it would do on the latest state, and do not send it
    #[arg(long, global = true, conflicts_with = "no_wait")]
    pub(super) dry_run: bool,
}

/// When to stop waiting.
pub(super) struct Deadline(Instant);

impl Deadline {
    pub(super) fn has_passed(&self) -> bool {
        Instant::now() >= self.0
    }

    /// How long the node may hold the next call.
    pub(super) fn call_ms(&self) -> u64 {
        self.0.saturating_duration_since(Instant::now()).min(LONGEST_CALL).as_millis() as u64
    }
}

impl Sending {
    pub(super) fn deadline(&self) -> Deadline {
        Deadline(Instant::now() + Duration::from_secs(self.timeout.into()))
    }

    /// Prints the transaction's status, and fails with the exit code that goes with it.
    pub(super) async fn run(
        &self,
        transaction: &Transaction,
        client: &Client,
        out: &Output,
    ) -> anyhow::Result<()> {
        if self.dry_run {
            return dry_run(transaction, client, out).await;
        }
        self.conclude(self.submit(transaction, client, &self.deadline()).await?, out)
    }

    pub(super) fn conclude(&self, status: TransactionStatus, out: &Output) -> anyhow::Result<()> {
        Report::plain(&status).print(out)?;
        let reason = status.reason.map(|reason| format!(": {reason}")).unwrap_or_default();
        match status.status {
            Stage::Committed => Ok(()),
            Stage::Pending if self.no_wait => Ok(()),
            Stage::Failed => Err(Exit::Failed.error(format!("the transaction failed{reason}"))),
            Stage::Dropped => Err(Exit::Failed.error(format!("the node dropped it{reason}"))),
            Stage::Pending | Stage::Unknown => Err(Exit::Pending.error(format!(
                "not committed after {} s{reason}; it still may be, so check: fhs query tx {}",
                self.timeout, status.hash
            ))),
        }
    }

    /// Sending the same bytes again is harmless, and also restores them to a node that restarted.
    pub(super) async fn submit(
        &self,
        transaction: &Transaction,
        client: &Client,
        deadline: &Deadline,
    ) -> anyhow::Result<TransactionStatus> {
        let hash = transaction.hash();
        let mut pending = None;
        loop {
            let (wait, wait_ms) = (Some(!self.no_wait), Some(deadline.call_ms()));
            let error = match client.send_transaction(transaction.into(), wait, wait_ms).await {
                Ok(status) if status.status == Stage::Pending && !self.no_wait => {
                    pending = Some(status);
                    None
                }
                Ok(status) => return Ok(status),
                Err(ClientError::Refused(error)) if error.data.retryable => Some(error),
                Err(error @ ClientError::Unreachable { .. }) => {
                    let doubt = format!(
                        "no answer about transaction {hash}; look it up before signing another"
                    );
                    return Err(anyhow::Error::new(error).context(doubt));
                }
                Err(error) => return Err(error.into()),
            };
            // Once it has been accepted, a busy node does not mean that it was refused.
            if deadline.has_passed()
                && let Some(outcome) = pending.take().map(Ok).or(error.map(Err))
            {
                return outcome.map_err(|error| ClientError::Refused(error).into());
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }
}

async fn dry_run(transaction: &Transaction, client: &Client, out: &Output) -> anyhow::Result<()> {
    let outcome = client.dry_run(transaction.into()).await?;
    Report::plain(&outcome).print(out)?;
    if outcome.success {
        return Ok(());
    }
    Err(Exit::Failed.error(format!("it would fail: {}", outcome.reason.unwrap_or_default())))
}
