//! The thread that runs the replica. It does no I/O and touches no block body.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use fhs_consensus::{
    Action, Block, Event, Height, Message, NetworkKey, Notice, Replica, Round, SystemTransaction,
    View,
};
use fhs_monitoring::{Pulse, Stage};

use super::alarm::Interest;
use super::forwarding::{Forwarder, send_onward};
use super::outbox::{Closed, Outbox};
use super::{Input, Shared, Standing, notices};
use crate::Error;
use crate::clock::Clock;
use crate::mempool::Room;

/// With more uncommitted blocks than this, further transactions would only pile up in memory.
const MAX_FILLED_BRANCH: usize = 8;

/// How often waiting transactions are looked over.
const CHORES_EVERY: Duration = Duration::from_secs(1);

/// Why the thread ends.
enum Stop {
    Closed,
    Failed(Error),
}

impl From<Closed> for Stop {
    fn from(Closed: Closed) -> Self {
        Self::Closed
    }
}

pub(super) struct Consensus {
    shared: Arc<Shared>,
    replica: Replica,
    clock: Clock,
    inputs: Receiver<Input>,
    outbox: Outbox,
    forwarder: Forwarder,
    /// What the replica was last told with [`Event::Work`].
    has_work: bool,
    silent_through: Option<Round>,
    chores_at: Option<Instant>,
}

impl Consensus {
    pub(super) fn new(
        shared: Arc<Shared>,
        replica: Replica,
        clock: Clock,
        inputs: Receiver<Input>,
        outbox: Outbox,
    ) -> Self {
        Self {
            forwarder: Forwarder::new(shared.identity),
            shared,
            replica,
            clock,
            inputs,
            outbox,
            has_work: false,
            silent_through: None,
            chores_at: None,
        }
    }

    /// Performs the replica's first `actions`, and runs until told to stop.
    pub(super) fn run(mut self, actions: Vec<Action>, pulse: &Pulse) -> Result<(), Error> {
        let mut outcome = self.perform(actions);
        while outcome.is_ok() {
            outcome = self.step(pulse);
        }
        match outcome {
            Err(Stop::Failed(error)) => Err(error),
            _ => Ok(()),
        }
    }

    fn step(&mut self, pulse: &Pulse) -> Result<(), Stop> {
        self.follow_up()?;
        let timer = self.replica.deadline().and_then(|due_us| self.clock.instant(due_us));
        let deadline =
            [timer, self.forwarder.deadline(), self.chores_at].into_iter().flatten().min();
        pulse.rest();
        let input = match deadline {
            Some(deadline) => {
                self.inputs.recv_timeout(deadline.saturating_duration_since(Instant::now()))
            }
            None => self.inputs.recv().map_err(RecvTimeoutError::from),
        };
        pulse.beat();
        match input {
            Ok(input) => {
                // Not every input reaches the replica, so a stream of them could hold its timers up.
                self.take(input)?;
                let is_late = |due_us| due_us <= self.clock.now().steady_us;
                if self.replica.deadline().is_some_and(is_late) {
                    self.handle(Event::Tick)
                } else {
                    Ok(())
                }
            }
            Err(RecvTimeoutError::Timeout) => {
                // No primary is to be given up on for want of a transaction that has expired.
                if self.replica.uncommitted().all(|block| block.body().is_empty()) {
                    self.chores_at = self.chores_at.map(|_| Instant::now());
                    self.follow_up()?;
                }
                self.handle(Event::Tick)
            }
            Err(RecvTimeoutError::Disconnected) => Err(Stop::Closed),
        }
    }

    fn take(&mut self, input: Input) -> Result<(), Stop> {
        match input {
            Input::Event(event) => {
                if let Event::Reachable { peer, reachable: true } = event {
                    self.forwarder.note_connection(&self.replica, &self.shared.mempool, peer);
                }
                self.handle(event)
            }
            Input::Message { from, message, _permit } => {
                self.handle(Event::Message { from, message })
            }
            Input::Proposal { block, ticket } => {
                let actions = self.replica.handle(Event::Proposal(block.clone()), self.clock.now());
                if actions.iter().any(|a| matches!(a, Action::Relay(hash) if *hash == block.hash()))
                {
                    ticket.relay(block);
                }
                self.perform(actions)
            }
            Input::Finalize { blocks, proof, reply } => {
                let mut actions = Vec::new();
                let verdict =
                    self.replica.finalize(blocks, proof, self.clock.now()).map(|a| actions = a);
                self.perform(actions)?;
                let _ = reply.send(verdict);
                Ok(())
            }
            Input::Submit { transaction, reply } => {
                let mut actions = Vec::new();
                let verdict =
                    self.replica.submit(transaction, self.clock.now()).map(|a| actions = a);
                self.perform(actions)?;
                let _ = reply.send(verdict);
                Ok(())
            }
            Input::Signers(signers) => {
                self.replica.set_signers(signers);
                self.handle(Event::Tick)
            }
            Input::Wake => Ok(()),
            Input::Stop => Err(Stop::Closed),
        }
    }

    fn handle(&mut self, event: Event) -> Result<(), Stop> {
        let actions = self.replica.handle(event, self.clock.now());
        self.perform(actions)
    }

