//! Catching up: ranges are fetched from several peers at once, and committed in order.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fhs_consensus::{Height, NetworkKey};
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::time::{Instant, sleep};
use tracing::info;

use super::fetch::{self, Range};
use super::plan::{Plan, Slot};
use super::progress::{record_metrics, status};
use super::{Sink, Syncer};
use crate::network::wire::{MAX_RANGE_BLOCKS, RANGE_BYTES};
use crate::network::{Fault, Link, Role};

/// Requests that one peer has at a time.
const REQUESTS_PER_PEER: usize = 4;

/// The range that everything waits for is asked of another peer too, after this long or three times
/// the usual wait.
const LEAST_PATIENCE: Duration = Duration::from_secs(1);

/// How long a peer rests after it first fails to deliver, and at most.
const FIRST_REST: Duration = Duration::from_millis(50);
const LONGEST_REST: Duration = Duration::from_secs(10);

/// How often a catch-up looks at the clock, and at what consensus has done meanwhile.
const STEP: Duration = Duration::from_millis(100);

const LOG_INTERVAL: Duration = Duration::from_secs(5);

/// A peer that has not delivered what it claimed to hold.
struct Letdown {
    count: u32,
    rests_until: Instant,
}

type Answer = (Arc<Link>, Range);

struct Landed {
    link: Arc<Link>,
    from: Height,
    took: Duration,
    range: Option<Range>,
}

/// What lasts from one catch-up to the next.
pub(super) struct Downloader {
    syncer: Arc<Syncer>,
    letdowns: BTreeMap<NetworkKey, Letdown>,
    /// How many blocks should fill a range, going by the last.
    span: u64,
    usual_wait: Duration,
}

/// The requests of one catch-up.
#[derive(Default)]
struct Requests {
    answers: FuturesUnordered<BoxFuture<'static, Landed>>,
    by_peer: BTreeMap<NetworkKey, usize>,
}

impl Downloader {
    pub(super) fn new(syncer: Arc<Syncer>) -> Self {
        Self { syncer, letdowns: BTreeMap::new(), span: 8, usual_wait: Duration::ZERO }
    }

    /// The newest block of those peers that can be asked for `height` now.
    pub(super) fn best_claim(&self, height: Height) -> Option<Height> {
        self.holders(height).iter().filter_map(|link| link.claim()).map(|(_, newest)| newest).max()
    }

    fn holders(&self, height: Height) -> Vec<Arc<Link>> {
        let now = Instant::now();
        let is_resting = |key| self.letdowns.get(key).is_some_and(|peer| peer.rests_until > now);
        let holds = |(oldest, newest)| (oldest..=newest).contains(&height);
        let roster = self.syncer.network.roster();
        let links = roster.ready().filter(|link| link.claim().is_some_and(holds));
        links.filter(|link| !is_resting(&link.key)).cloned().collect()
    }

    /// Downloads until nobody has more, a range proves false, or consensus commits by itself again.
    pub(super) async fn catch_up(&mut self, sink: &dyn Sink) {
        let syncer = self.syncer.clone();
        let (started, first) = (Instant::now(), syncer.network.height());
        let (mut plan, mut requests) = (Plan::new(first + 1), Requests::default());
        let mut committing = FuturesUnordered::new();
        let mut logged_at = None::<Instant>;
        syncer.progress.set_downloading(true);
        while syncer.network.height() < plan.next() {
            if committing.is_empty()
                && let Some((link, Range { blocks, proof })) = plan.take()
            {
                let count = blocks.len() as u64;
                committing.push(sink.finalize(blocks, proof).map(move |done| (link, count, done)));
            }
            self.ask(&mut plan, &mut requests);
            if committing.is_empty() && requests.answers.is_empty() {
                break;
            }
            let status = status(&syncer);
            if status.syncing && logged_at.is_none_or(|at| at.elapsed() >= LOG_INTERVAL) {
                logged_at = Some(Instant::now());
                record_metrics(&syncer);
                info!(height = %syncer.network.height(), target = %status.target, "catching up");
            }
            tokio::select! {
                Some(landed) = requests.answers.next() => self.land(landed, &mut plan, &mut requests),
                Some((link, count, outcome)) = committing.next() => {
                    if let Err(cause) = outcome {
                        link.close(Fault::invalid(format!("it sent false blocks: {cause}")));
                        self.let_down(link.key);
                        break;
                    }
                    self.letdowns.remove(&link.key);
                    syncer.progress.set_stranded(false);
                    syncer.network.metrics.sync.blocks.inc_by(count);
                    link.claim().inspect(|(_, newest)| syncer.progress.credit(*newest));
                }
                () = sleep(STEP) => {}
            }
        }
        // Or a peer that never answers would be asked afresh each time.
        let patience = self.patience();
        let unanswered = plan.window().flat_map(|slot| slot.asked.drain(..));
        let late: Vec<_> = unanswered.filter(|(_, since)| since.elapsed() > patience).collect();
        late.into_iter().for_each(|(key, _)| self.let_down(key));
        syncer.progress.set_downloading(false);
        record_metrics(&syncer);
        if logged_at.is_some() {
            let (height, elapsed_ms) = (syncer.network.height(), started.elapsed().as_millis());
            info!(%height, blocks = height.since(first), elapsed_ms, "finished downloading");
        }
    }

