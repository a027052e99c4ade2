//! What peers send about batches: notes, pieces and handovers.

use std::collections::BTreeSet;
use std::sync::Arc;

use fhs_consensus::{Hash, NetworkKey};

use super::{CHORES_PER_BEAT, Traffic};
use crate::handover::MAX_HANDED_BYTES;
use crate::origin::can_carry;
use crate::rebuild::Waiting;
use crate::shelf::Account;
use crate::spread::Outlook;
use crate::{Batch, Effect, Host, Note, Offer, Outline, Piece, Purpose, Willingness};

/// What one validator's handovers, or all other peers' together, may hold while they wait to be
/// checked.
const UNCHECKED_BYTES: usize = 4 * MAX_HANDED_BYTES;

impl Traffic {
    pub(crate) fn on_note(&mut self, from: NetworkKey, note: Note, host: &mut dyn Host) {
        let is_colleague = self.circle.is_validator() && self.circle.weight(&from) > 0;
        match note {
            Note::Receipt { through, arrived_us, willingness } => {
                self.courier.on_receipt(
                    from,
                    (through, arrived_us),
                    willingness,
                    self.tempo.now.us,
                );
            }
            Note::Holding(batches) if is_colleague => {
                self.holders.note(from, &batches, self.tempo.now.us);
                self.hear_of(from, &batches);
            }
            Note::Overdue(batches) if is_colleague => {
                let share_bytes = self.circle.share_bytes();
                batches
                    .iter()
                    .for_each(|name| self.shelf.vouch(name, from, share_bytes, &self.tempo));
                self.hear_of(from, &batches);
                self.spread.wake_by(self.tempo.now.us + self.tempo.beat_us / CHORES_PER_BEAT);
            }
            Note::Want(batches) => self.answer(from, batches, is_colleague, host),
            Note::Lack(batches) => self.search.on_lack(from, &batches),
            Note::Holding(_) | Note::Overdue(_) | Note::Outline(_) => {}
        }
    }

    /// Keeps an outline until its batches have come, and looks for them.
    pub(crate) fn await_batches(&mut self, from: NetworkKey, outline: Arc<Outline>) {
        let mut lacking = BTreeSet::new();
        for source in outline.sources().iter().filter(|it| self.shelf.find(&it.batch).is_none()) {
            let carrier =
                self.circle.epoch.validator(source.carrier).map_or(from, |it| it.network_key);
            self.search.need(source.batch, (from, carrier), &self.circle, &self.tempo);
            lacking.insert(source.batch);
        }
        self.rebuilds.wait(from, outline, lacking, self.tempo.now.us);
    }

    fn hear_of(&mut self, witness: NetworkKey, names: &[Hash]) {
        for name in names.iter().filter(|name| self.shelf.find(name).is_none()) {
            self.search.hear_of(*name, witness, &self.tempo);
        }
    }

    /// Sends each batch to each validator once a beat at most, which bounds what asking can cost us.
    fn answer(
        &mut self,
        to: NetworkKey,
        mut names: Vec<Hash>,
        is_colleague: bool,
        host: &mut dyn Host,
    ) {
        let (since_us, answered) = &mut self.answered;
        if self.tempo.now.us - *since_us >= self.tempo.beat_us {
            (*since_us, *answered) = (self.tempo.now.us, BTreeSet::new());
        }
        names.retain(|name| match self.shelf.find(name).filter(|_| is_colleague) {
            Some(batch) => {
                answered.insert((to, *name)) && !self.courier.send(to, batch, Purpose::Answer)
            }
            None => true,
        });
        if !names.is_empty() {
            host.perform(Effect::Note(to, Note::Lack(names)));
        }
    }

