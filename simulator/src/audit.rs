//! How every scenario ends: with a stretch in which the network is timely, signatures cost CPU
//! time, and the Byzantine validators carry on. Agreement and eventual progress are not enough then.
//! Offenders must be banned, honest primaries must lose no turn, and their views must stay quick.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use fhs_consensus::{Committed, Hash, Message, Phase, Protocol, Round, View};
use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::checker::Violation;
use crate::network::{Conditions, NodeId};
use crate::prices::Prices;
use crate::timeline::{MILLISECOND, SECOND};
use crate::world::{Envelope, Packet, World};

/// A timely network delivers within a thirtieth of the usual timeout.
const DELAY_US: u64 = 20 * MILLISECOND;
const JITTER_US: u64 = 10 * MILLISECOND;

/// How often Byzantine validators may act unasked: as often as a node lets a peer send.
const SCHEME_EVERY_US: u64 = 10 * MILLISECOND;

/// How long a node takes to give up on pieces that were lost, as none are on a real connection.
const LOST_PIECES_US: u64 = 2 * SECOND;

const PATIENCE_US: u64 = 120 * SECOND;

/// How many views it may take an offence to be shown, proved and handed to a primary.
const VIEWS_TO_PROVE: u64 = 3;

pub(crate) fn timely() -> Conditions {
    Conditions { jitter_us: JITTER_US, ..Conditions::steady(DELAY_US) }
}

/// Clients' transactions, one after another.
pub(crate) struct Audit {
    /// The running nodes that are honest and whose clocks and disks are in order.
    pub(crate) sound: Vec<NodeId>,
    pub(crate) transactions: usize,
    /// The longest pause before each, in which an idle chain comes to rest.
    pub(crate) pause_us: u64,
}

impl Audit {
    /// Runs the stretch and its checks. Returns the transactions' median wait.
    pub(crate) fn run(&self, world: &mut World) -> u64 {
        if self.sound.is_empty() || !world.checker.violations.is_empty() {
            return 0;
        }
        world.network.conditions = timely();
        world.setup.program.prices = Some(Prices::TYPICAL);
        world.setup.program.execution_us = world.setup.program.execution_us.min(10 * MILLISECOND);
        if world.now_us() > 0 && !self.let_settle(world) {
            return 0;
        }
        let rounds = self.sound.iter().map(|&id| world.round(id));
        let last_unjudged = rounds.max().unwrap_or_default();
        let offences = self.watch_for_offences(world);

        let (mut waits_us, mut views_us) = (Vec::new(), BTreeMap::new());
        for _ in 0..self.transactions {
            let pause_us = world.random.random_range(0..=self.pause_us);
            world.run_with_schemes(pause_us, |_| false);
            let Some(wait_us) = self.serve_client(world, &mut views_us) else { return PATIENCE_US };
            waits_us.push(wait_us);
        }
        world.filter = None;
        self.require_no_blame(world, last_unjudged);
        self.require_bans(world, &offences.borrow().found);
        self.require_pace(world, &views_us);
        median(waits_us)
    }

    /// Lets packets that were held up arrive, and everyone catch up.
    fn let_settle(&self, world: &mut World) -> bool {
        let held_us = world.network.pieces_clear_us().saturating_sub(world.now_us());
        world.run_for(held_us + LOST_PIECES_US);
        let transaction = world.submit(self.sound[0]);
        world.require_progress(PATIENCE_US, |world, id| world.has_committed(id, transaction));
        world.checker.violations.is_empty()
    }

    /// Submits a transaction, and times it and each whole view that its node spends waiting.
    fn serve_client(&self, world: &mut World, views_us: &mut BTreeMap<Round, u64>) -> Option<u64> {
        let client = *self.sound.choose(&mut world.random)?;
        let (sent_us, transaction) = (world.now_us(), world.submit(client));
        let mut entered_us = None;
        while !world.has_committed(client, transaction) {
            let round = world.round(client);
            let left_us = (sent_us + PATIENCE_US).saturating_sub(world.now_us());
            let has_moved = world.run_with_schemes(left_us, |world| {
                world.round(client) != round || world.has_committed(client, transaction)
            });
            world.checker.require(has_moved, || Violation::Stalled { node: client });
            let now_us = has_moved.then(|| world.idle_us(client))?;
            // A follower may learn that a view has ended only from a later primary, who may be faulty.
            if world.round(client) != round && world.replica(client).seat().is_some() {
                views_us
                    .extend(entered_us.replace(now_us).map(|since_us| (round, now_us - since_us)));
            }
        }
        Some(world.idle_us(client) - sent_us)
    }

    /// Whether the validator at `index` of the epoch that follows `committed` is sound.
    fn is_sound(&self, world: &World, committed: &Committed, index: u16) -> bool {
        let key = committed.state.epoch().validator(index).map(|validator| validator.network_key);
        self.sound.iter().any(|&id| Ok(world.nodes[id].identity) == key)
    }

    /// The committed blocks of sound authors.
    fn sound_rounds<'a>(&'a self, world: &'a World) -> impl Iterator<Item = Round> + 'a {
        let pairs = world.checker.chain.array_windows();
        let pairs = pairs.map(|[parent, child]| (parent, child.block.header()));
        let sound = pairs.filter(|(parent, header)| self.is_sound(world, parent, header.author));
        sound.map(|(_, header)| header.round())
    }

