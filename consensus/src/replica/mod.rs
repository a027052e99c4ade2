//! One node's part in the protocol.
//!
//! An event only records what it brings: a block, a certificate, a vote. [`Replica::settle`] then
//! does whatever the rules now allow. So no rule depends on the order in which its conditions came
//! true.

mod blocks;
mod certificates;
mod commit;
mod credit;
mod fetching;
mod invariants;
mod new_views;
mod pacemaker;
mod pending;
mod prompting;
mod proposing;
mod results;
mod signing;
mod tree;
mod voting;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use self::blocks::FirstHeader;
use self::credit::Credit;
use self::fetching::Fetching;
use self::invariants::Progress;
use self::pacemaker::CurrentView;
use self::results::Results;
use self::signing::Custody;
use self::tree::Tree;
use self::voting::Backup;
use crate::sabotage::Rule;
use crate::verified::{Verified, Verifier};
use crate::{
    Action, Block, ChainState, Epoch, Event, FinalityProof, GuardedKeys, Invalid, Message,
    NetworkKey, Notice, Now, Phase, Qc, Recipient, Round, Startup, SystemTransaction,
    ValidatorIndex, View, Vote,
};

/// For how many views headers, votes and abandoned blocks are kept, and how far ahead a vote may be.
const WINDOW_VIEWS: u64 = 16;

/// All that starts afresh with each epoch.
struct EpochState {
    epoch: Arc<Epoch>,
    /// Our index in the set, if the guard holds its keys.
    seat: Option<ValidatorIndex>,
    high_qc: Verified<Qc>,
    current: CurrentView,
    verifier: Verifier,
    credit: Credit,
    /// QCs that may commit something, besides the highQC.
    committing: Vec<Verified<Qc>>,
    /// The first header from each author in each recent view.
    headers: BTreeMap<(View, ValidatorIndex), FirstHeader>,
    /// The first vote from each signer in each recent view and phase, mostly unverified.
    votes: BTreeMap<(View, Phase), BTreeMap<ValidatorIndex, Vote>>,
    /// Whether the highQC is ours to show to the others, and we have yet to.
    owes_qc: bool,
    backup: Option<Backup>,
    fetching: Fetching,
    /// Unchecked proposals of the next epoch, which can overtake the proof that starts it.
    early: VecDeque<Arc<Block>>,
}

impl EpochState {
    fn new(epoch: Arc<Epoch>, identity: &NetworkKey, guard: &Custody, now: Now) -> Self {
        let verifier = Verifier::new(epoch.clone());
        Self {
            seat: find_seat(&epoch, identity, guard),
            high_qc: verifier.anchor(),
            current: CurrentView::new(epoch.anchor().view + 1, None, now),
            epoch,
            verifier,
            credit: Credit::default(),
            committing: Vec::new(),
            headers: BTreeMap::new(),
            votes: BTreeMap::new(),
            owes_qc: false,
            backup: None,
            fetching: Fetching::default(),
            early: VecDeque::new(),
        }
    }
}

fn find_seat(epoch: &Epoch, identity: &NetworkKey, guard: &Custody) -> Option<ValidatorIndex> {
    let index = epoch.index_of(identity)?;
    guard.holds(epoch.validator(index).ok()?).then_some(index)
}

/// A validator or a follower: give it [`Event`]s, and carry out the [`Action`]s that it returns.
pub struct Replica {
    identity: NetworkKey,
    guard: Custody,
    tree: Tree,
    /// Proof of the tree's root.
    proof: Option<FinalityProof>,
    results: Results,
    /// Verified system transactions that no committed block holds yet.
    pending: Vec<SystemTransaction>,
    term: EpochState,
    mempool_has_work: bool,
    unreachable: BTreeSet<NetworkKey>,
    halted: bool,
    now: Now,
    deadline_us: Option<u64>,
    actions: Vec<Action>,
    /// How far we had come when actions were last handed out.
    asserted: Progress,
}

