//! Nodes that run the real [`Driver`](fhs_driver::Driver), joined by a simulated network, in virtual time.

pub(crate) mod adversary;
mod calls;
mod disk;
mod effects;
mod node;
mod packet;
mod pool;
mod services;
mod signers;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use fhs_consensus::crypto::SharedSigner;
use fhs_consensus::{
    Approval, Block, Call, ChainState, Change, Epoch, EpochConfig, ExecutionResult, Hash, Height,
    Mark, NetworkKey, Replica, Reply, SystemCall, SystemTransaction, Transaction, Validator,
    ValidatorIndex,
};
use fhs_driver::{Input, Outline};
use rand::{RngExt, SeedableRng};

use self::adversary::Adversary;
pub(crate) use self::disk::{Database, UNSYNCED_COMMITS};
use self::node::{Clock, GENESIS_US, Node};
pub(crate) use self::packet::{Envelope, Packet};
use self::pool::Mempool;
use self::signers::Signer;
use crate::Random;
use crate::checker::{Checker, Violation};
use crate::keys::{first_word, scramble};
use crate::network::{Network, NodeId};
use crate::setup::Setup;
use crate::timeline::{SECOND, Timeline};

/// Decides whether a packet may travel. It also sees how things stand as the packet is sent.
pub(crate) type Filter = Box<dyn FnMut(&Envelope, &World) -> bool>;

enum Happening {
    Arrival(Envelope),
    /// A node's call reaches its signer, on the line with this number.
    Call(NodeId, u64, Call),
    /// Something within one life of one node.
    Local(NodeId, u32, Local),
}

enum Local {
    Alarm,
    Executed(ExecutionResult),
    Housekeeping,
    Synced,
    Reply(u64, Box<Reply>),
}

pub(crate) struct World {
    pub(crate) setup: Setup,
    pub(crate) genesis: ChainState,
    pub(crate) nodes: Vec<Node>,
    pub(crate) signers: Vec<Signer>,
    pub(crate) network: Network,
    pub(crate) checker: Checker,
    pub(crate) adversary: Adversary,
    pub(crate) random: Random,
    pub(crate) filter: Option<Filter>,
    /// If set, packets wait here for a script to deliver them, instead of travelling.
    pub(crate) held: Option<Vec<Envelope>>,
    /// For each primary, how many of its turns were judged, and how many left something out.
    pub(crate) omissions: BTreeMap<ValidatorIndex, (u64, u64)>,
    /// The proposals that name batches. Between validators they travel as their outlines.
    outlined: BTreeMap<Hash, (Arc<Block>, Arc<Outline>)>,
    /// A digest of every delivery so far.
    fingerprint: u64,
    timeline: Timeline<Happening>,
    /// The nodes that answer to each identity.
    addresses: BTreeMap<NetworkKey, Vec<NodeId>>,
    transactions_made: u64,
    lines_made: u64,
}

impl World {
    /// Builds the nodes, all of them switched off.
    pub(crate) fn new(setup: Setup) -> Self {
        let validators = setup.weights.len();
        let weight = |number| setup.weights.get(number).copied().unwrap_or(1);
        let numbers = 0..validators + setup.followers;
        let identities: Vec<_> =
            numbers.clone().map(|n| setup.signatures.identity(n, 0, weight(n))).collect();
        let entries = identities[..validators].iter().map(|identity| identity.entry.clone());
        let epoch = Epoch::first(setup.spec(), entries.collect(), setup.params.clone());
        let genesis = ChainState::genesis(Arc::new(epoch.expect("a valid setup")), GENESIS_US);

        let is_honest = |n: &NodeId| !setup.byzantine.contains(n) && !setup.twins.contains(n);
        let honest = numbers.clone().filter(is_honest).map(|n| identities[n].entry.name.clone());
        let mut addresses = BTreeMap::<_, Vec<_>>::new();
        let mut nodes = Vec::new();
        let first_standby = numbers.len() + setup.twins.len();
        for number in numbers.chain(setup.twins.iter().chain(&setup.with_signers).copied()) {
            let identity = identities[number].entry.network_key;
            addresses.entry(identity).or_default().push(nodes.len());
            nodes.push(Node {
                identity,
                signers: vec![identities[number].signer.clone()],
                has_signer: setup.with_signers.contains(&number),
                was_active: nodes.len() == number,
                is_honest: is_honest(&number),
                clock: Clock { speed: 100, origin_us: number as u64 * SECOND, skew_us: 0 },
                database: Database::new(genesis.clone()),
                mark: Mark::default(),
                is_tampered_with: false,
                fuse: None,
                life: 0,
                process: None,
            });
        }
        let signer = |(&first, standby)| Signer {
            nodes: [first, standby],
            disk: None,
            keeps_certificates: false,
            desk: None,
        };
        Self {
            signers: setup.with_signers.iter().zip(first_standby..).map(signer).collect(),
            lines_made: 0,
            network: Network::new(nodes.len(), setup.conditions.clone()),
            checker: Checker::new(honest.collect()),
            adversary: Adversary::new(&genesis, !setup.byzantine.is_empty()),
            random: Random::seed_from_u64(setup.seed),
            filter: None,
            held: None,
            omissions: BTreeMap::new(),
            outlined: BTreeMap::new(),
            fingerprint: 0,
            timeline: Timeline::new(),
            transactions_made: 0,
            setup,
            genesis,
            nodes,
            addresses,
        }
    }

