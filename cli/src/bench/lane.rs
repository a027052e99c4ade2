//! The load on one node: sends what falls due, and finds it again in that node's blocks.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::Bytes;
use fhs_consensus::Hash;
use fhs_ledger::{DigestMap, to_warm};
use fhs_rpc::types::Block;
use fhs_rpc::{Client, ClientError, Subscription};
use futures::stream::{self, FuturesUnordered};
use futures::{Stream, StreamExt};

use super::schedule::Share;
use super::tally::Tally;
use crate::exit::Exit;
use crate::plugin::{Delivery, Workload};

/// With this many requests unanswered, what falls due waits, and then goes in larger batches.
const REQUESTS_AT_ONCE: usize = 4;
const BATCH_TRANSACTIONS: usize = 2048;
const BATCH_BYTES: usize = 1 << 20;

/// For how long after the end a sender that has fallen behind goes on catching up.
const CATCH_UP: Duration = Duration::from_secs(5);

/// The wait at the end is given up once nothing has committed for this long.
const PATIENCE: Duration = Duration::from_secs(30);

const RECONNECT: Duration = Duration::from_millis(200);

/// A transaction that was sent, and has not been seen in a block.
struct Open {
    due: Instant,
    is_accepted: bool,
}

pub(super) struct Lane {
    client: Client,
    workload: Box<dyn Workload>,
    backoff: Duration,
    subscription: Option<(Subscription<Block>, u64)>,
    open: DigestMap<Open>,
    /// Refused or unanswered. They go first, or a sender's later nonces would wait for ever.
    again: VecDeque<(Hash, Bytes)>,
    paused_until: Instant,
    last_commit: Instant,
    tally: Tally,
}

impl Lane {
    pub(super) async fn open(
        client: Client,
        workload: Box<dyn Workload>,
        backoff: Duration,
    ) -> anyhow::Result<Self> {
        let next = client.status().await?.height + 1;
        let subscription = Some((client.subscribe_blocks(Some(next), None).await?, next));
        let (open, again, now) = (DigestMap::default(), VecDeque::new(), Instant::now());
        let tally = Tally::default();
        Ok(Self {
            client,
            workload,
            backoff,
            subscription,
            open,
            again,
            paused_until: now,
            last_commit: now,
            tally,
        })
    }

    pub(super) async fn run(mut self, mut share: Share<'_>) -> anyhow::Result<Tally> {
        let (client, bell) = (self.client.clone(), share.bell);
        let (subscription, next) = self.subscription.take().expect("a lane runs once");
        let mut blocks = std::pin::pin!(follow(&client, subscription, next));
        // Sending on every answer instead would make requests as small and many as the cores allow.
        let (mut requests, mut is_rung) = (FuturesUnordered::new(), false);
        loop {
            tokio::select! {
                biased;
                Some((sent, answer)) = requests.next() => self.on_answer(sent, answer)?,
                () = bell.notified() => is_rung = true,
                Some(block) = blocks.next() => self.on_block(block?),
            }
            let now = Instant::now();
            if now < self.paused_until || now > share.end() + CATCH_UP {
                share.skip(now);
            }
            while is_rung && now >= self.paused_until && requests.len() < REQUESTS_AT_ONCE {
                let sent = self.next_batch(&mut share, now);
                if sent.is_empty() {
                    is_rung = false;
                    break;
                }
                let transactions = sent.iter().map(|(_, bytes)| bytes.clone()).collect();
                let answer = self.workload.send(&client, transactions);
                requests.push(async move { (sent, answer.await) });
            }
            let is_stuck = now > self.last_commit.max(share.end()) + PATIENCE;
            if share.is_done() && (self.open.is_empty() || is_stuck) {
                return Ok(self.tally);
            }
        }
    }

    fn next_batch(&mut self, share: &mut Share<'_>, now: Instant) -> Vec<(Hash, Bytes)> {
        let (mut batch, mut size) = (Vec::new(), 0);
        while batch.len() < BATCH_TRANSACTIONS && size < BATCH_BYTES {
            // A repeat takes a new transaction's turn, so that the load stays at the rate.
            let due = share.take(now);
            let (hash, bytes) = match (self.again.front(), due) {
                (Some(_), _) if due.is_some() || share.is_done() => {
                    self.again.pop_front().expect("it has a front")
                }
                (None, Some(due)) => {
                    let (hash, bytes) = self.workload.next();
                    self.open.insert(hash, Open { due, is_accepted: false });
                    (hash, bytes)
                }
                _ => break,
            };
            size += bytes.len();
            batch.push((hash, bytes));
        }
        batch
    }

    fn on_answer(
        &mut self,
        sent: Vec<(Hash, Bytes)>,
        answer: Result<Vec<Delivery>, ClientError>,
    ) -> anyhow::Result<()> {
        let (mut outcomes, mut pause) = (Vec::new().into_iter(), self.backoff);
        match answer {
            Ok(answer) => outcomes = answer.into_iter(),
            Err(ClientError::Unreachable { .. }) => pause = pause.max(RECONNECT),
            Err(error) if error.is_retryable() => {}
            Err(error) => return Err(error.into()),
        }
        self.open.warm_values(&Vec::from_iter(sent.iter().map(|(hash, _)| *hash)));
        for (hash, bytes) in sent {
            match (outcomes.next(), self.open.get_mut(&hash)) {
                (_, None) => {}
                (Some(Delivery::Accepted), Some(open)) => {
                    open.is_accepted = true;
                    self.tally.accepted += 1;
                }
                (Some(Delivery::Refused(reason)), _) => {
                    return Err(Exit::Refused.error(reason).context("a transaction was refused"));
                }
                _ => {
                    self.tally.refused += 1;
                    self.again.push_back((hash, bytes));
                    self.paused_until = Instant::now() + pause;
                }
            }
        }
        Ok(())
    }

    fn on_block(&mut self, block: Block) {
        let (now, failed) = (Instant::now(), block.failed.unwrap_or_default());
        let hashes = block.transactions.unwrap_or_default();
        for (position, hash) in (0..).zip(&hashes) {
            self.open.warm(to_warm(&hashes, position as usize));
            let Some(open) = self.open.remove(hash) else { continue };
            // A block may overtake the answer that accepts its transaction.
            self.tally.accepted += u64::from(!open.is_accepted);
            self.last_commit = now;
            match failed.binary_search(&position) {
                Ok(_) => self.tally.failed += 1,
                Err(_) => self.tally.commit(now - open.due),
            }
        }
    }
}

/// Blocks from height `next` on, through any restart of the node.
fn follow(
    client: &Client,
    subscription: Subscription<Block>,
    next: u64,
) -> impl Stream<Item = Result<Block, ClientError>> {
    stream::try_unfold((subscription, next), move |(mut subscription, next)| async move {
        loop {
            match subscription.next().await {
                Ok(Some(block)) => return Ok(Some((block, (subscription, next + 1)))),
                Err(error) if !error.is_retryable() => return Err(error),
                _ => tokio::time::sleep(RECONNECT).await,
            }
            match client.subscribe_blocks(Some(next), None).await {
                Ok(renewed) => subscription = renewed,
                Err(error) if !error.is_retryable() => return Err(error),
                Err(_) => {}
            }
        }
    })
}
