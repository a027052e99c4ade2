//! The subscriptions.
//!
//! One that follows the chain is only a height. It takes that block from memory if it is recent and
//! from the store if not, so there is no seam between past and live blocks at which to lose one.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use fhs_consensus::{Hash, Height};
use fhs_genesis::Address;
use fhs_ledger::store::Executed;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use tokio::sync::watch;

use super::blocks::{self, kept};
use super::history::{self, Contents};
use super::paging::ITEM_BYTES;
use crate::server::backend::Backend;
use crate::server::caller::{Caller, Result};
use crate::server::commits::Recent;
use crate::server::feed::Feed;
use crate::server::feed::Step;
use crate::server::reader::{Lane, pruned};
use crate::types::{Blacklist, Block, Detail, Stage, TransactionStatus};

/// A subscription that is behind reads ahead until it has this much, or has taken this long.
const READ_AHEAD_BYTES: usize = 32 << 10;
const READ_AHEAD_TIME: Duration = Duration::from_millis(10);

/// What a subscription makes of each block.
trait Topic: Copy + Send + Sync + 'static {
    type Item: Send + 'static;

    fn recent(self, backend: &Backend, executed: &Executed) -> Vec<Self::Item>;

    /// The same items, with about the size of their JSON.
    fn stored(self, backend: &Backend, height: Height) -> Result<(Vec<Self::Item>, usize)>;
}

impl Topic for Detail {
    type Item = Block;

    fn recent(self, _: &Backend, executed: &Executed) -> Vec<Block> {
        vec![blocks::executed(executed, self)]
    }

    fn stored(self, backend: &Backend, height: Height) -> Result<(Vec<Block>, usize)> {
        let block = blocks::stored(backend, height, self)?;
        let size = blocks::json_bytes(&block);
        Ok((vec![block], size))
    }
}

#[derive(Clone, Copy)]
struct Activity(Address);

impl Activity {
    fn positions(self, touched: &[(u32, Address)]) -> impl Iterator<Item = u32> {
        touched.iter().filter(move |(_, address)| *address == self.0).map(|&(position, _)| position)
    }
}

impl Topic for Activity {
    type Item = TransactionStatus;

    fn recent(
        self,
        backend: &Backend,
        Executed { block, receipts, touched, .. }: &Executed,
    ) -> Vec<TransactionStatus> {
        let status = |position: u32| {
            let transaction = block.body().all().nth(position as usize)?;
            let (application, receipt) = (&*backend.application, receipts.get(position as usize)?);
            Some(history::described(application, block.header(), position, transaction, receipt))
        };
        self.positions(touched).filter_map(status).collect()
    }

    fn stored(self, backend: &Backend, height: Height) -> Result<(Vec<TransactionStatus>, usize)> {
        let store = &backend.store;
        let positions: Vec<_> =
            self.positions(&store.touched(height)?.unwrap_or_default()).collect();
        if positions.is_empty() {
            return Ok((Vec::new(), 0));
        }
        let contents = Contents::require(store, height)?;
        let statuses = positions.iter().map(|&position| contents.status(backend, position));
        let statuses = statuses.collect::<Result<Vec<_>>>()?;
        let size = statuses.iter().map(history::json_bytes).sum();
        Ok((statuses, size))
    }
}

#[derive(Clone, Copy)]
struct Listings;

impl Topic for Listings {
    type Item = Blacklist;

    fn recent(self, _: &Backend, executed: &Executed) -> Vec<Blacklist> {
        vec![executed.state.summary().into()]
    }

    fn stored(
        self,
        Backend { store, .. }: &Backend,
        height: Height,
    ) -> Result<(Vec<Blacklist>, usize)> {
        let blacklist = Blacklist::from(&kept(store, height, store.summary(height)?)?);
        let size = (1 + blacklist.listings.len()) * ITEM_BYTES;
        Ok((vec![blacklist], size))
    }
}

struct Follower<T: Topic> {
    caller: Caller,
    topic: T,
    blocks: watch::Receiver<Recent>,
    /// The first height that is neither sent nor in `ahead`.
    next: Height,
    ahead: VecDeque<Step<T::Item>>,
}