    pub(crate) fn now_us(&self) -> u64 {
        self.timeline.now_us()
    }

    pub(crate) fn ids(&self) -> std::ops::Range<NodeId> {
        0..self.nodes.len()
    }

    pub(crate) fn is_up(&self, id: NodeId) -> bool {
        self.nodes[id].process.is_some()
    }

    pub(crate) fn replica(&self, id: NodeId) -> &Replica {
        self.nodes[id].replica().expect("the node is up")
    }

    pub(crate) fn height(&self, id: NodeId) -> Height {
        self.nodes[id].database.height()
    }

    /// The honest nodes that are running.
    pub(crate) fn honest(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.ids().filter(|&id| self.nodes[id].is_honest && self.is_up(id))
    }

    /// The last state that any honest node has committed.
    pub(crate) fn latest(&self) -> &ChainState {
        self.checker.chain.last().map_or(&self.genesis, |last| &last.state)
    }

    /// Whether `id` has committed `transaction`.
    pub(crate) fn has_committed(&self, id: NodeId, transaction: Hash) -> bool {
        self.checker.height_of(transaction).is_some_and(|height| height <= self.height(id))
    }

    /// Equal in two runs only if they took the same course.
    pub(crate) fn fingerprint(&self) -> u64 {
        scramble(self.fingerprint ^ first_word(&self.latest().summary().block.0))
    }

    pub(crate) fn trace(&self, id: NodeId, what: fmt::Arguments<'_>) {
        if self.setup.trace {
            eprintln!("{:>11.6} node{id} {what}", self.now_us() as f64 / SECOND as f64);
        }
    }

    /// Runs until `is_done`, for at most `duration_us`. Says whether it was done.
    pub(crate) fn run_until(&mut self, duration_us: u64, is_done: impl Fn(&Self) -> bool) -> bool {
        let limit_us = self.now_us() + duration_us;
        while !is_done(self) {
            match self.timeline.next_by(limit_us) {
                None => return false,
                Some(Happening::Arrival(envelope)) => self.deliver(envelope),
                Some(Happening::Call(id, line, call)) => self.on_call(id, line, call),
                Some(Happening::Local(id, life, local)) => {
                    if self.is_up(id) && self.nodes[id].life == life {
                        self.on_local(id, local);
                    }
                }
            }
        }
        true
    }

    pub(crate) fn run_for(&mut self, duration_us: u64) {
        self.run_until(duration_us, |_| false);
    }

    /// The liveness check: every running honest node must get to `has_arrived` in time.
    pub(crate) fn require_progress(
        &mut self,
        duration_us: u64,
        has_arrived: impl Fn(&Self, NodeId) -> bool,
    ) {
        let laggard = |world: &Self| world.honest().find(|&id| !has_arrived(world, id));
        self.run_until(duration_us, |world| laggard(world).is_none());
        if let Some(node) = laggard(self) {
            self.checker.violations.push(Violation::Stalled { node });
        }
    }

    fn on_local(&mut self, id: NodeId, local: Local) {
        match local {
            Local::Alarm => self.on_alarm(id),
            Local::Executed(result) => {
                self.nodes[id].process.iter_mut().for_each(|process| process.mempool.settle());
                self.input(id, Input::Executed(result));
            }
            Local::Reply(line, reply) => self.on_reply(id, line, *reply),
            Local::Housekeeping => self.keep_house(id),
            Local::Synced => {
                self.finish_save(id);
                self.note_high_qc(id);
            }
        }
    }

    fn schedule(&mut self, id: NodeId, due_us: u64, local: Local) {
        self.timeline.add(due_us, Happening::Local(id, self.nodes[id].life, local));
    }

    /// Starts every signer and node that is not running.
    pub(crate) fn start_all(&mut self) {
        (0..self.signers.len()).for_each(|index| self.start_signer(index));
        self.ids().for_each(|id| self.start(id));
    }

