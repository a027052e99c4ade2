//! Joins the parts that move transactions: what arrives goes to the part that it is for, and each
//! part is run when it may have something to do.

mod receiving;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fhs_consensus::{Block, Epoch, Hash, NetworkKey};

use crate::circle::Circle;
use crate::courier::Courier;
use crate::holders::Holders;
use crate::intake::Intake;
use crate::omissions::Omissions;
use crate::origin::{Origin, can_carry};
use crate::rebuild::Rebuilds;
use crate::search::Search;
use crate::shelf::Shelf;
use crate::spread::{Outlook, Spread, Turn, overdue};
use crate::tempo::{Tempo, earliest};
use crate::{Dialect, Effect, Host, Link, Note, Purpose};

/// How many times in a beat we look over what is waiting.
const CHORES_PER_BEAT: u64 = 10;

/// For how many blocks a large one makes the chain count as carrying a load.
const LOADED_BLOCKS: u64 = 3;

/// Followers and sync get at least this much of a full uplink.
const LEAST_RATION_BYTES_PER_SECOND: u64 = 64 << 10;

pub(crate) struct Traffic {
    pub(crate) circle: Circle,
    pub(crate) tempo: Tempo,
    pub(crate) shelf: Shelf,
    pub(crate) holders: Holders,
    pub(crate) rebuilds: Rebuilds,
    pub(crate) search: Search,
    pub(crate) intake: Intake,
    courier: Courier,
    origin: Origin,
    spread: Spread,
    omissions: Omissions,
    turn: Option<Turn>,
    loaded_through: Option<u64>,
    /// Each peer's handovers that the pool has yet to see.
    unchecked_bytes: BTreeMap<NetworkKey, usize>,
    /// The batches that each peer has been sent on request in this beat.
    answered: (u64, BTreeSet<(NetworkKey, Hash)>),
    chores_us: Option<u64>,
    /// When the chores were last done, and what had been delivered by then.
    last_chores: (u64, u64),
    ration: Option<u64>,
}

impl Traffic {
    pub(crate) fn new(identity: NetworkKey, epoch: &Arc<Epoch>) -> Self {
        let mut tempo = Tempo::default();
        tempo.set_params(epoch.params());
        Self {
            circle: Circle::new(identity, epoch),
            tempo,
            shelf: Shelf::default(),
            holders: Holders::default(),
            rebuilds: Rebuilds::default(),
            search: Search::default(),
            intake: Intake::default(),
            courier: Courier::default(),
            origin: Origin::default(),
            spread: Spread::default(),
            omissions: Omissions::default(),
            turn: None,
            loaded_through: None,
            unchecked_bytes: BTreeMap::new(),
            answered: Default::default(),
            chores_us: None,
            last_chores: (0, 0),
            ration: None,
        }
    }

    pub(crate) fn deadline(&self) -> Option<u64> {
        let parts = [self.origin.due_us, self.spread.due_us, self.search.due_us];
        parts.into_iter().fold(self.chores_us, earliest)
    }

    pub(crate) fn is_sealing_later(&self) -> bool {
        self.origin.has_open_batch()
    }

    pub(crate) fn set_epoch(&mut self, epoch: &Arc<Epoch>) {
        self.circle.set_epoch(epoch);
        self.tempo.set_params(epoch.params());
        self.spread.note_connection(self.circle.identity, &mut self.shelf);
    }

    pub(crate) fn set_links(&mut self, links: &[(NetworkKey, Option<Link>)]) {
        self.circle.set_links(links.iter().copied());
        for &(peer, link) in links {
            self.courier.reset(peer, link.is_some_and(|link| link.dialect == Dialect::Batches));
            self.holders.forget(&peer);
            self.search.forget(&peer);
            if self.circle.weight(&peer) > 0 {
                self.spread.note_connection(peer, &mut self.shelf);
            }
        }
    }

    /// Whether recent blocks held more than a proposal can carry itself. Ours then carries nothing
    /// inline, since whatever it would is on its way to the others already.
    pub(crate) fn is_loaded(&self) -> bool {
        self.loaded_through.is_some_and(|blocks| self.tempo.now.blocks < blocks)
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.is_loaded() || self.shelf.ready_bytes > self.circle.inline_bytes()
    }

    pub(crate) fn note_block(&mut self, block: &Block) {
        self.tempo.note_block();
        self.circle.set_pace(self.tempo.view_us);
        self.rebuilds.on_block(block.hash());
        let bytes: usize = block.body().transactions.iter().map(|it| it.block_bytes()).sum();
        if bytes > self.circle.inline_bytes() {
            self.loaded_through = Some(self.tempo.now.blocks + LOADED_BLOCKS);
        }
    }

