//! Whom a snapshot is taken from, going by how each peer has served so far.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use fhs_consensus::NetworkKey;

use crate::network::{Link, Role, Shared};

/// How many peers a snapshot is sought from.
const MAX_SOURCES: usize = 8;

/// How long a peer has for a chunk. Each strike doubles that, since our own link may be the slow one.
const CHUNK_PATIENCE: Duration = Duration::from_secs(5);
const MAX_DOUBLINGS: u32 = 3;

/// Lower is better: a peer's strikes, and whether it is a stranger.
pub(super) type Rank = (u32, bool);

pub(super) struct Sources<'a> {
    network: &'a Shared,
    /// How often each peer has let us down. Anyone can make keys, so strangers share one count.
    strikes: BTreeMap<Option<NetworkKey>, u32>,
}

impl<'a> Sources<'a> {
    pub(super) fn new(network: &'a Shared) -> Self {
        Self { network, strikes: BTreeMap::new() }
    }

    /// The peers to ask, best first.
    pub(super) fn best(&self) -> Vec<Arc<Link>> {
        let mut links: Vec<_> = self.network.roster().ready().cloned().collect();
        links.sort_by_cached_key(|link| (self.rank(link), rand::random::<u8>()));
        links.truncate(MAX_SOURCES);
        links
    }

    pub(super) fn rank(&self, link: &Link) -> Rank {
        let account = self.account(link);
        (self.strikes.get(&account).copied().unwrap_or(0), account.is_none())
    }

    pub(super) fn patience(&self, link: &Link) -> Duration {
        CHUNK_PATIENCE * (1 << self.rank(link).0.min(MAX_DOUBLINGS))
    }

    pub(super) fn strike(&mut self, link: &Link) {
        let strikes = self.strikes.entry(self.account(link)).or_default();
        *strikes = strikes.saturating_add(1);
    }

    fn account(&self, link: &Link) -> Option<NetworkKey> {
        (self.network.role(&link.key) != Role::Stranger).then_some(link.key)
    }
}