impl Replica {
    /// Starts from genesis, or from what was saved.
    pub fn start(startup: Startup, now: Now) -> (Self, Vec<Action>) {
        let Startup { identity, signers, committed, proof, results, tree, safety, pending } =
            startup;
        let guard = Custody::new(committed.epoch().spec().clone(), signers, safety);
        let mut replica = Self {
            term: EpochState::new(committed.epoch().clone(), &identity, &guard, now),
            identity,
            guard,
            tree: Tree::new(committed),
            proof,
            results: Results::new(results),
            pending,
            mempool_has_work: false,
            unreachable: BTreeSet::new(),
            halted: false,
            now,
            deadline_us: None,
            actions: Vec::new(),
            asserted: Progress::default(),
        };
        replica.restore_certificates();
        replica.restore_blocks(tree);
        replica.prune_pending();
        let actions = replica.settle();
        (replica, actions)
    }

    /// Takes in one event.
    #[must_use]
    pub fn handle(&mut self, event: Event, now: Now) -> Vec<Action> {
        self.now = now;
        let round = self.round();
        let source = match &event {
            Event::Proposal(block) if block.header().epoch == round.epoch => {
                self.term.epoch.validator(block.header().author).ok().map(|v| v.network_key)
            }
            Event::Message { from, .. } => Some(*from),
            _ => None,
        };
        match event {
            Event::Proposal(block) => self.on_proposal(block),
            Event::Fetched(block) => self.on_fetched(block),
            Event::Message { from, message } => self.on_message(from, message),
            Event::Executed(result) => self.on_executed(result),
            Event::Work(has_work) => self.mempool_has_work = has_work,
            Event::Assembled { view, transactions } => self.on_assembled(view, transactions),
            Event::Reachable { peer, reachable } => self.on_reachable(peer, reachable),
            Event::Tick => {}
            Event::Guard(news) => self.on_guard_news(news),
        }
        if let Some(source) = source.filter(|_| self.round() != round) {
            self.pass_qc_on(source);
        }
        self.settle()
    }

    /// Replaces the validator keys that this node holds, as when its operator adds one.
    pub fn set_signers(&mut self, signers: GuardedKeys) {
        if let Custody::Local(guard) = &mut self.guard {
            guard.set_keys(signers);
        }
        self.find_seat();
    }

    fn find_seat(&mut self) {
        self.term.seat = find_seat(&self.term.epoch, &self.identity, &self.guard);
    }

    /// When to send [`Event::Tick`], on the steady clock.
    pub fn deadline(&self) -> Option<u64> {
        self.deadline_us
    }

    /// The current view.
    pub fn view(&self) -> View {
        self.term.current.view
    }

    /// The highest QC that we have verified.
    pub fn high_qc(&self) -> &Qc {
        &self.term.high_qc
    }

    /// The state after the last committed block.
    pub fn committed(&self) -> &ChainState {
        self.tree.root()
    }

    /// Every checked, uncommitted block.
    pub fn uncommitted(&self) -> impl Iterator<Item = &Arc<Block>> {
        self.tree.nodes().map(|node| &node.block)
    }

    /// The uncommitted blocks that the next proposal is expected to extend, oldest first.
    pub fn branch(&self) -> Vec<Arc<Block>> {
        let chain = self.tree.chain(self.tip().summary().block);
        chain.into_iter().map(|node| node.block.clone()).collect()
    }

