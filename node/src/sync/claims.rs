//! Whether to believe what peers say about the block that we need next.
//!
//! A liar could keep a node from the snapshot that it needs, by claiming to hold a block that all
//! others have pruned. Or it could send a healthy node looking for one, by claiming to have pruned
//! a block that does not exist yet.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fhs_consensus::{Height, NetworkKey};
use fhs_ledger::Store;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::fetch;
use super::trust::Lineage;
use crate::network::{Link, Role, Shared};

/// A peer that fails this often to send the next block is taken not to hold it, for a while.
const FAILURES_BEFORE_DOUBT: u32 = 3;
const DOUBT_LASTS: Duration = Duration::from_secs(60);

/// How many peers are asked for proof at once.
const MAX_PROVERS: usize = 8;

/// What has been learnt of the known peers' claims. It outlives the restart for a snapshot, or the
/// liar would be believed afresh.
#[derive(Default)]
pub(crate) struct Claims(Mutex<Findings>);

#[derive(Default)]
struct Findings {
    /// Our height when the failures happened.
    stuck_at: Height,
    /// How often each peer has failed since, and when last.
    failures: BTreeMap<NetworkKey, (u32, Instant)>,
    /// The highest block that a peer has proved to be final.
    proved: Height,
}

/// A peer, with the oldest and the newest block that it claims.
type Claim = (Arc<Link>, Height, Height);

impl Claims {
    /// Notes that `peer` did not send blocks that it claims to hold.
    pub(super) fn note_failure(&self, network: &Shared, peer: NetworkKey) {
        if network.role(&peer) == Role::Stranger {
            return;
        }
        let (height, mut findings) = (network.height(), self.0.lock());
        if std::mem::replace(&mut findings.stuck_at, height) != height {
            findings.failures.clear();
        }
        let before = findings.failures.get(&peer).map_or(0, |(count, _)| *count);
        findings.failures.insert(peer, (before.saturating_add(1), Instant::now()));
    }

    /// The claims of the known peers that are not in doubt.
    fn believed(&self, network: &Shared) -> Vec<Claim> {
        let (roster, findings) = (network.roster(), self.0.lock());
        let is_doubted = |link: &Link| {
            let failed = findings.failures.get(&link.key);
            findings.stuck_at == network.height()
                && failed.is_some_and(|(count, last)| {
                    *count >= FAILURES_BEFORE_DOUBT && last.elapsed() < DOUBT_LASTS
                })
        };
        let known = roster.ready().filter(|link| roster.role(&link.key) != Role::Stranger);
        let claim = |link: &Arc<Link>| link.claim().map(|(from, to)| (link.clone(), from, to));
        known.filter(|link| !is_doubted(link)).filter_map(claim).collect()
    }

    /// Whether some peer is believed to have pruned nothing that we lack.
    pub(super) fn has_unpruned_peer(&self, network: &Shared) -> bool {
        self.believed(network).iter().any(|(_, oldest, _)| *oldest <= network.height() + 1)
    }

    /// The peers that are ahead of us, if all of them say that they have pruned the next block.
    fn pruners(&self, network: &Shared) -> Vec<Claim> {
        let (height, mut ahead) = (network.height(), self.believed(network));
        ahead.retain(|(.., newest)| *newest > height);
        let has_next = ahead.iter().any(|(_, oldest, _)| *oldest <= height + 1);
        if has_next { Vec::new() } else { ahead }
    }

    /// Whether the chain has passed the next block: an honest validator says so, or there is proof.
    /// A faulty one may hold proof that all others lack, so proof does not stand against an honest
    /// validator that is no further than we are.
    fn has_chain_moved_on(&self, network: &Shared) -> bool {
        let (next, claims) = (network.height() + 1, self.believed(network));
        let roster = network.roster();
        let level = claims.iter().filter(|(.., newest)| *newest < next);
        let seats = level.filter_map(|(link, ..)| roster.current.index_of(&link.key));
        let weights =
            seats.filter_map(|seat| roster.current.validator(seat).ok()).map(|it| it.weight);
        let is_level = 3 * weights.sum::<u64>() > roster.current.total_weight();
        roster.vouched_height() > Some(next) || (self.0.lock().proved > next && !is_level)
    }

    /// The oldest block to be had, if the chain has moved on and no known peer has the next block.
    pub(super) fn pruned_past(&self, network: &Shared) -> Option<Height> {
        let oldest = self.pruners(network).into_iter().map(|(_, oldest, _)| oldest).min();
        oldest.filter(|_| self.has_chain_moved_on(network))
    }

    /// Has the peers prove that the chain has moved on, if only their word stands for that.
    pub(super) async fn seek_proof(&self, network: &Shared, store: &Store) {
        let mut pruners = self.pruners(network);
        if self.has_chain_moved_on(network) || self.0.lock().proved > network.height() + 1 {
            return;
        }
        pruners.sort_by_cached_key(|_| rand::random::<u8>());
        let lineage = Lineage::new(store.chain().epoch().clone(), None);
        let asked = pruners.into_iter().take(MAX_PROVERS).map(|it| prove(lineage.clone(), it));
        let mut asked: FuturesUnordered<_> = asked.collect();
        while let Some(answer) = asked.next().await {
            if let Some(height) = answer {
                let mut findings = self.0.lock();
                findings.proved = findings.proved.max(height);
                return;
            }
        }
    }
}

/// Asks for one block from the middle of a claim, where it has been stored and is not being pruned.
async fn prove(lineage: Lineage, (link, oldest, newest): Claim) -> Option<Height> {
    let height = oldest + newest.since(oldest) / 2;
    let range = fetch::range(link.clone(), height, 1).await?;
    let client = lineage.extended_by(link).await?.client;
    client.verify_block(&range.proof).ok().map(|header| header.height)
}