    /// Catches up with a pool whose branch, which ends in `tip`, or whose state has changed.
    pub(crate) fn refresh(&mut self, tip: Option<&Block>, host: &mut dyn Host) {
        self.shelf.refresh(self.tempo.now.us, host.pool());
        self.origin.again.extend(self.origin.handovers.refresh(
            &self.circle,
            &self.tempo,
            host.pool(),
        ));
        if let Some(verdict) =
            tip.and_then(|tip| self.omissions.judge(tip, &self.circle, &self.shelf))
        {
            host.perform(verdict);
        }
    }

    /// Does all that is due.
    pub(crate) fn run(&mut self, turn: Turn, host: &mut dyn Host) {
        let is_new_turn = self.turn.replace(turn) != Some(turn);
        if is_new_turn {
            self.spread.wake_by(0);
        }
        if self.chores_us.take_if(|due_us| *due_us <= self.tempo.now.us).is_some() {
            self.do_chores(host);
        }
        loop {
            let outlook =
                Outlook { circle: &self.circle, tempo: &self.tempo, turn, is_busy: self.is_busy() };
            self.spread.run(&outlook, &mut self.shelf, &mut self.courier, host);
            self.courier.pump(self.tempo.now.us, host);
            if !self.origin.run(&outlook, &mut self.shelf, &mut self.courier, host) {
                if is_new_turn {
                    self.omissions.begin(&outlook, &self.shelf);
                }
                break;
            }
            self.spread.wake_by(0);
        }
        self.search.run(&self.circle, &self.tempo, host);
        if self.chores_us.is_none() && !self.is_idle(host) {
            self.chores_us = Some(self.tempo.now.us + self.tempo.beat_us / CHORES_PER_BEAT);
        }
    }

    fn is_idle(&self, host: &mut dyn Host) -> bool {
        self.shelf.is_empty()
            && self.origin.is_idle()
            && self.rebuilds.is_empty()
            && self.ration.is_none()
            && self.courier.is_idle()
            && host.pool().backlog().waiting_bytes == 0
    }

    fn do_chores(&mut self, host: &mut dyn Host) {
        self.refresh(None, host);
        let late = overdue(&mut self.shelf, &self.circle, &self.tempo, host);
        if !late.is_empty() {
            self.spread.wake_by(0);
            self.press(late, host);
        }
        self.holders.tidy(&self.shelf, &self.tempo);
        self.rebuilds.tidy(&self.tempo).into_iter().for_each(|fetch| host.perform(fetch));
        let Self { shelf, origin, .. } = self;
        self.courier.tidy(self.tempo.now.us, |name, purpose| match purpose {
            Purpose::Push => shelf.held(name).is_some(),
            Purpose::Answer => shelf.find(name).is_some(),
            Purpose::Handover => origin.handovers.holds(name),
        });
        let limit_bytes = self.intake.sample(host.pool().backlog(), &self.tempo);
        host.pool().limit_backlog(limit_bytes);
        self.set_ration(host);
        if self.is_idle(host) {
            self.intake.pause();
        }
    }

    /// Tells the validators of overdue batches, or hands them over if we cannot reach a quorum.
    fn press(&mut self, late: Vec<Hash>, host: &mut dyn Host) {
        if can_carry(&self.circle) {
            for &peer in &self.circle.modern {
                host.perform(Effect::Note(peer, Note::Overdue(late.clone())));
            }
            return;
        }
        for name in &late {
            self.origin.again.extend(self.shelf.find(name).cloned());
            self.shelf.release(name);
        }
    }

    /// While our batches wait for a full uplink, other bulk gets no more of it than they do.
    fn set_ration(&mut self, host: &mut dyn Host) {
        let now = (self.tempo.now.us, self.courier.delivered_bytes);
        let (then_us, then_bytes) = std::mem::replace(&mut self.last_chores, now);
        let rate = (now.1 - then_bytes) * 1_000_000 / (now.0 - then_us).max(1);
        let is_full =
            self.origin.is_behind(&self.tempo) && self.courier.is_congested(&self.circle, now.0);
        let ration = is_full.then_some(rate.max(LEAST_RATION_BYTES_PER_SECOND));
        if std::mem::replace(&mut self.ration, ration) != ration {
            host.perform(Effect::Ration(ration));
        }
    }
}