    /// A validator is suspended only for turns that the chain skips, so none may be a sound one's.
    fn require_no_blame(&self, world: &mut World, last_unjudged: Round) {
        let blamed = world.checker.chain.array_windows().find_map(|[earlier, parent, child]| {
            let header = child.block.header();
            let skipped = (header.parent.view().0 + 1..header.view.0).map(View);
            let skipped = skipped.filter(|&view| !may_have_two_primaries(earlier, parent, view));
            let mut skipped = skipped.map(|view| Round { epoch: header.epoch, view });
            skipped.find(|&round| {
                round > last_unjudged
                    && self.is_sound(world, parent, parent.state.primary(round.view))
            })
        });
        world.checker.violations.extend(blamed.map(|round| Violation::Blamed { round }));
    }

    /// An offender must be listed as banned, if a sound primary has had its turn in time.
    fn require_bans(&self, world: &mut World, offences: &BTreeMap<String, Round>) {
        let evidence_views = world.setup.params.evidence_views;
        let unpunished = offences.iter().find(|&(name, offence)| {
            let provable = offence.view + VIEWS_TO_PROVE..=offence.view + evidence_views;
            let could_ban =
                |round: Round| round.epoch == offence.epoch && provable.contains(&round.view);
            // A ban that is in force when the offence is seen answers for it.
            let seen_from = View(offence.view.since(View(VIEWS_TO_PROVE)));
            let is_banned = |committed: &Committed| {
                let mut listings = committed.state.summary().blacklist.listings(seen_from);
                listings.any(|listing| listing.is_ban() && listing.validator == *name)
            };
            self.sound_rounds(world).any(could_ban) && !world.checker.chain.iter().any(is_banned)
        });
        let violation =
            unpunished.map(|(name, &round)| Violation::Unpunished { name: name.clone(), round });
        world.checker.violations.extend(violation);
    }

    /// A sound primary's view takes two hops, or six in the basic variant. Twice that is too slow.
    fn require_pace(&self, world: &mut World, views_us: &BTreeMap<Round, u64>) {
        let hops = if world.setup.protocol == Protocol::Pipelined { 2 } else { 6 };
        let timed = self.sound_rounds(world).filter_map(|round| views_us.get(&round).copied());
        let timed: Vec<_> = timed.collect();
        // A few views can all be slow for one cause, such as a block that had to be fetched.
        if timed.len() >= 5 {
            world.checker.require_pace(median(timed), hops * (DELAY_US + JITTER_US));
        }
    }

    fn watch_for_offences(&self, world: &mut World) -> Rc<RefCell<Offences>> {
        let (offences, sound) = (Rc::<RefCell<Offences>>::default(), self.sound.clone());
        let watched = offences.clone();
        world.filter = Some(Box::new(move |envelope, world| {
            if sound.contains(&envelope.to) && !world.nodes[envelope.from].is_honest {
                watched.borrow_mut().inspect(envelope, world);
            }
            true
        }));
        offences
    }
}

/// While a change to the blacklist settles, a block on `parent` may have a rival on the block before
/// or after it, by another primary. The two can split the votes, once for each change.
fn may_have_two_primaries(earlier: &Committed, parent: &Committed, view: View) -> bool {
    let (before, after) = (earlier.state.summary(), parent.state.summary());
    !before.settled_blacklist.listings(view).eq(after.blacklist.listings(view))
}

/// What the faulty nodes have shown to sound ones, judged apart from the replica's own code.
#[derive(Default)]
struct Offences {
    /// The first block that each recipient was shown by each signer, in a proposal or in a vote.
    shown: BTreeMap<(NodeId, u16, Round, Option<Phase>), Hash>,
    /// Each offender's first offence.
    found: BTreeMap<String, Round>,
}

impl Offences {
    fn inspect(&mut self, Envelope { from, to, packet }: &Envelope, world: &World) {
        let epoch = world.replica(*to).committed().epoch();
        let sender = epoch.index_of(&world.nodes[*from].identity);
        let (signer, round, phase, block, is_unjustified) = match packet {
            Packet::Proposal(block) if block.signed_header().verify_signature(epoch).is_ok() => {
                let header = block.header();
                let is_unjustified = header.verify_justification(epoch).is_err();
                (header.author, header.round(), None, block.hash(), is_unjustified)
            }
            Packet::Message(Message::Vote(vote))
                if Some(vote.signer) == sender && vote.verify(epoch).is_ok() =>
            {
                (
                    vote.signer,
                    vote.ballot.round(),
                    Some(vote.ballot.phase),
                    vote.ballot.block,
                    false,
                )
            }
            _ => return,
        };
        if round.view.0.abs_diff(world.replica(*to).view().0) > 1 {
            return;
        }
        let is_second = *self.shown.entry((*to, signer, round, phase)).or_insert(block) != block;
        if is_second || is_unjustified {
            let name = epoch.validators()[usize::from(signer)].name.clone();
            self.found.entry(name).or_insert(round);
        }
    }
}

impl World {
    fn round(&self, id: NodeId) -> Round {
        let replica = self.replica(id);
        Round { epoch: replica.committed().epoch().number(), view: replica.view() }
    }

    /// [`World::run_until`], with the Byzantine validators acting of their own accord as well.
    fn run_with_schemes(&mut self, duration_us: u64, is_done: impl Fn(&Self) -> bool) -> bool {
        if !self.setup.tactics.iter().any(|tactic| tactic.is_scheme()) {
            return self.run_until(duration_us, is_done);
        }
        let end_us = self.now_us() + duration_us;
        loop {
            let next_us = (self.now_us() + 1).next_multiple_of(SCHEME_EVERY_US);
            if self.run_until(next_us.min(end_us) - self.now_us(), &is_done) {
                return true;
            }
            if next_us > end_us {
                return false;
            }
            self.scheme();
        }
    }
}

fn median(mut values: Vec<u64>) -> u64 {
    values.sort_unstable();
    values.get(values.len() / 2).copied().unwrap_or(0)
}
