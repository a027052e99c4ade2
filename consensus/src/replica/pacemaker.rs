//! Entering views and giving up on them (rule 7), and summing NEWVIEWs into AggQCs (rule 6).

use std::collections::BTreeMap;

use super::{Replica, WINDOW_VIEWS};
use crate::{
    Action, AggQc, Message, NetworkKey, NewView, Notice, Now, Phase, Recipient, ValidatorIndex,
    View, Vote, VoteSignature,
};

/// Views since the last commit that one failure accounts for. Back-off starts beyond them.
const VIEWS_BEFORE_BACKOFF: u64 = 3;

/// The share of the timeout that we wait for a primary that we cannot reach, or hold proof against.
/// Giving up is always safe, and this is what makes a dead or forking primary cheap.
const SUSPECT_TIMEOUT_DIVISOR: u64 = 20;

/// All that starts afresh with each view.
pub(super) struct CurrentView {
    pub(super) view: View,
    /// The AggQC by which we entered, if it was one. The highQC is at least as high as its claims.
    pub(super) entry: Option<AggQc>,
    /// Whether we are waiting for the driver to pick our proposal's transactions.
    pub(super) assembling: bool,
    /// Whether we have reported why we withhold our vote.
    pub(super) has_objected: bool,
    /// Our latest vote, and whom it is for.
    pub(super) vote: Option<(Vote, Vec<ValidatorIndex>)>,
    pub(super) entered_us: u64,
    busy_since_us: Option<u64>,
    resend_us: u64,
    has_prompted: bool,
    /// Each sender's claim and signature, mostly unverified.
    given_up: BTreeMap<ValidatorIndex, (View, VoteSignature)>,
}

impl CurrentView {
    pub(super) fn new(view: View, entry: Option<AggQc>, now: Now) -> Self {
        Self {
            view,
            entry,
            assembling: false,
            has_objected: false,
            vote: None,
            entered_us: now.steady_us,
            busy_since_us: None,
            resend_us: 0,
            has_prompted: false,
            given_up: BTreeMap::new(),
        }
    }
}

impl Replica {
    /// Moves on to `view`, if it is ahead, on the strength of the highQC or of `entry`.
    pub(super) fn enter(&mut self, view: View, entry: Option<&AggQc>) {
        if view <= self.view() {
            return;
        }
        let term = &mut self.term;
        term.current = CurrentView::new(view, entry.cloned(), self.now);
        let oldest = View(view.since(View(WINDOW_VIEWS)));
        term.headers = term.headers.split_off(&(oldest, 0));
        term.votes = term.votes.split_off(&(oldest, Phase::Prepare));
        self.tree.prune_abandoned(&term.high_qc, oldest);
        self.notice(Notice::Entered { view, by_agg_qc: entry.is_some() });
    }

    pub(super) fn base_timeout_us(&self) -> u64 {
        self.term.epoch.params().timeout_ms * 1000
    }

    /// When an idle view's block falls due.
    pub(super) fn heartbeat_us(&self) -> u64 {
        self.term.current.entered_us + self.term.epoch.params().heartbeat_ms * 1000
    }

    fn primary(&self) -> Option<ValidatorIndex> {
        let proposed = self.tree.in_view(self.view()).next().map(|node| node.block.header().author);
        proposed.or_else(|| Some(self.tree.state(self.term.high_qc.block())?.primary(self.view())))
    }

    /// It grows with the views since the last commit, not with time, so a long outage is no slower
    /// to recover from than a short one.
    fn timeout_us(&self) -> u64 {
        let stalled = self.view().since(self.tree.root().summary().view);
        let doublings = stalled.saturating_sub(VIEWS_BEFORE_BACKOFF).min(24);
        let cap_us = self.term.epoch.params().max_timeout_ms * 1000;
        let timeout_us = (self.base_timeout_us() << doublings).min(cap_us);
        let is_absent = !self.unreachable.is_empty()
            && self.tree.in_view(self.view()).next().is_none()
            && self.primary().is_some_and(|primary| self.unreachable.contains(&self.peer(primary)));
        let is_accused = !self.pending.is_empty()
            && self.primary().is_some_and(|primary| self.is_accused(primary));
        if is_absent || is_accused { timeout_us / SUSPECT_TIMEOUT_DIVISOR } else { timeout_us }
    }

    pub(super) fn run_timers(&mut self) {
        if self.safety.gave_up_round() == Some(self.round()) {
            return self.repeat_new_view();
        }
        if self.seat().is_none() || !self.safety.may_give_up(self.round(), &self.term.high_qc) {
            return;
        }
        let high = self.term.high_qc.ballot;
        if (high.view, high.phase) == (self.view(), Phase::Precommit) {
            return self.give_up();
        }
        // Rule 9: waiting is no failure, so the timer runs only while a block is owed.
        let (has_work, now_us) = (self.has_work(), self.now.steady_us);
        let current = &mut self.term.current;
        current.busy_since_us = has_work.then(|| current.busy_since_us.unwrap_or(now_us));
        let owed_us = current.busy_since_us.unwrap_or(u64::MAX).min(self.heartbeat_us());
        // More than a third includes an honest replica, and leaves no quorum to vote.
        let is_lost = 3 * self.given_up_weight() > self.term.epoch.total_weight();
        if is_lost || self.is_due(owed_us + self.timeout_us()) {
            self.notice(Notice::GaveUp { view: self.view(), primary: self.primary() });
            self.show_what_we_saw();
            self.give_up();
        } else {
            self.prompt_primary(owed_us);
        }
    }