    fn perform(&mut self, actions: Vec<Action>) -> Result<(), Stop> {
        let Shared { mempool, network, metrics, .. } = &*self.shared;
        let (mut outgoing, mut assemble) = (Vec::with_capacity(actions.len()), None);
        let mut pending = None;
        for action in actions {
            metrics.observe(&action);
            match &action {
                Action::Commit(commit) => self.shared.take_back(mempool.commit(commit)),
                Action::Store(block) => self.forwarder.note_block(block),
                Action::StorePending(list) => pending = Some(list.clone()),
                Action::Notice(Notice::Discredited { peer, reason }) => {
                    network.punish(*peer, reason)
                }
                _ => {}
            }
            match action {
                Action::Assemble(view) => assemble = Some(view),
                Action::Fetch { block, from } => self.shared.fetch(block, from),
                Action::Sync(peer) => network.hint_sync(peer),
                Action::Notice(notice) => notices::log(&notice, self.replica.committed().epoch()),
                Action::Halt { ours, certified } => {
                    return Err(Stop::Failed(Error::diverged(ours, certified)));
                }
                // Validators take no consensus message from a follower.
                Action::Send(_, Message::System(system)) if self.is_follower() => {
                    send_onward(network, std::slice::from_ref(system.transaction()));
                }
                Action::Relay(_) => {}
                action => outgoing.push(action),
            }
        }
        if let Some(pending) = pending {
            mempool.set_system(&pending);
            self.shared.announce_drops();
        }
        self.outbox.push(outgoing)?;
        assemble.map_or(Ok(()), |view| self.assemble(view))
    }

    fn is_follower(&self) -> bool {
        self.replica.committed().epoch().index_of(&self.shared.identity).is_none()
    }

    /// The genesis state can be proved only once a header has committed, so a new chain does not
    /// wait for its first heartbeat.
    fn can_make_first_block(&self) -> bool {
        let (committed, shared) = (self.replica.committed(), &self.shared);
        let is_present =
            |key: &NetworkKey| *key == shared.identity || shared.network.is_reachable(key);
        let present = committed.epoch().validators().iter().filter(|v| is_present(&v.network_key));
        committed.height() == Height(0)
            && present.map(|validator| validator.weight).sum::<u64>() >= committed.epoch().quorum()
    }

    /// Tells the mempool which blocks the next one will stand on.
    fn follow_branch(&self) -> Vec<Arc<Block>> {
        let branch = self.replica.branch();
        self.shared.take_back(self.shared.mempool.follow(self.replica.committed(), &branch));
        branch
    }

    fn assemble(&mut self, view: View) -> Result<(), Stop> {
        let started = Instant::now();
        let is_filled = self.follow_branch().len() <= MAX_FILLED_BRANCH;
        let transactions = self.shared.mempool.lock().select(Room {
            bytes: self.replica.committed().epoch().params().max_block_bytes as usize,
            transactions: if is_filled {
                self.shared.block_transactions.load(Ordering::Relaxed)
            } else {
                0
            },
        });
        let actions =
            self.replica.handle(Event::Assembled { view, transactions }, self.clock.now());
        self.shared.metrics.stage[Stage::Assemble].observe(started.elapsed().as_secs_f64());
        self.perform(actions)
    }

    /// Brings the replica, the mempool and the RPC server up to date with each other.
    fn follow_up(&mut self) -> Result<(), Stop> {
        let shared = self.shared.clone();
        shared.alarm.arm();
        let now = Instant::now();
        if self.chores_at.take_if(|due| *due <= now).is_some() {
            shared.mempool.sweep(self.replica.committed());
            shared.announce_drops();
            if self.is_follower() {
                let pending = self.replica.pending().iter().map(SystemTransaction::transaction);
                send_onward(&shared.network, &pending.cloned().collect::<Vec<_>>());
            }
        }
        let has_ready = loop {
            self.follow_branch();
            let has_ready = shared.mempool.lock().has_ready();
            let has_work = has_ready || self.can_make_first_block();
            if std::mem::replace(&mut self.has_work, has_work) == has_work {
                break has_ready;
            }
            self.handle(Event::Work(has_work))?;
        };
        self.forwarder.run(&self.replica, &shared.mempool, &shared.network, has_ready);
        if !shared.mempool.is_empty() {
            self.chores_at.get_or_insert(now + CHORES_EVERY);
        }
        let has_work = self.replica.has_work();
        shared.metrics.set_work_waiting(has_work);
        if has_work && self.replica.seat().is_some() && self.replica.silent_through().is_none() {
            shared.alarm.relax(if self.forwarder.is_keeping() {
                Interest::None
            } else {
                Interest::Ours
            });
        }
        let silent_through = self.replica.silent_through();
        if std::mem::replace(&mut self.silent_through, silent_through) != silent_through {
            notices::log_silence(silent_through);
        }
        shared.standing.send_if_modified(|standing| standing.refresh(&self.replica));
        Ok(())
    }
}

impl Standing {
    pub(super) fn of(replica: &Replica) -> Self {
        Self {
            view: replica.view(),
            high_qc: replica.high_qc().clone(),
            committed: replica.committed().clone(),
            uncommitted: replica.uncommitted().cloned().collect(),
            is_seated: replica.seat().is_some(),
            silent_through: replica.silent_through(),
        }
    }

    /// Says whether the epoch or our seat changed, which is all that anyone waits for.
    fn refresh(&mut self, replica: &Replica) -> bool {
        let seat = |standing: &Self| {
            (standing.committed.epoch().number(), standing.is_seated, standing.silent_through)
        };
        let before = std::mem::replace(self, Self::of(replica));
        seat(&before) != seat(self)
    }
}