impl<T: Topic> Follower<T> {
    fn stream(
        caller: &Caller,
        topic: T,
        next: Height,
    ) -> impl Stream<Item = Result<Step<T::Item>>> + use<T> {
        let blocks = caller.services.commits.blocks();
        let follower = Self { caller: caller.clone(), topic, blocks, next, ahead: VecDeque::new() };
        stream::unfold(follower, |mut follower| async {
            let step =
                follower.step().await.map_err(|error| error.resuming_at(Some(follower.next.0)));
            Some((step, follower))
        })
    }

    async fn step(&mut self) -> Result<Step<T::Item>> {
        loop {
            if let Some(step) = self.ahead.pop_front() {
                return Ok(step);
            }
            let (topic, height) = (self.topic, self.next);
            let (recent, newest) = {
                let blocks = self.blocks.borrow_and_update();
                (blocks.get(height), blocks.newest())
            };
            if let Some(executed) = recent {
                self.next = height + 1;
                return Ok(Step {
                    height: Some(height.0),
                    items: topic.recent(self.caller.backend(), &executed),
                });
            }
            // The store has each block a moment before memory does. That is worth waiting for.
            let is_coming = newest.is_some_and(|newest| newest + 1 == height);
            if !is_coming && height <= self.caller.backend().store.height() {
                let read = move |backend: &Backend| read_ahead(backend, topic, height);
                (self.ahead, self.next) = self.caller.read(Lane::Long, read).await?;
            } else {
                self.blocks.changed().await.expect("the caller keeps the sender alive");
            }
        }
    }
}

/// The steps from `first` on, and the height after them. A failure past `first` waits for its turn.
fn read_ahead<T: Topic>(
    backend: &Backend,
    topic: T,
    first: Height,
) -> Result<(VecDeque<Step<T::Item>>, Height)> {
    let (started, newest) = (Instant::now(), backend.store.height());
    let (mut steps, mut bytes, mut height) = (VecDeque::new(), 0, first);
    while height <= newest && bytes < READ_AHEAD_BYTES {
        let (items, size) = match topic.stored(backend, height) {
            Ok(read) => read,
            Err(error) if height == first => return Err(error),
            Err(_) => break,
        };
        steps.extend((!items.is_empty()).then_some(Step { height: Some(height.0), items }));
        (bytes, height) = (bytes + size, height + 1);
        if started.elapsed() > READ_AHEAD_TIME {
            break;
        }
    }
    Ok((steps, height))
}

/// The height to start at, which is refused at once if it is pruned.
fn start(caller: &Caller, from: Option<u64>) -> Result<Height> {
    let store = &caller.backend().store;
    let (first, oldest) = (from.map_or(store.height() + 1, Height), store.oldest());
    if first < oldest { Err(pruned(first.0, oldest.0)) } else { Ok(first) }
}

pub(super) fn blocks(caller: &Caller, from: Option<u64>, detail: Detail) -> Result<Feed<Block>> {
    Ok(Feed::new(Follower::stream(caller, detail, start(caller, from)?)))
}

pub(super) fn account(
    caller: &Caller,
    address: Address,
    from: Option<u64>,
) -> Result<Feed<TransactionStatus>> {
    Ok(Feed::new(Follower::stream(caller, Activity(address), start(caller, from)?)))
}

pub(super) fn blacklist(caller: &Caller) -> Feed<Blacklist> {
    let present = Blacklist::from(caller.backend().store.chain().summary());
    let later =
        Follower::stream(caller, Listings, Height(present.height + 1)).map_ok(|step| step.items);
    let mut shown = None;
    Feed::new(stream::iter([Ok(vec![present])]).chain(later).map_ok(move |mut items| {
        items.retain(|list| shown.replace(list.listings.clone()).as_ref() != Some(&list.listings));
        Step { height: None, items }
    }))
}

pub(super) fn transaction(caller: &Caller, hash: Hash) -> Feed<TransactionStatus> {
    let state =
        (caller.clone(), caller.services.commits.watch(vec![hash]), None::<TransactionStatus>);
    Feed::new(stream::try_unfold(state, move |(caller, mut watch, shown)| async move {
        match shown.as_ref().map(|shown| shown.status) {
            Some(Stage::Committed | Stage::Failed) => return Ok(None),
            Some(_) => drop(watch.news().await),
            None => {}
        }
        let status = caller.status_of(hash, None).await?;
        let items =
            Vec::from_iter(Some(status.clone()).filter(|status| Some(status) != shown.as_ref()));
        Ok(Some((Step { height: None, items }, (caller, watch, Some(status)))))
    }))
}
