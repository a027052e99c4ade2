//! Who is who, and who is connected.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fhs_consensus::{ChainState, Epoch, Header, Height, NetworkKey, Recipient, Signers};

use super::{Link, NetworkConfig};

/// What a peer is to us, most trusted first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    /// Of the current epoch, or of the one before, whose last messages may still matter.
    Validator,
    /// Named in our configuration.
    Listed,
    Stranger,
}

pub(crate) struct Roster {
    pub(crate) current: Arc<Epoch>,
    pub(super) previous: Option<Arc<Epoch>>,
    pub(super) links: BTreeMap<NetworkKey, Arc<Link>>,
    /// Those who are not strangers, and whom we have lost or failed to dial.
    pub(crate) unreachable: BTreeSet<NetworkKey>,
    /// Whether we are a validator that cannot vote, and so leave ourselves out of our status.
    pub(super) is_abstaining: bool,
    identity: NetworkKey,
    listed: BTreeSet<NetworkKey>,
}

impl Roster {
    pub(super) fn new(identity: NetworkKey, config: &NetworkConfig, chain: &ChainState) -> Self {
        Self {
            current: chain.epoch().clone(),
            previous: chain.previous_epoch().cloned(),
            links: BTreeMap::new(),
            unreachable: BTreeSet::new(),
            is_abstaining: false,
            identity,
            listed: config.peers.iter().map(|peer| peer.key).chain(config.allow.clone()).collect(),
        }
    }

    fn epochs(&self) -> impl Iterator<Item = &Arc<Epoch>> {
        [&self.current].into_iter().chain(&self.previous)
    }

    pub(crate) fn role(&self, key: &NetworkKey) -> Role {
        if self.epochs().any(|epoch| epoch.index_of(key).is_some()) {
            Role::Validator
        } else if self.listed.contains(key) {
            Role::Listed
        } else {
            Role::Stranger
        }
    }

    /// Whether `key` is a validator of the current epoch.
    pub(super) fn is_seated(&self, key: &NetworkKey) -> bool {
        self.current.index_of(key).is_some()
    }

    /// A current validator's name.
    pub(super) fn name(&self, key: &NetworkKey) -> Option<&str> {
        Some(&self.current.validator(self.current.index_of(key)?).ok()?.name)
    }

    /// The node that proposed `header`, if we know its epoch.
    pub(super) fn author(&self, header: &Header) -> Option<NetworkKey> {
        let epoch = self.epochs().find(|epoch| epoch.number() == header.epoch)?;
        Some(epoch.validator(header.author).ok()?.network_key)
    }

    /// How logs name a peer.
    pub(crate) fn label(&self, key: &NetworkKey) -> String {
        self.name(key).map_or_else(|| key.to_string(), str::to_owned)
    }

    /// The connections that both ends have accepted.
    pub(crate) fn ready(&self) -> impl Iterator<Item = &Arc<Link>> {
        self.links.values().filter(|link| link.is_ready())
    }

    pub(super) fn strangers(&self) -> impl Iterator<Item = &Arc<Link>> {
        self.links.values().filter(|link| self.role(&link.key) == Role::Stranger)
    }

    pub(super) fn for_each(&self, to: Recipient, visit: impl FnMut(&Arc<Link>)) {
        match to {
            Recipient::Peer(key) => self.links.get(&key).into_iter().for_each(visit),
            Recipient::Validators => {
                let validators = self.current.validators().iter();
                validators.filter_map(|v| self.links.get(&v.network_key)).for_each(visit);
            }
            Recipient::Everyone => self.links.values().for_each(visit),
        }
    }

    /// The validators that we are, or are connected to.
    pub(super) fn linked_validators(&self) -> Signers {
        let own = Some(&self.identity).filter(|_| !self.is_abstaining);
        let keys = self.ready().map(|link| &link.key).chain(own);
        Signers::new(&self.current, keys.filter_map(|key| self.current.index_of(key)))
    }

    /// Whether `link`'s status shows that it will not hear from `author` directly.
    pub(super) fn lacks_link(&self, link: &Link, author: &NetworkKey) -> bool {
        let state = link.state();
        let Some(status) = state.status.as_ref().filter(|_| link.key != *author) else {
            return false;
        };
        // A peer in any other epoch has no use for our proposals.
        self.epochs().find(|epoch| epoch.number() == status.epoch).is_some_and(|epoch| {
            epoch.index_of(author).is_none_or(|index| !status.links.iter().any(|i| i == index))
        })
    }

    /// The greatest height that over a third of the weight claims, so an honest validator does.
    pub(crate) fn vouched_height(&self) -> Option<Height> {
        let claims = self.current.validators().iter().filter_map(|validator| {
            let (_, height) = self.links.get(&validator.network_key)?.claim()?;
            Some((height, validator.weight))
        });
        vouched(claims.collect(), self.current.total_weight())
    }
}

fn vouched(mut claims: Vec<(Height, u64)>, total_weight: u64) -> Option<Height> {
    claims.sort_unstable();
    let mut sum = 0;
    claims.into_iter().rev().find_map(|(height, weight)| {
        sum += weight;
        (3 * sum > total_weight).then_some(height)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_third_of_the_weight_cannot_vouch_for_a_height() {
        let lie = Height(u64::MAX);
        assert_eq!(vouched(vec![(lie, 1)], 3), None);
        assert_eq!(vouched(vec![(Height(7), 1), (lie, 1), (Height(9), 1)], 4), Some(Height(9)));
        assert_eq!(vouched(vec![(Height(7), 5), (lie, 1), (lie, 1)], 7), Some(Height(7)));
    }
}
