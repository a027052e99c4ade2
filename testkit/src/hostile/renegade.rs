//! A validator that runs the real replica, so that it votes and leads like any other, and meanwhile
//! carries out one [`Attack`].

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use fhs_consensus::{
    Action, AggQc, Block, Certificates, ChainState, Event, Evidence, Hash, Message, NetworkKey,
    Now, Recipient, Replica, Signers, Startup, SystemCall, SystemTransaction, Transaction, View,
    encode,
};

use super::{Control, Heard, Lane, Request, Response, Status, Traitor};

/// Just under what a node takes from one peer.
const FLOOD_EVERY: Duration = Duration::from_micros(10_100);
const REDIAL_EVERY: Duration = Duration::from_millis(250);
/// How long the chain must have been quiet to count as idle.
const IDLE_AFTER: Duration = Duration::from_millis(100);
const RANGE_BLOCKS: u16 = 64;

/// What one validator can try on a timely network.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Attack {
    /// Send one node 99 signed headers a second, for a far-off view and with a false AggQC
    Flood,
    /// Hand in proof against itself that is about to expire, and then equivocate
    Decoy,
    /// Hide its blocks and their QCs from the next primary
    Hide,
    /// Give all validators but an idle primary some work
    Whisper,
    /// Stamp its blocks as far ahead as it may and vote for no others, while one clock is slow
    StampAhead,
    /// Wait half the timeout before each proposal
    Dawdle,
    /// Propose only empty blocks
    Omit,
}

impl Attack {
    /// Whether it needs a chain that comes to rest.
    pub fn needs_rest(self) -> bool {
        matches!(self, Self::Hide | Self::Whisper)
    }
}

/// What the renegade has done so far.
#[derive(Default)]
pub(super) struct Tally {
    pub(super) strikes: AtomicU64,
    /// The view of its last strike.
    pub(super) struck_in: AtomicU64,
}

pub(super) struct Renegade {
    traitor: Arc<Traitor>,
    attack: Attack,
    tally: Arc<Tally>,
    /// The honest validators, starting with the one whose turn follows ours: the victim.
    honest: Vec<(NetworkKey, SocketAddr)>,
    replica: Replica,
    started: Instant,
    mempool: Vec<Transaction>,
    /// Every transaction that we have seen in a block.
    included: HashSet<Hash>,
    latest: Option<(Arc<Block>, Instant)>,
    has_work: bool,
}

impl Renegade {
    pub(super) fn new(
        traitor: Arc<Traitor>,
        attack: Attack,
        tally: Arc<Tally>,
        honest: Vec<(NetworkKey, SocketAddr)>,
        genesis: ChainState,
    ) -> Self {
        let startup = Startup {
            identity: traitor.peer.key(),
            signers: vec![traitor.keys.clone()].into(),
            committed: genesis,
            proof: None,
            results: Vec::new(),
            tree: Vec::new(),
            safety: <_>::default(),
            pending: Vec::new(),
        };
        Self {
            traitor,
            attack,
            tally,
            honest,
            replica: Replica::start(startup, Now::default()).0,
            started: Instant::now(),
            mempool: Vec::new(),
            included: HashSet::new(),
            latest: None,
            has_work: false,
        }
    }

    /// Runs until the peer stops telling it what it hears.
    pub(super) fn run(mut self, heard: &Receiver<Heard>) {
        let (mut scheme_at, mut dial_at) = (Instant::now(), Instant::now());
        loop {
            let timer = self.replica.deadline().map(|us| self.started + Duration::from_micros(us));
            let wake_at = timer.map_or(scheme_at, |timer| timer.min(scheme_at));
            match heard.recv_timeout(wake_at.saturating_duration_since(Instant::now())) {
                Ok(Heard::Block(block)) => self.take_block(block, Event::Proposal),
                Ok(Heard::Message(from, message)) => self.handle(Event::Message { from, message }),
                Ok(Heard::Transactions(batch)) => {
                    self.mempool.extend(batch.into_iter().map(Transaction::new))
                }
                Err(std::sync::mpsc::RecvTimeoutError::Timeout) => self.handle(Event::Tick),
                Err(std::sync::mpsc::RecvTimeoutError::Disconnected) => return,
            }
            self.report_work();
            if scheme_at <= Instant::now() {
                scheme_at = (scheme_at + FLOOD_EVERY).max(Instant::now());
                self.scheme();
            }
            if dial_at <= Instant::now() {
                dial_at = Instant::now() + REDIAL_EVERY;
                self.stay_connected();
            }
        }
    }

