//! Feeds the replica, and turns its actions into effects.

mod arrivals;
mod inward;
mod proposing;

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use fhs_consensus::{
    Action, Block, Event, GuardedKeys, Hash, Height, Invalid, Message, NetworkKey, Now, Replica,
    Round, View,
};

use self::inward::Reach;
use crate::outbox::Outbox;
use crate::outline::Contents;
use crate::sizing::Sizing;
use crate::spread::Turn;
use crate::tempo::earliest;
use crate::traffic::Traffic;
use crate::{Effect, Host, Input, Link, Note, Outline, Readings, Release};

/// On a quiet chain, our proposal waits up to this share of a beat for transactions that have arrived
/// and are being checked. To miss it would cost them a whole view.
const GATHER_DIVISOR: u64 = 2000;

/// Where a proposal came from, while the replica judges it.
struct Arrival {
    from: NetworkKey,
    block: Arc<Block>,
    outline: Option<Arc<Outline>>,
}

/// The transactions that the replica was given for its proposal.
struct Draft {
    round: Round,
    contents: Contents,
    /// Whose reports made its batches count as available.
    relied_on: BTreeSet<NetworkKey>,
}

/// A replica, and all that decides what it is given and what leaves it.
///
/// Call [`Driver::handle`] or [`Driver::call`] for whatever has happened, then [`Driver::settle`],
/// and come back with [`Input::Tick`] by the [`Driver::deadline`].
pub struct Driver {
    replica: Replica,
    outbox: Outbox,
    traffic: Traffic,
    sizing: Sizing,
    arrival: Option<Arrival>,
    /// The view whose transactions we have yet to pick, and by when.
    gathering: Option<(View, u64)>,
    draft: Option<Draft>,
    /// Outlines for the mesh, each with when it is due.
    to_gossip: VecDeque<(u64, Arc<Outline>)>,
    /// The committed height and the end of the branch that the pool was last told of.
    followed: Option<(Height, Option<Hash>)>,
    /// The next turn, unless the replica may have moved since it was worked out.
    turn: Option<Turn>,
    has_executed: bool,
    /// What the replica was last told with [`Event::Work`].
    has_work: bool,
    /// When a follower next repeats the system transactions that it holds.
    repeat_us: Option<u64>,
}

impl Driver {
    /// Takes over from [`Replica::start`], with these peers connected already.
    pub fn start(
        identity: NetworkKey,
        (replica, actions): (Replica, Vec<Action>),
        links: &[(NetworkKey, Link)],
        now: Now,
        host: &mut dyn Host,
    ) -> Self {
        let mut traffic = Traffic::new(identity, replica.committed().epoch());
        traffic.tempo.now.us = now.steady_us;
        traffic
            .set_links(&links.iter().map(|&(peer, link)| (peer, Some(link))).collect::<Vec<_>>());
        let mut driver = Self {
            replica,
            outbox: Outbox::default(),
            traffic,
            sizing: Sizing::new(),
            arrival: None,
            gathering: None,
            draft: None,
            to_gossip: VecDeque::new(),
            followed: None,
            turn: None,
            has_executed: false,
            has_work: false,
            repeat_us: None,
        };
        driver.carry_out(actions, now, host);
        driver
    }

    /// The replica.
    pub fn replica(&self) -> &Replica {
        &self.replica
    }

    /// When to send [`Input::Tick`], on the steady clock.
    pub fn deadline(&self) -> Option<u64> {
        let gossip_us = self.to_gossip.front().map(|(due_us, _)| *due_us);
        [
            self.traffic.deadline(),
            gossip_us,
            self.repeat_us,
            self.gathering.map(|(_, due_us)| due_us),
        ]
        .into_iter()
        .fold(self.replica.deadline(), earliest)
    }

    /// Whether our own transactions would only wait, so that the host need not report each at once.
    pub fn is_sealing_later(&self) -> bool {
        self.has_work && self.traffic.is_sealing_later()
    }