    /// The views still open to a proposal, soonest first, each with its expected primary.
    pub fn upcoming(&self) -> impl Iterator<Item = (View, NetworkKey)> + '_ {
        let tip = self.tip();
        let first = self.view().max(tip.summary().view + 1);
        (0..).map(move |step| (first + step, self.peer(tip.primary(first + step))))
    }

    /// Our index in the current set, unless we are a follower.
    pub fn seat(&self) -> Option<ValidatorIndex> {
        self.term.seat
    }

    /// If a lost safety record keeps us from signing, the round that a QC must pass to end that.
    pub fn silent_through(&self) -> Option<Round> {
        let record = self.guard.record();
        // Our copy of a signer's record says nothing until the signer has confirmed it.
        let is_known = !self.guard.is_remote() || self.seat().is_some();
        record.silent_through.filter(|_| is_known && record.is_silent(&self.term.high_qc))
    }

    fn on_message(&mut self, from: NetworkKey, message: Message) {
        // From here on, what a message claims is the word of the validator at `sender`.
        let sender = self.term.epoch.index_of(&from);
        let outcome = match (message, sender) {
            (Message::Vote(vote), Some(sender)) if vote.signer == sender => {
                return self.on_vote(vote);
            }
            _ if !self.listens_to(sender) => return,
            (Message::Certificates(certificates), _) => self.on_certificates(from, &certificates),
            (Message::NewView(new_view), _) => self.on_new_view(from, *new_view),
            (Message::Qc(qc), Some(sender)) => self.on_qc(sender, &qc),
            (Message::Header(signed), Some(_)) => self.on_header(&signed),
            (Message::System(transaction), Some(_)) => self.on_system(transaction),
            _ => return,
        };
        // A handler fails only on what no honest node sends, however far behind or ahead it is.
        if let Err(reason) = outcome {
            self.discredit(from, reason);
        }
    }

    /// Applies each rule that can act, until none can, and notes when one next could.
    fn settle(&mut self) -> Vec<Action> {
        loop {
            // A proposal that need not wait for the disk should not wait for our vote either.
            if let Some(Action::Propose(_)) = self.actions.first() {
                self.deadline_us = Some(self.now.steady_us);
                break;
            }
            let (before, asked) = (self.progress(), self.term.current.asked.clone());
            self.deadline_us = None;
            self.commit_what_is_final();
            if self.halted {
                break;
            }
            self.vote();
            self.back_up_qc();
            self.propose();
            self.run_timers();
            if self.progress() == before && self.term.current.asked == asked {
                self.announce_qc();
                self.fetch_missing();
                break;
            }
        }
        self.assert_invariants();
        std::mem::take(&mut self.actions)
    }

    /// Whether `due_us` has come.
    fn is_due(&self, due_us: u64) -> bool {
        due_us <= self.now.steady_us
    }

    /// Has the rules applied again at `due_us`, unless that has come.
    fn wake_at(&mut self, due_us: u64) {
        if !self.is_due(due_us) {
            self.deadline_us = Some(self.deadline_us.map_or(due_us, |other| other.min(due_us)));
        }
    }

    /// The chain that the next proposal is expected to extend.
    fn tip(&self) -> &ChainState {
        let current = &self.term.current;
        let proposed = self.tree.in_view(current.view).next().filter(|_| !current.assembling);
        let certified = || self.tree.state(self.term.high_qc.block());
        let newest =
            || self.tree.nodes().max_by_key(|node| node.block.view()).map(|node| &node.state);
        proposed
            .map(|node| &node.state)
            .or_else(certified)
            .or_else(newest)
            .unwrap_or(self.tree.root())
    }

    fn enforces(&self, rule: Rule) -> bool {
        self.term.epoch.spec().enforces(rule)
    }

    fn round(&self) -> Round {
        self.term.epoch.round(self.view())
    }

    /// The node of the validator at an index that is known to be in the set.
    fn peer(&self, index: ValidatorIndex) -> NetworkKey {
        self.term.epoch.validators()[usize::from(index)].network_key
    }

    fn send(&mut self, to: Recipient, message: Message) {
        self.actions.push(Action::Send(to, message));
    }

    fn notice(&mut self, notice: Notice) {
        self.actions.push(Action::Notice(notice));
    }

    fn refuse(&mut self, view: View, reason: Invalid) {
        self.notice(Notice::Refused { view, reason });
    }
}