    fn now(&self) -> Now {
        let wall = SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let drift_us = self.traitor.epoch.params().max_clock_drift_ms * 1000;
        let ahead_us = if self.attack == Attack::StampAhead { drift_us / 100 * 99 } else { 0 };
        let steady_us = self.started.elapsed().as_micros() as u64;
        Now { steady_us, wall_us: wall.as_micros() as u64 + ahead_us }
    }

    fn stay_connected(&self) {
        let (peer, epoch) = (&self.traitor.peer, &self.traitor.epoch);
        // It claims every link, so that nobody spends time relaying to it.
        let links = Signers::new(epoch, 0..epoch.validators().len() as u16);
        let height = self.replica.committed().height();
        peer.claim(Status { height, links, time_us: self.now().wall_us, ..Status::default() });
        self.honest.iter().for_each(|&(key, address)| peer.dial_address(key, address));
    }

    /// It executes nothing, and takes each header's result for its own.
    fn take_block(&mut self, block: Arc<Block>, event: fn(Arc<Block>) -> Event) {
        self.note_block(&block);
        self.handle(Event::Executed(block.header().executed));
        self.handle(event(block));
    }

    fn note_block(&mut self, block: &Arc<Block>) {
        self.included.extend(block.body().all().map(Transaction::hash));
        self.mempool.retain(|transaction| !self.included.contains(&transaction.hash()));
        self.latest = Some((block.clone(), Instant::now()));
    }

    fn report_work(&mut self) {
        self.mempool.retain(|transaction| !self.included.contains(&transaction.hash()));
        // A hidden block does most harm if it is made at once, long before its successor's is due.
        let upcoming = self.replica.upcoming().next();
        let is_eager = self.attack == Attack::Hide
            && upcoming == Some((self.replica.view(), self.traitor.peer.key()));
        let has_work = is_eager || !self.mempool.is_empty();
        if std::mem::replace(&mut self.has_work, has_work) != has_work {
            self.handle(Event::Work(has_work));
        }
    }

    fn handle(&mut self, event: Event) {
        let actions = self.replica.handle(event, self.now());
        self.perform(actions);
    }

    fn perform(&mut self, actions: Vec<Action>) {
        for action in actions {
            match action {
                Action::Assemble(view) => {
                    if self.attack == Attack::Dawdle {
                        let timeout_ms = self.traitor.epoch.params().timeout_ms;
                        std::thread::sleep(Duration::from_millis(timeout_ms / 2));
                    }
                    let mut transactions = std::mem::take(&mut self.mempool);
                    let mut is_new = HashSet::new();
                    transactions.retain(|t| self.attack != Attack::Omit && is_new.insert(t.hash()));
                    self.handle(Event::Assembled { view, transactions });
                }
                Action::Propose(block) => self.propose(&block),
                Action::Send(to, message) => self.send(to, message),
                Action::Fetch { block, from } => {
                    if let Some(Response::Block(encoded)) =
                        self.traitor.peer.ask(from, Request::Block(block))
                    {
                        self.take_block(decode(encoded), Event::Fetched);
                    }
                }
                Action::Sync(from) => self.sync(from),
                _ => {}
            }
        }
    }

    fn sync(&mut self, peer: NetworkKey) {
        let request =
            Request::Range { from: self.replica.committed().height() + 1, count: RANGE_BLOCKS };
        if let Some(Response::Range { blocks, proof, .. }) = self.traitor.peer.ask(peer, request) {
            let blocks = blocks.into_iter().map(decode).collect();
            let actions = self.replica.finalize(blocks, *proof, self.now());
            self.perform(actions.unwrap_or_default());
        }
    }

