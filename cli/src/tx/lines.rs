//! `fhs tx log --lines`: many entries from one file.

use std::collections::{HashSet, VecDeque};
use std::path::Path;

use anyhow::{Context, anyhow, ensure};
use fhs_consensus::{Hash, Transaction};
use fhs_genesis::text;
use fhs_rpc::types::{Batch, Outcome, Stage};
use fhs_rpc::{Client, ClientError, ErrorKind};
use indicatif::ProgressBar;
use serde::Serialize;

use super::entry::log_entry;
use super::sending::{RETRY_PAUSE, Sending};
use crate::exit::Exit;
use crate::input::{self, Encoding};
use crate::output::Output;
use crate::report::Report;

const MAX_FILE_BYTES: u64 = 1 << 30;
const BATCH_ENTRIES: usize = 1000;
const BATCH_BYTES: usize = 1 << 20;

struct Line {
    line: usize,
    transaction: Transaction,
}

/// What became of a file. Its entries are `committed`, `repeated`, `pending` or among `problems`.
#[derive(Default, Serialize)]
struct LineCounts {
    entries: usize,
    committed: usize,
    /// Lines with the same bytes as an earlier one. A log holds those once.
    repeated: usize,
    pending: usize,
    first_height: Option<u64>,
    last_height: Option<u64>,
    problems: Vec<BadLine>,
}

#[derive(Serialize)]
struct BadLine {
    line: usize,
    hash: Hash,
    reason: String,
}

pub(super) async fn run(
    path: &Path,
    encoding: Encoding,
    client: &Client,
    sending: &Sending,
    out: &Output,
) -> anyhow::Result<()> {
    if sending.dry_run {
        return Err(Exit::Usage.error("--dry-run takes one entry, not --lines"));
    }
    let max_bytes = client.validators(None).await?.params.max_transaction_bytes;
    let mut queue = parse(input::read(path, MAX_FILE_BYTES)?, encoding, max_bytes)
        .with_context(|| format!("nothing was sent from {}", input::name(path)))?;

    let is_padded = |entry: &&Line| {
        encoding == Encoding::Text
            && entry.transaction.bytes().last().is_some_and(u8::is_ascii_whitespace)
    };
    if let Some(Line { line, .. }) = queue.iter().find(is_padded) {
        out.note(format_args!(
            "warning: spaces at the end of a line, as on line {line}, are part of its entry"
        ));
    } else if queue.is_empty() {
        out.note(format_args!("warning: {} has no entries", input::name(path)));
    }

    let (entries, mut seen) = (queue.len(), HashSet::new());
    queue.retain(|entry| seen.insert(entry.transaction.hash()));
    let mut tally =
        LineCounts { entries, repeated: entries - queue.len(), ..LineCounts::default() };
    let progress = out.progress("entries", queue.len() as u64);
    let outcome = send(&mut queue, &mut tally, client, sending, &progress).await;
    drop(progress);

    tally.pending += queue.len();
    Report::plain(&tally).rows("/problems", &["line", "reason"], "").print(out)?;
    outcome
        .context("stopped early; running this again is safe, since a log holds an entry once")?;
    match tally.problems.len() {
        0 => Ok(()),
        count => {
            Err(Exit::Failed.error(format!("{count} of {entries} entries are not in the log")))
        }
    }
}

/// Checks every line first, so that a bad one does not leave half a file in the log.
fn parse(file: Vec<u8>, encoding: Encoding, max_bytes: u64) -> anyhow::Result<VecDeque<Line>> {
    // An entry is for ever, so no code page is guessed.
    let text = text::decode(file)
        .map_err(|problem| anyhow!("{problem}, or spell bytes with --encoding"))?;
    let entry = |line, spelled| {
        let bytes = encoding.decode(spelled)?;
        let size = bytes.len() as u64;
        ensure!(size <= max_bytes, "{size} bytes is over this chain's limit of {max_bytes}");
        Ok(Line { line, transaction: log_entry(bytes)? })
    };
    (1..)
        .zip(text.lines())
        .filter(|(_, spelled)| !spelled.trim().is_empty())
        .map(|(line, spelled)| {
            entry(line, spelled.as_bytes()).with_context(|| format!("line {line}"))
        })
        .collect()
}

/// Sends from the front of `queue`, where whatever is not settled yet stays. The timeout runs from
/// the last entry settled, so a file of any length can go through.
async fn send(
    queue: &mut VecDeque<Line>,
    tally: &mut LineCounts,
    client: &Client,
    sending: &Sending,
    progress: &ProgressBar,
) -> anyhow::Result<()> {
    let (mut deadline, mut max_count) = (sending.deadline(), BATCH_ENTRIES);
    while !queue.is_empty() {
        let (before, count) = (queue.len(), batch_length(queue, max_count));
        let batch = Batch::new(queue.range(..count).map(|entry| entry.transaction.bytes()));
        let (wait, wait_ms) = (Some(!sending.no_wait), Some(deadline.call_ms()));
        match client.send_transactions(batch, wait, wait_ms).await {
            Ok(outcomes) => {
                ensure!(outcomes.len() == count, "the node did not answer for each entry");
                let mut unsettled: Vec<_> = queue.drain(..count).zip(outcomes).collect();
                unsettled.retain(|(entry, outcome)| !tally.settle(entry, outcome, sending.no_wait));
                unsettled.into_iter().rev().for_each(|(entry, _)| queue.push_front(entry));
            }
            Err(ClientError::Refused(error))
                if error.is(ErrorKind::RequestTooLarge) && count > 1 =>
            {
                max_count = count / 2;
                continue;
            }
            Err(ClientError::Refused(error)) if error.data.retryable => {}
            Err(error) => return Err(error.into()),
        }
        if queue.len() < before {
            progress.inc((before - queue.len()) as u64);
            deadline = sending.deadline();
        } else if deadline.has_passed() {
            return Err(Exit::Pending.error("no entry went through within the timeout"));
        } else {
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }
    Ok(())
}

/// How many entries from the front go in one call: at least one.
fn batch_length(queue: &VecDeque<Line>, max_count: usize) -> usize {
    let mut bytes = 0;
    let fits = |entry: &&Line| {
        bytes += entry.transaction.bytes().len();
        bytes <= BATCH_BYTES
    };
    queue.iter().take(max_count).take_while(fits).count().max(1)
}

impl LineCounts {
    /// Counts `entry` if `outcome` is the end of it, and says whether it was.
    fn settle(&mut self, entry: &Line, outcome: &Outcome, no_wait: bool) -> bool {
        let mut note_problem = |reason| {
            self.problems.push(BadLine {
                line: entry.line,
                hash: entry.transaction.hash(),
                reason,
            });
        };
        match outcome {
            Outcome::Refused { error } if error.data.retryable => return false,
            Outcome::Refused { error } => note_problem(error.to_string()),
            Outcome::Status(status) => match status.status {
                Stage::Committed => {
                    self.committed += 1;
                    self.first_height = self.first_height.into_iter().chain(status.height).min();
                    self.last_height = self.last_height.max(status.height);
                }
                Stage::Failed => note_problem(status.reason.clone().unwrap_or_default()),
                Stage::Pending if no_wait => self.pending += 1,
                Stage::Pending | Stage::Dropped | Stage::Unknown => return false,
            },
        }
        true
    }
}

/// How many entries `file` holds, for the fuzzer.
pub(crate) fn count_lines(file: Vec<u8>, encoding: Encoding) -> anyhow::Result<usize> {
    Ok(parse(file, encoding, 256)?.len())
}