    /// How things stand.
    pub fn readings(&self) -> Readings {
        let Traffic { circle, tempo, shelf, intake, .. } = &self.traffic;
        Readings {
            backlog_bytes: intake.backlog_bytes,
            drain_us: intake.drain_us,
            batch_bytes: shelf.held_bytes as u64,
            block_limit_bytes: self.sizing.room(circle.epoch.params()).bytes as u64,
            is_too_slow: self.sizing.is_too_slow(tempo.now.us),
        }
    }

    /// Notes that the host has finished this many more saves.
    pub fn saved(&mut self, count: usize) {
        self.outbox.unfinished -= count;
    }

    /// Takes in one input.
    pub fn handle(&mut self, input: Input, now: Now, host: &mut dyn Host) {
        self.set_time(now);
        match input {
            Input::Message { from, message } => {
                if let Message::Vote(vote) = &message {
                    self.sizing.note_vote(&from, vote.ballot);
                }
                self.tell(Event::Message { from, message }, now, host);
            }
            Input::Block { from, block } => {
                self.judge(Arrival { from, block, outline: None }, now, host)
            }
            Input::Outline { from, outline }
            | Input::Note { from, note: Note::Outline(outline) } => {
                self.on_outline(from, outline, now, host);
            }
            Input::Note { from, note } => self.traffic.on_note(from, note, host),
            Input::Piece { from, piece, arrived_us } => {
                for waiting in self.traffic.on_piece(from, (piece, arrived_us), host) {
                    self.on_outline(waiting.from, waiting.outline, now, host);
                }
            }
            Input::Fetched(block) => self.tell(Event::Fetched(block), now, host),
            Input::Admitted(offer) => self.traffic.on_admitted(offer, host),
            Input::Executed(result) => {
                self.has_executed = true;
                self.tell(Event::Executed(result), now, host);
            }
            Input::ExecutionTimed { transactions, took_us } => {
                self.sizing.note_execution(
                    transactions,
                    took_us,
                    self.traffic.circle.epoch.params(),
                );
            }
            Input::Peer { peer, link } => {
                self.traffic.set_links(&[(peer, link)]);
                self.tell(Event::Reachable { peer, reachable: link.is_some() }, now, host);
            }
            Input::Guard(news) => self.tell(Event::Guard(news), now, host),
            Input::Tick => self.tell(Event::Tick, now, host),
        }
    }

    /// Calls the replica in a way that can fail, as with a synced range or a system transaction.
    pub fn call(
        &mut self,
        now: Now,
        host: &mut dyn Host,
        call: impl FnOnce(&mut Replica) -> Result<Vec<Action>, Invalid>,
    ) -> Result<(), Invalid> {
        self.set_time(now);
        let actions = call(&mut self.replica)?;
        self.carry_out(actions, now, host);
        Ok(())
    }

    /// Replaces the validator keys that the replica may use.
    pub fn set_signers(&mut self, signers: GuardedKeys, now: Now, host: &mut dyn Host) {
        self.replica.set_signers(signers);
        self.handle(Input::Tick, now, host);
    }

    /// Brings the replica and the pool up to date with each other, and does all that is due.
    pub fn settle(&mut self, now: Now, host: &mut dyn Host) {
        self.set_time(now);
        let turn = loop {
            if let Some((_, due_us)) = &mut self.gathering {
                *due_us =
                    (now.steady_us + self.traffic.tempo.beat_us / GATHER_DIVISOR).min(*due_us);
                self.answer_assembly(now, host);
            }
            let turn = self.follow(host);
            let has_work = host.pool().has_ready() || self.owes_first_block();
            if std::mem::replace(&mut self.has_work, has_work) == has_work {
                break turn;
            }
            self.tell(Event::Work(has_work), now, host);
        };
        self.traffic.run(turn, host);
        while let Some((_, outline)) = self.to_gossip.pop_front_if(|it| it.0 <= now.steady_us) {
            if self.replica.high_qc().ballot.round() < outline.signed_header().header.round() {
                host.perform(Effect::Gossip(outline));
            }
        }
        self.repeat_system(host);
    }

    fn set_time(&mut self, now: Now) {
        let now_us = &mut self.traffic.tempo.now.us;
        *now_us = now.steady_us.max(*now_us);
    }