    /// Rule 8: a silent primary may not know that its view has begun, if whoever built the last
    /// certificate kept it from that primary to get it blamed.
    fn prompt_primary(&mut self, owed_us: u64) {
        let is_silent = self.tree.in_view(self.view()).next().is_none();
        if is_silent
            && !self.term.current.has_prompted
            && self.is_due(owed_us + self.base_timeout_us() / 4)
            && let Some(primary) = self.primary().filter(|&primary| Some(primary) != self.seat())
        {
            self.term.current.has_prompted = true;
            self.send_certificates(Recipient::Peer(self.peer(primary)));
        }
    }

    /// A view may have failed because its primary showed each replica another block, or because it
    /// never got our system transactions.
    fn show_what_we_saw(&mut self) {
        let view = self.view();
        let headers = self.term.headers.range((view, 0)..=(view, ValidatorIndex::MAX));
        let headers = headers.map(|(_, signed)| Message::Header(Box::new(signed.clone())));
        let messages = headers.chain(self.pending.iter().cloned().map(Message::System));
        self.actions.extend(messages.map(|message| Action::Send(Recipient::Validators, message)));
    }

    fn give_up(&mut self) {
        let Some(seat) = self.term.seat.clone() else { return };
        let (view, high_qc) = (self.view(), self.term.high_qc.clone());
        self.safety.gave_up = Some(NewView {
            view,
            signature: NewView::sign(&self.term.epoch, view, high_qc.view(), &*seat.keys),
            entry: self.term.current.entry.clone().filter(|_| high_qc.view() < view),
            high_qc,
            committed: self.tree.root().height(),
        });
        self.persist();
        self.repeat_new_view();
    }

    /// Sends our NEWVIEW for this view, at first and then once every timeout.
    fn repeat_new_view(&mut self) {
        let (Some(index), Some(sent)) = (self.seat(), self.safety.gave_up.clone()) else { return };
        if self.is_due(self.term.current.resend_us) {
            self.term.current.resend_us = self.now.steady_us + self.base_timeout_us();
            self.is_due(self.term.current.resend_us);
            let part = (sent.high_qc.view(), sent.signature);
            let new_view = NewView { committed: self.tree.root().height(), ..sent };
            self.send(Recipient::Validators, Message::NewView(Box::new(new_view)));
            self.count_new_view(index, part);
        }
    }

    pub(super) fn on_reachable(&mut self, peer: NetworkKey, reachable: bool) {
        self.unreachable.remove(&peer);
        // Only validators matter, and strangers must not grow the set.
        match self.term.epoch.index_of(&peer).filter(|_| peer != self.identity) {
            Some(index) if reachable => self.bring_up_to_date(index),
            Some(_) => drop(self.unreachable.insert(peer)),
            None => {}
        }
    }

    /// Repeats what a validator that has just connected may have missed, so no timer has to run out.
    fn bring_up_to_date(&mut self, index: ValidatorIndex) {
        let to = Recipient::Peer(self.peer(index));
        self.send_certificates(to);
        if self.safety.gave_up_round() == Some(self.round()) {
            self.term.current.resend_us = 0;
        } else if let Some((vote, collectors)) = &self.term.current.vote
            && collectors.contains(&index)
        {
            self.send(to, Message::Vote(vote.clone()));
        }
    }

    pub(super) fn on_new_view(&mut self, from: NetworkKey, new_view: NewView) {
        let NewView { view, high_qc, signature, entry, committed } = new_view;
        let sender = match high_qc.ballot.epoch.cmp(&self.term.epoch.number()) {
            std::cmp::Ordering::Less => return self.send_certificates(Recipient::Peer(from)),
            std::cmp::Ordering::Greater => return self.actions.push(Action::Sync(from)),
            std::cmp::Ordering::Equal => self.term.epoch.index_of(&from),
        };
        let Some(sender) = sender else { return };
        // Rule 6: after this, our highQC is at least as high as the claim.
        if let Err(reason) = self.learn(&high_qc, entry.as_ref()) {
            return self.refuse(view, reason);
        }
        // A NEWVIEW that only just missed its AggQC needs no answer; if it does, it comes again.
        let elapsed_us = self.now.steady_us - self.term.current.entered_us;
        let just_missed = view + 1 == self.view() && elapsed_us < self.base_timeout_us() / 20;
        if (view < self.view() && !just_missed) || committed < self.tree.root().height() {
            self.send_certificates(Recipient::Peer(from));
        }
        let part = (high_qc.view(), signature);
        let is_trusted = !self.term.distrusted.contains(&sender);
        if view == self.view()
            && high_qc.view() <= view
            && (is_trusted || NewView::is_signed(&self.term.epoch, view, sender, part))
        {
            self.count_new_view(sender, part);
        }
    }

    fn given_up_weight(&self) -> u64 {
        self.term.epoch.weight_of(self.term.current.given_up.keys().copied())
    }

    fn count_new_view(&mut self, sender: ValidatorIndex, part: (View, VoteSignature)) {
        self.term.current.given_up.entry(sender).or_insert(part);
        let (view, epoch) = (self.view(), self.term.epoch.clone());
        while self.given_up_weight() >= epoch.quorum() {
            let parts = &mut self.term.current.given_up;
            let agg_qc = AggQc::aggregate(&epoch, view, parts);
            if let Some(agg_qc) = agg_qc.filter(|agg_qc| agg_qc.verify(&epoch).is_ok()) {
                return self.adopt_agg_qc(&agg_qc);
            }
            let is_forged = |&signer: &ValidatorIndex, part: &mut _| {
                !NewView::is_signed(&epoch, view, signer, *part)
            };
            let culprits: Vec<_> =
                parts.extract_if(.., is_forged).map(|(signer, _)| signer).collect();
            if culprits.is_empty() {
                return;
            }
            self.term.distrusted.extend(culprits);
        }
    }
}
