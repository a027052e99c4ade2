//! Who has lost their turns as primary, and why. A pure fold over blocks.

use std::collections::{BTreeMap, BTreeSet};

use borsh::{BorshDeserialize, BorshSerialize};

use crate::{Epoch, Hash, Header, Height, Offence, Round, ValidatorIndex, View};

/// A longer gap in the chain is an outage, and nobody's fault.
const LONGEST_BLAMED_GAP: u64 = 256;

/// Why a validator is listed.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Cause {
    /// An offence was proved.
    Banned {
        /// Which kind.
        offence: Offence,
        /// The transaction that holds the proof.
        transaction: Hash,
    },
    /// It kept missing its turns.
    Suspended {
        /// How many in a row.
        misses: u64,
    },
}

/// One entry of the blacklist.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Listing {
    /// The validator's name, which outlasts its keys.
    pub validator: String,
    /// Why it is listed.
    pub cause: Cause,
    /// The height of the block that listed it.
    pub since_height: Height,
    /// That block's view.
    pub since_view: View,
    /// The first view in which it may lead again.
    pub until_view: View,
}

impl Listing {
    /// Whether this is a ban, not a suspension.
    pub fn is_ban(&self) -> bool {
        matches!(self.cause, Cause::Banned { .. })
    }
}

/// What the chain remembers of a validator between listings.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
struct Record {
    /// Turns missed since its last block. A suspension does not reset this, so a validator that is
    /// still dead afterwards costs one view, not several.
    misses: u64,
    /// The length of its last suspension.
    suspended_for: u64,
    /// The end of its last suspension.
    suspended_until: View,
    /// Its last conviction answered for every offence up to this round.
    convicted: Option<Round>,
}

/// The listed validators. Together they weigh less than a third.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Blacklist {
    /// Oldest first.
    listings: Vec<Listing>,
    records: BTreeMap<String, Record>,
}

impl Blacklist {
    /// The entries that are in force in `view`, oldest first.
    pub fn listings(&self, view: View) -> impl Iterator<Item = &Listing> {
        self.listings.iter().filter(move |listing| view < listing.until_view)
    }

    fn listing(&self, name: &str, view: View) -> Option<&Listing> {
        self.listings(view).find(|listing| listing.validator == name)
    }

    /// The primary of `view`: the rotation runs over the validators that are not listed.
    pub(crate) fn primary(&self, epoch: &Epoch, view: View) -> ValidatorIndex {
        let candidates: Vec<_> = (0..)
            .zip(epoch.validators())
            .filter(|(_, validator)| self.listing(&validator.name, view).is_none())
            .map(|(index, validator)| (index, validator.weight))
            .collect();
        epoch.spec().pick(view, &candidates)
    }

    /// Whether proof of an offence in `round` would add nothing in `view`.
    pub(crate) fn has_answered(&self, name: &str, round: Round, view: View) -> bool {
        self.records.get(name).is_some_and(|record| record.convicted >= Some(round))
            || self.listing(name, view).is_some_and(Listing::is_ban)
    }

    /// Credits the block's author, and blames the primaries of the views that the block skips.
    /// `schedule` is the list by which those primaries were picked.
    pub(crate) fn note_block(&mut self, epoch: &Epoch, header: &Header, schedule: &Self) {
        self.listings.retain(|listing| header.view < listing.until_view);
        let parent = header.parent.view();
        if header.view.since(parent) <= LONGEST_BLAMED_GAP {
            let skipped = (parent.0..header.view.0).skip(1);
            let absent: Vec<_> = skipped.map(|view| schedule.primary(epoch, View(view))).collect();
            // If a third of the weight seems to have failed at once, the network did.
            if 3 * epoch.weight_of(BTreeSet::from_iter(absent.clone())) < epoch.total_weight() {
                for index in absent {
                    self.note_miss(epoch, header, &epoch.validators()[usize::from(index)].name);
                }
            }
        }
        let author = epoch.validator(header.author).ok();
        if let Some(record) = author.and_then(|author| self.records.get_mut(&author.name)) {
            record.misses = 0;
        }
    }

    fn note_miss(&mut self, epoch: &Epoch, header: &Header, name: &str) {
        if self.listing(name, header.view).is_some() {
            return;
        }
        let params = epoch.params();
        let mut record = self.records.remove(name).unwrap_or_default();
        record.misses += 1;
        if record.misses >= params.suspend_after_misses {
            let is_repeat = header.view.since(record.suspended_until) < params.max_suspension_views;
            let doubled = if is_repeat { 2 * record.suspended_for } else { 0 };
            let views = doubled.clamp(params.suspension_views, params.max_suspension_views);
            if self.list(epoch, header, name, Cause::Suspended { misses: record.misses }, views) {
                record.suspended_for = views;
                record.suspended_until = header.view + views;
            }
        }
        self.records.insert(name.to_owned(), record);
    }

    pub(crate) fn ban(
        &mut self,
        epoch: &Epoch,
        header: &Header,
        name: &str,
        offence: Round,
        cause: Cause,
    ) {
        let record = self.records.entry(name.to_owned()).or_default();
        record.convicted = Some(header.round().max(offence));
        self.list(epoch, header, name, cause, epoch.params().ban_views);
    }

    /// Adds an entry, if older ones can make room for it.
    fn list(
        &mut self,
        epoch: &Epoch,
        header: &Header,
        name: &str,
        cause: Cause,
        views: u64,
    ) -> bool {
        let listing = Listing {
            validator: name.to_owned(),
            cause,
            since_height: header.height,
            since_view: header.view,
            until_view: header.view + views,
        };
        let mut kept = self.listings.clone();
        kept.retain(|older| older.validator != name);
        while !fits(epoch, kept.iter().chain([&listing])) {
            if !evict(epoch, &mut kept, listing.is_ban()) {
                return false;
            }
        }
        kept.push(listing);
        self.listings = kept;
        true
    }

    /// Carries the list into `next`. A ban stays even if its validator leaves, in case it returns.
    pub(crate) fn enter_epoch(&mut self, ended: &Epoch, next: &Epoch) {
        self.listings.retain(|listing| listing.is_ban() || weight(next, &listing.validator) > 0);
        while !fits(next, &self.listings) && evict(next, &mut self.listings, true) {}
        self.records.retain(|name, _| weight(ended, name) + weight(next, name) > 0);
    }
}

fn weight(epoch: &Epoch, name: &str) -> u64 {
    epoch.validators().iter().find(|validator| validator.name == name).map_or(0, |v| v.weight)
}

fn fits<'a>(epoch: &Epoch, listings: impl IntoIterator<Item = &'a Listing>) -> bool {
    let listed: u64 = listings.into_iter().map(|listing| weight(epoch, &listing.validator)).sum();
    3 * listed < epoch.total_weight()
}

/// Removes the oldest suspension or, failing that and if allowed, the oldest ban that weighs anything.
fn evict(epoch: &Epoch, listings: &mut Vec<Listing>, bans_too: bool) -> bool {
    let weighs = |listing: &Listing| weight(epoch, &listing.validator) > 0;
    let suspension = listings.iter().position(|listing| !listing.is_ban());
    let oldest = suspension.or_else(|| listings.iter().position(weighs).filter(|_| bans_too));
    oldest.map(|position| listings.remove(position)).is_some()
}
