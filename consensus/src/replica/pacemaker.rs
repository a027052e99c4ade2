//! Entering views, and knowing when to give up on one (rule 7).

use std::collections::BTreeMap;

use super::blocks::Verdict;
use super::fetching::Holders;
use super::proposing::Draft;
use super::signing::Slot;
use super::{Replica, WINDOW_VIEWS};
use crate::verified::Verified;
use crate::{
    Action, AggQc, Message, NetworkKey, Notice, Now, Phase, Recipient, Subject, ValidatorIndex,
    View, Vote, VoteSignature,
};

/// Views since the last commit that one failure accounts for. Back-off starts beyond them.
const VIEWS_BEFORE_BACKOFF: u64 = 3;

/// The share of the timeout that we wait for a primary that we cannot reach or know is faulty.
/// Giving up is always safe, and this is what makes a dead or forking primary cheap.
const SUSPECT_TIMEOUT_DIVISOR: u64 = 20;

/// All that starts afresh with each view.
pub(super) struct CurrentView {
    pub(super) view: View,
    /// The AggQC by which we entered, if it was one. The highQC is at least as high as its claims.
    pub(super) entry: Option<Verified<AggQc>>,
    /// Whether we are waiting for the driver to pick our proposal's transactions.
    pub(super) assembling: bool,
    pub(super) draft: Option<Draft>,
    /// The signatures that we have asked the guard for, each with when we may ask again.
    pub(super) asked: BTreeMap<Slot, u64>,
    /// Whether we have reported why we withhold our vote.
    pub(super) has_objected: bool,
    /// Our latest vote.
    pub(super) vote: Option<Vote>,
    /// Whom it is for.
    pub(super) collectors: Vec<ValidatorIndex>,
    pub(super) holders: Holders,
    pub(super) entered_us: u64,
    busy_since_us: Option<u64>,
    pub(super) resend_us: u64,
    /// Whether we have told the primary that our timer runs.
    pub(super) has_prompted: bool,
    /// Whether a validator has told us so.
    pub(super) is_prompted: bool,
    /// Each sender's claim and signature, mostly unverified.
    pub(super) given_up: BTreeMap<ValidatorIndex, (View, VoteSignature)>,
}

impl CurrentView {
    pub(super) fn new(view: View, entry: Option<Verified<AggQc>>, now: Now) -> Self {
        Self {
            view,
            entry,
            assembling: false,
            draft: None,
            asked: BTreeMap::new(),
            has_objected: false,
            vote: None,
            collectors: Vec::new(),
            holders: Holders::default(),
            entered_us: now.steady_us,
            busy_since_us: None,
            resend_us: 0,
            has_prompted: false,
            is_prompted: false,
            given_up: BTreeMap::new(),
        }
    }
}

impl Replica {
    /// Moves on to `view`, if it is ahead, on the strength of the highQC or of `entry`.
    pub(super) fn enter(&mut self, view: View, entry: Option<&Verified<AggQc>>) {
        if view <= self.view() {
            return;
        }
        self.report_turn();
        let term = &mut self.term;
        term.current = CurrentView::new(view, entry.cloned(), self.now);
        let oldest = View(view.since(View(WINDOW_VIEWS)));
        term.headers = term.headers.split_off(&(oldest, 0));
        term.votes = term.votes.split_off(&(oldest, Phase::Prepare));
        self.tree.prune_abandoned(&term.high_qc, oldest);
        self.notice(Notice::Entered { view, by_agg_qc: entry.is_some() });
    }

    /// Times the view that is ending, if it succeeded. A header's time would not do for that: a
    /// slow author could stamp its block early, and so pass the blame to the next.
    fn report_turn(&mut self) {
        let view = self.view();
        let certified = self.tree.get(self.term.high_qc.block()).map(|node| node.block.header());
        if let Some(primary) = certified.filter(|header| header.view == view).map(|h| h.author) {
            let took_us = self.now.steady_us.saturating_sub(self.owed_us());
            self.notice(Notice::Turn { view, primary, took_us });
        }
    }

    pub(super) fn base_timeout_us(&self) -> u64 {
        self.term.epoch.params().timeout_ms * 1000
    }

    /// When an idle view's block falls due.
    pub(super) fn heartbeat_us(&self) -> u64 {
        self.term.current.entered_us + self.term.epoch.params().heartbeat_ms * 1000
    }

    /// Since when, or from when, this view's block is owed.
    fn owed_us(&self) -> u64 {
        self.term.current.busy_since_us.unwrap_or(u64::MAX).min(self.heartbeat_us())
    }

    /// This view's primary, if we hold the block that decides that.
    pub(super) fn primary(&self) -> Option<ValidatorIndex> {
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
        let is_suspect = self.primary().is_some_and(|primary| {
            let is_absent = self.unreachable.contains(&self.peer(primary))
                && self.tree.in_view(self.view()).next().is_none();
            is_absent || self.is_accused(primary) || !self.trusts(primary)
        });
        if is_suspect { timeout_us / SUSPECT_TIMEOUT_DIVISOR } else { timeout_us }
    }

    pub(super) fn run_timers(&mut self) {
        // Rule 9: waiting is no failure, so the timer runs only while a block is owed.
        let (has_work, now_us) = (self.has_work(), self.now.steady_us);
        let current = &mut self.term.current;
        current.busy_since_us = has_work.then(|| current.busy_since_us.unwrap_or(now_us));
        if self.has_given_up() {
            return self.repeat_new_view();
        }
        if !self.may_sign(Slot::NewView) {
            // A view in which too many NEWVIEWs go unsigned would never end.
            self.wake_at(self.term.current.asked.get(&Slot::NewView).copied().unwrap_or(0));
            return;
        }
        let high = self.term.high_qc.ballot;
        if (high.view, high.phase) == (self.view(), Phase::Precommit) {
            return self.give_up();
        }
        // More than a third includes an honest replica, and leaves no quorum to vote.
        let is_lost = 3 * self.given_up_weight() > self.term.epoch.total_weight();
        let due_us = self.owed_us() + self.timeout_us();
        if is_lost || self.is_due(due_us) {
            self.notice(Notice::GaveUp { view: self.view(), primary: self.primary() });
            self.show_what_we_saw();
            self.give_up();
        } else {
            self.wake_at(due_us);
            self.prompt_primary(self.owed_us());
        }
    }

    /// A view may have failed because its primary showed each replica another block, or because it
    /// never got our system transactions.
    fn show_what_we_saw(&mut self) {
        let view = self.view();
        let headers = self.term.headers.range((view, 0)..=(view, ValidatorIndex::MAX));
        let headers = headers.filter(|(_, first)| first.verdict >= Verdict::Justified);
        let headers = headers.map(|(_, first)| Message::Header(Box::new(first.signed.clone())));
        let messages = headers.chain(self.pending.iter().cloned().map(Message::System));
        self.actions.extend(messages.map(|message| Action::Send(Recipient::Validators, message)));
    }

    fn give_up(&mut self) {
        let (view, committed) = (self.view(), self.tree.root().height());
        self.ask_to_sign(Subject::NewView { view, committed });
    }

    pub(super) fn has_given_up(&self) -> bool {
        self.guard.record().gave_up_round() == Some(self.round())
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
        if self.has_given_up() {
            self.term.current.resend_us = 0;
        } else if let Some(vote) = &self.term.current.vote
            && self.term.current.collectors.contains(&index)
        {
            self.send(to, Message::Vote(vote.clone()));
        }
    }
}