    fn patience(&self) -> Duration {
        LEAST_PATIENCE.max(3 * self.usual_wait)
    }

    fn ask(&mut self, plan: &mut Plan<Answer>, requests: &mut Requests) {
        plan.extend(self.span, |from| self.best_claim(from));
        for (position, slot) in plan.window().enumerate().filter(|(_, slot)| slot.answer.is_none())
        {
            let waiting_for = slot.asked.last().copied();
            let is_late = |since: Instant| position == 0 && since.elapsed() > self.patience();
            if waiting_for.is_some_and(|(_, since)| !is_late(since)) {
                continue;
            }
            let Some(link) = self.choose(slot, requests, position == 0) else { continue };
            if let Some((late, _)) = waiting_for {
                self.let_down(late);
            }
            let (from, sent) = (slot.from, Instant::now());
            slot.asked.push((link.key, sent));
            *requests.by_peer.entry(link.key).or_default() += 1;
            let answer = fetch::range(link.clone(), from, slot.count as u16);
            let land = move |range| Landed { link, from, took: sent.elapsed(), range };
            requests.answers.push(answer.map(land).boxed());
        }
    }

    /// The least busy of the most dependable peers that hold the slot's blocks. Better to wait for
    /// one of those than to give a liar another chance to hold us up.
    fn choose(
        &self,
        slot: &Slot<Answer>,
        requests: &Requests,
        is_urgent: bool,
    ) -> Option<Arc<Link>> {
        let load = |link: &Link| requests.by_peer.get(&link.key).copied().unwrap_or(0);
        let rank = |link: &Arc<Link>| {
            let letdowns = self.letdowns.get(&link.key).map_or(0, |peer| peer.count);
            let is_stranger = self.syncer.network.role(&link.key) == Role::Stranger;
            (is_stranger && slot.asked.is_empty(), letdowns, load(link), rand::random::<u8>())
        };
        let mut links = self.holders(slot.from);
        links.retain(|link| slot.asked.iter().all(|(asked, _)| *asked != link.key));
        links
            .into_iter()
            .min_by_key(rank)
            .filter(|link| is_urgent || load(link) < REQUESTS_PER_PEER)
    }

    fn land(&mut self, landed: Landed, plan: &mut Plan<Answer>, requests: &mut Requests) {
        let Landed { link, from, took, range } = landed;
        let key = link.key;
        requests.by_peer.entry(key).and_modify(|count| *count -= 1);
        requests.by_peer.retain(|_, count| *count > 0);
        let Some(range) = range else {
            self.let_down(key);
            return plan.settle(key, from, None);
        };
        // Capped, so that a slow peer cannot teach us to put up with it.
        self.usual_wait = (7 * self.usual_wait + took.min(self.patience())) / 8;
        let count = range.blocks.len();
        let bytes: usize = range.blocks.iter().map(|block| block.encoded().len()).sum();
        // Aimed short, since what overflows a range costs another round trip.
        self.span = (RANGE_BYTES * 3 / 4 * count / bytes).clamp(1, MAX_RANGE_BLOCKS) as u64;
        plan.settle(key, from, Some((count as u64, (link, range))));
    }

    fn let_down(&mut self, key: NetworkKey) {
        let now = Instant::now();
        let peer = self.letdowns.entry(key).or_insert(Letdown { count: 0, rests_until: now });
        peer.rests_until = now + (FIRST_REST * (1 << peer.count.min(16))).min(LONGEST_REST);
        peer.count = peer.count.saturating_add(1);
        let syncer = &self.syncer;
        syncer.claims.note_failure(&syncer.network, key);
        self.letdowns.retain(|key, _| {
            syncer.network.link(key).is_some() || syncer.network.role(key) != Role::Stranger
        });
    }
}
