//! `fhs validators submit`.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::anyhow;
use clap::Args;
use fhs_consensus::{Change, Epoch, EpochConfig, SystemCall, SystemTransaction};
use fhs_rpc::Client;
use fhs_rpc::types::{Stage, Status, TransactionStatus};
use serde_json::json;

use super::proposal::{Approvals, Proposal, ask_node};
use crate::args::Rpc;
use crate::exit::{Exit, refuse};
use crate::output::Output;

const RETRY_PAUSE: Duration = Duration::from_millis(200);

#[derive(Args)]
pub(crate) struct Command {
    /// The proposal, or several copies of it that each hold some of the approvals
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// How long to wait for the commit
    #[arg(long, value_name = "SECONDS", default_value_t = 120)]
    timeout: u32,
    /// Send it even if no quorum of the new validators is known to be running
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    rpc: Rpc,
}

impl Command {
    pub(super) async fn run(self, out: &Output) -> anyhow::Result<()> {
        let copies = self.files.iter().map(|path| Proposal::read(path));
        let copies = copies.collect::<anyhow::Result<Vec<_>>>()?;
        let (first, next) = (&self.files[0], copies[0].next());
        if let Some(other) = copies.iter().position(|copy| !copy.is_same_change(&copies[0])) {
            let cause = anyhow!("it proposes another change than {}", first.display());
            return Err(refuse(&self.files[other], cause));
        }
        let client = self.rpc.client()?;
        let (status, current) = ask_node(&client).await?;
        copies[0].check_chain(status.genesis_hash).map_err(|error| refuse(first, error))?;
        if next.number <= current.number() {
            return already_over(&client, &next, out).await;
        }
        if next.number > current.number() + 1 {
            let cause = anyhow!("this node is still in epoch {}; ask another", current.number());
            return Err(refuse(first, cause));
        }

        let mut tally = Approvals::new(&current);
        for (copy, path) in copies.iter().zip(&self.files) {
            tally.add(copy).map_err(|error| refuse(path, error))?;
        }
        if !tally.has_quorum() {
            return Err(Exit::Refused.error(format_args!("the {tally}")));
        }
        let change = Change { next, approvals: tally.approvals.into_values().collect() };
        if let Some(absent) = absentees(&client, &status, &current, &change.next).await? {
            let risk = format!(
                "this node sees no sign of {absent}, and after the change the chain stops unless enough of them run"
            );
            if !self.force {
                return Err(Exit::Refused.error(format_args!(
                    "{risk}. Start them as followers first, or submit through a node that they are \
                     connected to. If you know that they run, add --force"
                )));
            }
            out.note(format_args!("warning: {risk}"));
        }
        let epoch = change.next.number;
        let sent = self.send(&client, SystemTransaction::new(SystemCall::Change(change))).await?;
        let mut value = json!(sent);
        value["epoch"] = epoch.into();
        let (hash, height) = (sent.hash, sent.height.unwrap_or_default());
        out.print(
            &value,
            format_args!("Epoch {epoch} has begun: {hash} committed at height {height}."),
        )
    }

    async fn send(
        &self,
        client: &Client,
        change: SystemTransaction,
    ) -> anyhow::Result<TransactionStatus> {
        let deadline = Instant::now() + Duration::from_secs(self.timeout.into());
        loop {
            let left_ms = deadline.saturating_duration_since(Instant::now()).as_millis() as u64;
            let sent =
                client.send_transaction(change.transaction().into(), Some(true), Some(left_ms));
            match sent.await {
                Ok(sent) if sent.status == Stage::Committed => return Ok(sent),
                Ok(TransactionStatus {
                    status: Stage::Failed | Stage::Dropped, reason, ..
                }) => {
                    let reason = reason.unwrap_or_default();
                    return Err(Exit::Failed.error(format_args!("the change failed: {reason}")));
                }
                Err(error) if !error.is_retryable() || Instant::now() >= deadline => {
                    return Err(error.into());
                }
                _ if Instant::now() >= deadline => {
                    let cause = "the change has not committed yet; submitting it again is harmless";
                    return Err(Exit::Pending.error(cause));
                }
                _ => tokio::time::sleep(RETRY_PAUSE).await,
            }
        }
    }
}

/// Submitting twice succeeds, so that a script may retry. Any other old proposal is void.
async fn already_over(client: &Client, next: &EpochConfig, out: &Output) -> anyhow::Result<()> {
    let (epoch, began) = (next.number, client.validators(Some(next.number)).await?);
    if began.config() != *next {
        return Err(Exit::Refused.error(format_args!(
            "another change has begun epoch {epoch}, which voids these approvals; propose again"
        )));
    }
    let height = began.first_height.saturating_sub(1);
    let value = json!({ "status": Stage::Committed, "height": height, "epoch": epoch });
    out.print(&value, format_args!("This change began epoch {epoch} already, at height {height}."))
}

/// The names of the next validators that do not seem to run, if there is no quorum without them.
///
/// A set whose quorum is not running stops the chain, and a stopped chain cannot undo the change.
async fn absentees(
    client: &Client,
    status: &Status,
    current: &Epoch,
    next: &EpochConfig,
) -> anyhow::Result<Option<String>> {
    let next = Epoch::new(current.spec().clone(), next.clone(), current.anchor())?;
    let (mut present, mut cursor) = (vec![status.network_key], None);
    loop {
        let page = client.peers(cursor, None).await?;
        present.extend(page.items.iter().map(|peer| peer.network_key));
        cursor = page.next;
        if cursor.is_none() {
            break;
        }
    }
    // A follower need not be connected to the validators, but it sees who votes.
    if current.index_of(&status.network_key).is_none() {
        let voters = client.block_tree().await?.high_qc.signers;
        let voting = current.validators().iter().filter(|it| voters.contains(&it.name));
        present.extend(voting.map(|it| it.network_key));
    }
    let absent = next.validators().iter().filter(|it| !present.contains(&it.network_key));
    let is_halting =
        absent.clone().map(|it| it.weight).sum::<u64>() > next.total_weight() - next.quorum();
    Ok(is_halting.then(|| absent.map(|it| &it.name[..]).collect::<Vec<_>>().join(", ")))
}