    /// The genesis state can be proved only once a header has committed, so a new chain does not
    /// wait for its first heartbeat.
    fn owes_first_block(&self) -> bool {
        self.replica.committed().height() == Height(0) && self.traffic.circle.has_quorum()
    }

    /// Tells the pool and the shelf which blocks the next one will stand on, and gives its turn.
    fn follow(&mut self, host: &mut dyn Host) -> Turn {
        if let Some(turn) = self.turn {
            return turn;
        }
        let (committed, branch) = (self.replica.committed(), self.replica.branch());
        let followed = Some((committed.height(), branch.last().map(|block| block.hash())));
        let has_moved = std::mem::replace(&mut self.followed, followed) != followed;
        if has_moved {
            host.pool().follow(committed, &branch);
        }
        if std::mem::take(&mut self.has_executed) || has_moved {
            self.traffic.refresh(branch.last().map(|block| &**block), host);
        }
        let mut upcoming = self.replica.upcoming();
        let [(view, primary), (_, successor)] =
            [(); 2].map(|()| upcoming.next().expect("views never run out"));
        *self.turn.insert(Turn {
            round: Round { epoch: committed.epoch().number(), view },
            primary,
            successor,
        })
    }

    fn tell(&mut self, event: Event, now: Now, host: &mut dyn Host) {
        let actions = self.replica.handle(event, now);
        self.carry_out(actions, now, host);
    }

    fn carry_out(&mut self, actions: Vec<Action>, now: Now, host: &mut dyn Host) {
        self.turn = None;
        let epoch = self.replica.committed().epoch();
        if epoch.number() != self.traffic.circle.epoch.number() {
            self.traffic.set_epoch(epoch);
        }
        for action in actions {
            host.observe(&action, self.replica.committed());
            self.act(action, host);
        }
        self.outbox.flush(host);
        let Traffic { circle, tempo, holders, .. } = &mut self.traffic;
        if let Some(silent) = self.sizing.review(&self.replica, circle.has_quorum(), tempo.now.us) {
            holders.doubt(&silent, circle, tempo);
        }
        self.answer_assembly(now, host);
    }

    fn act(&mut self, action: Action, host: &mut dyn Host) {
        match action {
            Action::Store(block) => {
                self.traffic.note_block(&block);
                self.outbox.write().blocks.push(block);
            }
            Action::StorePending(pending) => self.outbox.write().pending = Some(pending),
            Action::Persist(record) => {
                let save = self.outbox.write();
                (save.safety, save.is_synced) = (Some(record), true);
            }
            Action::Witness(record) => self.outbox.write().safety = Some(record),
            Action::Sign(request) => self.outbox.release(Release::Sign(request), host),
            Action::Propose(block) => {
                let draft = self.draft.take().filter(|it| it.round == block.header().round());
                let (contents, relied_on) = draft.map(|it| (it.contents, it.relied_on)).unzip();
                self.sizing.note_proposal(&block, relied_on.unwrap_or_default());
                let is_empty = block.body().transactions.is_empty();
                let contents = if is_empty { Some(Contents::default()) } else { contents };
                let outline = contents.and_then(|it| Outline::new(&block, it)).map(Arc::new);
                self.outbox.release(Release::Propose { block, outline }, host);
            }
            Action::Relay(hash) => self.relay(hash, host),
            // Validators take no consensus message from a follower.
            Action::Send(_, Message::System(system)) if !self.traffic.circle.is_validator() => {
                self.send_inward(vec![system.transaction().clone()], Reach::All, host);
            }
            Action::Send(to, message) => self.outbox.release(Release::Send(to, message), host),
            Action::Commit(commit) => {
                host.pool().commit(&commit);
                self.outbox.release(Release::Commit(commit), host);
            }
            Action::Fetch { block, from } => {
                if !self.traffic.rebuilds.holds_back(block, from, &self.traffic.tempo) {
                    host.perform(Effect::Fetch { block, from });
                }
            }
            Action::Sync(peer) => host.perform(Effect::Sync(peer)),
            Action::Halt { ours, certified } => host.perform(Effect::Halt { ours, certified }),
            Action::Assemble(view) => self.gathering = Some((view, u64::MAX)),
            Action::Notice(_) => {}
        }
    }
}