    /// Those who are told anything.
    fn audience(&self) -> impl Iterator<Item = NetworkKey> + '_ {
        self.honest.iter().skip(usize::from(self.attack == Attack::Hide)).map(|&(key, _)| key)
    }

    fn publish(&self, block: &Block) {
        let frame = || block.encoded().to_vec();
        self.audience().for_each(|key| self.traitor.peer.post(key, Lane::Proposals, frame()));
    }

    fn post(&self, key: NetworkKey, message: Message) {
        self.traitor.peer.post(key, Lane::Control, encode(&Control::Consensus(message)));
    }

    fn propose(&mut self, block: &Arc<Block>) {
        self.note_block(block);
        let decoy = self.decoy(block.view()).filter(|_| self.attack == Attack::Decoy);
        if let Some(decoy) = &decoy {
            self.audience().for_each(|key| self.post(key, decoy.clone()));
        }
        self.publish(block);
        if decoy.is_some() {
            let mut sibling = block.header().clone();
            sibling.time_us += 1;
            let signed = sibling.sign(&self.traitor.epoch, &*self.traitor.keys);
            self.publish(&Block::new(signed, block.body().clone()));
        }
        if decoy.is_some()
            || !matches!(self.attack, Attack::Flood | Attack::Decoy | Attack::Whisper)
        {
            self.note_strike(block.view());
        }
    }

    fn send(&self, to: Recipient, message: Message) {
        let is_own = |hash| {
            let mut blocks = self.replica.uncommitted();
            blocks.any(|block| block.hash() == hash && block.header().author == self.traitor.index)
        };
        let message = match (self.attack, message) {
            // Its replica would pass on the proof against itself.
            (_, Message::System(_)) => return,
            (Attack::StampAhead, Message::Vote(vote)) if !is_own(vote.ballot.block) => return,
            (Attack::Hide, Message::Qc(high_qc)) => {
                Message::Certificates(Box::new(Certificates { high_qc, entry: None, proof: None }))
            }
            (_, message) => message,
        };
        let is_meant = |key: &NetworkKey| !matches!(to, Recipient::Peer(only) if only != *key);
        self.audience().filter(is_meant).for_each(|key| self.post(key, message.clone()));
    }

    /// True proof against itself, which only a block of `view` can still hold.
    fn decoy(&self, view: View) -> Option<Message> {
        let view = View(view.0.checked_sub(self.traitor.epoch.params().evidence_views)?);
        let [a, b] = [b"a", b"b"].map(|block| self.traitor.vote(view, Hash::of(block)));
        Some(Message::System(SystemTransaction::new(SystemCall::Ban(Evidence::double_vote(a, b)))))
    }

    /// What it does of its own accord, about a hundred times a second.
    fn scheme(&mut self) {
        let Some((latest, seen)) = self.latest.clone() else { return };
        let (view, high_qc) = (self.replica.view(), self.replica.high_qc());
        if self.attack == Attack::Flood {
            let (epoch, far) = (&self.traitor.epoch, View(1_000_000_000));
            let count = epoch.validators().len() as u16;
            let claims = (0..count).map(|index| View(high_qc.view().since(View(index.into()))));
            let agg_qc = AggQc {
                view: View(far.0 - 1),
                signers: Signers::new(epoch, 0..count),
                claims: claims.collect(),
                signature: high_qc.signature,
            };
            let content = self.tally.strikes.load(Ordering::Relaxed).to_string();
            let block =
                self.traitor.propose_with(Some(agg_qc), far, high_qc, latest.header(), &content);
            self.traitor.peer.post(self.honest[0].0, Lane::Proposals, block.encoded().to_vec());
            self.note_strike(view);
        } else if self.attack == Attack::Whisper
            && seen.elapsed() > IDLE_AFTER
            && !self.replica.has_work()
            && self.tally.struck_in.load(Ordering::Relaxed) != view.0
            && let Some((_, primary)) = self.replica.upcoming().next()
            && primary != self.traitor.peer.key()
            && let Some(decoy) = self.decoy(view)
        {
            self.audience()
                .filter(|&key| key != primary)
                .for_each(|key| self.post(key, decoy.clone()));
            self.note_strike(view);
        }
    }

    fn note_strike(&self, view: View) {
        self.tally.struck_in.store(view.0, Ordering::Relaxed);
        self.tally.strikes.fetch_add(1, Ordering::Relaxed);
    }
}

fn decode(encoded: Bytes) -> Arc<Block> {
    Arc::new(Block::decode(encoded).expect("a node sent a malformed block"))
}