    /// Gives the outlines that can now be rebuilt.
    pub(crate) fn on_piece(
        &mut self,
        from: NetworkKey,
        (piece, arrived_us): (Piece, u64),
        host: &mut dyn Host,
    ) -> Vec<Waiting> {
        let (purpose, through) =
            (piece.purpose, piece.offset.saturating_add(piece.bytes.len() as u64));
        if piece.wants_receipt {
            let willingness = self.willingness(from, host);
            host.perform(Effect::Note(from, Note::Receipt { through, arrived_us, willingness }));
        }
        if purpose != Purpose::Handover && self.circle.weight(&from) == 0 {
            return Vec::new();
        }
        match self.courier.on_piece(from, piece, self.circle.max_batch_bytes()) {
            Ok(Some(batch)) if purpose == Purpose::Handover => self.take_over(from, batch, host),
            Ok(Some(batch)) => {
                return self.on_batch(Offer { from, purpose, batch: batch.into() }, host);
            }
            Ok(None) => {}
            Err(cause) => host.perform(Effect::Punish(from, cause)),
        }
        Vec::new()
    }

    fn on_batch(&mut self, offer: Offer, host: &mut dyn Host) -> Vec<Waiting> {
        let (from, name, is_answer) =
            (offer.from, offer.batch.name(), offer.purpose == Purpose::Answer);
        let is_wanted = self.search.on_batch(name, from, is_answer, self.tempo.now.us);
        let account = if is_answer { Account::Answered(from) } else { Account::Pushed(from) };
        let share_bytes = if is_answer && !is_wanted { 0 } else { self.circle.share_bytes() };
        if self.shelf.hold(&offer.batch, account, share_bytes, self.tempo.now) {
            host.perform(Effect::Admit(offer));
            self.plan_report(false);
        } else if is_wanted {
            self.shelf.retire(offer.batch);
        } else {
            return Vec::new();
        }
        self.rebuilds.on_batch(&name)
    }

    /// What `from`'s handovers hold of the queue for checking. Those who are no validators share.
    fn unchecked_bytes(&self, from: NetworkKey) -> usize {
        let is_validator = |peer: &NetworkKey| self.circle.weight(peer) > 0;
        let shares =
            |peer: &NetworkKey| *peer == from || !(is_validator(peer) || is_validator(&from));
        self.unchecked_bytes.iter().filter(|(peer, _)| shares(peer)).map(|(_, bytes)| bytes).sum()
    }

    fn willingness(&self, from: NetworkKey, host: &mut dyn Host) -> Willingness {
        if self.intake.is_full(host.pool().backlog())
            || self.unchecked_bytes(from) > UNCHECKED_BYTES / 2
        {
            Willingness::Full
        } else if self.origin.is_behind(&self.tempo) || !can_carry(&self.circle) {
            Willingness::Busy
        } else {
            Willingness::Idle
        }
    }

    /// What is dropped here is not lost: its sender still holds it, and tries another helper.
    fn take_over(&mut self, from: NetworkKey, batch: Batch, host: &mut dyn Host) {
        if self.unchecked_bytes(from) < UNCHECKED_BYTES {
            *self.unchecked_bytes.entry(from).or_default() += batch.memory_bytes();
            if self.circle.weight(&from) > 0 {
                self.origin.helped_us = Some(self.tempo.now.us);
            }
            host.perform(Effect::Admit(Offer {
                from,
                purpose: Purpose::Handover,
                batch: batch.into(),
            }));
        }
    }

    pub(crate) fn on_admitted(
        &mut self,
        Offer { from, purpose, batch }: Offer,
        host: &mut dyn Host,
    ) {
        if purpose == Purpose::Handover {
            let left = self
                .unchecked_bytes
                .remove(&from)
                .unwrap_or(0)
                .saturating_sub(batch.memory_bytes());
            return self.unchecked_bytes.extend((left > 0).then_some((from, left)));
        }
        let was_busy = self.is_busy();
        self.shelf.admit(&batch.name(), &self.tempo, host.pool());
        self.plan_report(self.is_busy() != was_busy);
    }

    /// Has the shelf looked over when its newest batch is due to be reported, or else at once.
    fn plan_report(&mut self, is_urgent: bool) {
        let (Self { circle, tempo, .. }, is_busy) = (&*self, self.is_busy());
        match self.turn.filter(|_| !is_urgent) {
            Some(turn) => {
                let due_us = self.spread.next_look_us(&Outlook { circle, tempo, turn, is_busy });
                self.spread.wake_by(due_us);
            }
            None => self.spread.wake_by(0),
        }
    }
}