    pub(crate) fn start(&mut self, id: NodeId) {
        if self.is_up(id) {
            return;
        }
        self.trace(id, format_args!("starts"));
        let now_us = self.now_us();
        let others =
            self.ids().filter(|&other| self.nodes[other].identity != self.nodes[id].identity);
        let links: Vec<_> = others.map(|it| (self.nodes[it].identity, self.link(id, it))).collect();
        let filler = 1 << 63 | (id as u64) << 48 | u64::from(self.nodes[id].life) << 32;
        let mempool = Mempool::new(self.setup.program.saturated.then_some(filler));
        let steps = self.nodes[id].boot(now_us, &links, mempool);
        let may_sign = self.replica(id).silent_through().is_none();
        let is_excused = self.nodes[id].is_tampered_with;
        self.checker.require(may_sign || is_excused, || Violation::Silenced { node: id });
        let first_us = now_us + self.random.random_range(0..SECOND);
        self.schedule(id, first_us, Local::Housekeeping);
        self.carry_out(id, steps);
        self.settle(id);
        self.call_signer(id, None);
    }

    /// Cuts the power: unsynced saves are lost, and the last `lost_commits` commits.
    pub(crate) fn crash(&mut self, id: NodeId, lost_commits: usize) {
        if let Some(process) = self.nodes[id].process.take() {
            self.drop_line(process.line);
            self.trace(id, format_args!("crashes, losing up to {lost_commits} commits"));
            self.nodes[id].fuse = None;
            self.nodes[id].database.lose_power(lost_commits);
        }
    }

    /// Stops the node and swaps its database, as a wipe, a restore or a snapshot sync does.
    pub(crate) fn replace_database(&mut self, id: NodeId, mut database: Database) {
        self.crash(id, 0);
        self.trace(id, format_args!("gets a database of height {}", database.height()));
        database.lose_power(0);
        self.nodes[id].database = database;
        self.nodes[id].is_tampered_with = true;
    }

    /// Adds a validator key to those that the node holds, as its operator would before a rotation.
    pub(crate) fn give_key(&mut self, id: NodeId, signer: SharedSigner) {
        let node = &mut self.nodes[id];
        node.signers.push(signer);
        let keys = node.signers.clone().into();
        let _ = self.call(id, |driver, now, host| {
            driver.set_signers(keys, now, host);
            Ok(())
        });
    }

    /// A transaction unlike any before it.
    pub(crate) fn new_transaction(&mut self) -> Transaction {
        self.transactions_made += 1;
        Transaction::new(self.transactions_made.to_le_bytes().to_vec())
    }

    /// A change from `epoch` to `validators`, which all of its validators approve.
    pub(crate) fn change(&self, epoch: &Epoch, validators: Vec<Validator>) -> SystemTransaction {
        let params = epoch.params().clone();
        let next = EpochConfig { number: epoch.number() + 1, validators, params };
        let approvals = self.ids().filter_map(|id| self.seat(id, epoch));
        let approvals: BTreeMap<_, _> = approvals
            .map(|seat| (seat.index, Approval::sign(epoch, &next, seat.index, &*seat.keys)))
            .collect();
        let approvals = approvals.into_values().collect();
        SystemTransaction::new(SystemCall::Change(Change { next, approvals }))
    }

    /// Hands a packet to the network at `sent_us`, which is later than now if the node is busy.
    pub(crate) fn post(&mut self, envelope: Envelope, sent_us: u64) {
        if let Some(mut filter) = self.filter.take() {
            let passes = filter(&envelope, self);
            self.filter = Some(filter);
            if !passes {
                return;
            }
        }
        if let Some(held) = &mut self.held {
            return held.push(envelope);
        }
        let link = (envelope.from, envelope.to);
        let outline = match &envelope.packet {
            Packet::Proposal(block) => self.outline_for(link.0, link.1, block).cloned(),
            _ => None,
        };
        let size = envelope.packet.size(self.setup.program.ballast_bytes, outline.as_deref());
        if let Some(due_us) = self.network.arrival_us(link, sent_us, size, &mut self.random) {
            self.timeline.add(due_us, Happening::Arrival(envelope));
        }
    }

    pub(crate) fn deliver(&mut self, Envelope { from, to, packet }: Envelope) {
        if self.is_up(to) {
            let step = self.now_us() << 16 | (from << 8 | to) as u64;
            self.fingerprint = scramble(self.fingerprint ^ step);
            self.trace(to, format_args!("gets from node{from}: {packet}"));
            self.receive(from, to, packet);
        }
    }
}
