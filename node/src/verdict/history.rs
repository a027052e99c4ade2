//! Whether the peers have committed the same blocks as this node.
//!
//! They have not if a chain was started afresh from the same genesis and keys, and a home was left
//! over from before. Such a node looks connected and current, so it has to ask. The answers are not
//! verified: it takes over a third of the weight, or all of a follower's peers, to make it unready.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::{Arc, Weak};
use std::time::Duration;

use fhs_consensus::{Hash, Height, NetworkKey};
use fhs_ledger::Store;
use fhs_monitoring::{Code, Health, some_of};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, MissedTickBehavior, interval, timeout};

use crate::network::wire::{Request, Response};
use crate::network::{Link, Role, Shared};

/// Nodes with different histories soon drop each other, so there is little time to ask.
const TICK: Duration = Duration::from_millis(100);

/// A node that has committed within this time is on a live chain, and need not ask.
const QUIET: Duration = Duration::from_secs(2);

const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);

/// A peer that differs is asked again this often, and forgotten if it stays away for long.
const ASK_AGAIN: Duration = Duration::from_secs(10);
const REMEMBER: Duration = Duration::from_secs(300);

struct Conflict {
    height: Height,
    ours: Hash,
    theirs: Hash,
    seen: Instant,
}

pub(super) async fn watch(health: &Health, shared: &Arc<Shared>, store: &Arc<Store>) -> Infallible {
    // Each connection is asked once. Strangers are not, which bounds both maps.
    let mut asked = BTreeMap::<NetworkKey, (Weak<Link>, Instant)>::new();
    let mut conflicts = BTreeMap::new();
    let mut answers = FuturesUnordered::new();
    let (mut height, mut committed_at) = (shared.height(), None::<Instant>);
    let mut ticks = interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            _ = ticks.tick() => {}
            Some(answer) = answers.next() => match answer {
                Some((peer, Some(conflict))) => drop(conflicts.insert(peer, conflict)),
                Some((peer, None)) => drop(conflicts.remove(&peer)),
                None => {}
            },
        }
        if std::mem::replace(&mut height, shared.height()) != height {
            committed_at = Some(Instant::now());
        }
        let is_quiet = committed_at.is_none_or(|at| at.elapsed() > QUIET);
        conflicts.retain(|_, conflict: &mut Conflict| conflict.seen.elapsed() < REMEMBER);
        asked.retain(|peer, (link, at)| {
            link.strong_count() > 0 && !(conflicts.contains_key(peer) && at.elapsed() > ASK_AGAIN)
        });
        let links: Vec<_> = {
            let roster = shared.roster();
            roster
                .ready()
                .filter(|link| roster.role(&link.key) != Role::Stranger)
                .cloned()
                .collect()
        };
        for link in links.iter().filter(|link| is_quiet || conflicts.contains_key(&link.key)) {
            let is_asked = |(other, _): &(Weak<Link>, _)| other.as_ptr() == Arc::as_ptr(link);
            let Some((oldest, newest)) = link.claim() else { continue };
            let common = newest.min(height);
            if common >= oldest.max(Height(1)) && !asked.get(&link.key).is_some_and(is_asked) {
                asked.insert(link.key, (Arc::downgrade(link), Instant::now()));
                answers.push(compare(store, link.clone(), common));
            }
        }
        report(health, shared, &links, &conflicts);
    }
}

/// How the peer's block at `height` differs from ours, if both are to be had.
async fn compare(
    store: &Arc<Store>,
    link: Arc<Link>,
    height: Height,
) -> Option<(NetworkKey, Option<Conflict>)> {
    let (peer, answer) = (link.key, link.request(Request::Range { from: height, count: 1 }));
    drop(link);
    let (frame, store) = (timeout(ANSWER_TIMEOUT, answer).await.ok()?.ok()?, store.clone());
    let hashes = spawn_blocking(move || {
        let Ok(Response::Range { proof, .. }) = borsh::from_slice(&frame) else { return None };
        let theirs = proof.headers.first().filter(|header| header.height == height)?.hash();
        Some((store.header(height).ok()??.hash, theirs))
    });
    let (ours, theirs) = hashes.await.ok()??;
    Some((peer, (ours != theirs).then(|| Conflict { height, ours, theirs, seen: Instant::now() })))
}

fn report(
    health: &Health,
    shared: &Shared,
    links: &[Arc<Link>],
    conflicts: &BTreeMap<NetworkKey, Conflict>,
) {
    let message = conflicts.values().next().map(|Conflict { height, ours, theirs, .. }| {
        let names: Vec<_> = conflicts.keys().map(|peer| shared.label(peer)).collect();
        format!(
            "the history of {} differs from this node's: block {height} is {theirs:.16} there, \
             and {ours:.16} here",
            some_of(&names)
        )
    });
    let epoch = shared.roster().current.clone();
    let differing = epoch.validators().iter().filter(|it| conflicts.contains_key(&it.network_key));
    let is_odd_one = 3 * differing.map(|it| it.weight).sum::<u64>() > epoch.total_weight()
        || (epoch.index_of(&shared.identity).is_none()
            && links.iter().all(|link| conflicts.contains_key(&link.key)));
    health.hold(Code::HistoryConflict, message.clone().filter(|_| is_odd_one));
    health.hold(Code::PeerConflict, message.filter(|_| !is_odd_one));
}
