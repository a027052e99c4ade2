//! Replicas with real signatures on a perfect network, in virtual time. Faults at large are the
//! simulator's job.

use std::collections::VecDeque;
use std::sync::Arc;

use fhs_consensus::crypto::{SecretKeys, SharedSigner, Signer};
use fhs_consensus::*;

pub(crate) fn keys(index: usize) -> Arc<SecretKeys> {
    Arc::new(SecretKeys::from_seed(&[index as u8; 32]))
}

pub(crate) fn validator(index: usize, weight: u64) -> Validator {
    let keys = keys(index);
    Validator {
        name: format!("node{index}"),
        weight,
        address: format!("127.0.0.1:{}", 1000 + index),
        network_key: NetworkKey(SecretKeys::from_seed(&[!(index as u8); 32]).proposal_key().0),
        proposal_key: keys.proposal_key(),
        vote_key: keys.vote_key(),
        proof_of_possession: keys.proof_of_possession(),
    }
}

fn result(height: Height) -> ExecutionResult {
    ExecutionResult { height, ..ExecutionResult::default() }
}

/// A replica, and what its driver would hold.
pub(crate) struct Node {
    pub(crate) replica: Replica,
    pub(crate) safety: SafetyRecord,
    pub(crate) chain: Vec<Arc<Block>>,
    pub(crate) is_up: bool,
    pub(crate) executes: bool,
}

pub(crate) struct Network {
    pub(crate) epoch: Arc<Epoch>,
    pub(crate) nodes: Vec<Node>,
    pub(crate) now: Now,
    mempool: Vec<Transaction>,
    queue: VecDeque<(usize, Event)>,
}

impl Network {
    pub(crate) fn new(protocol: Protocol, weights: &[u64]) -> Self {
        let validators = weights.iter().enumerate().map(|(i, &weight)| validator(i, weight));
        let spec = Spec::new(Hash::of(b"test"), protocol, Rotation::RoundRobin);
        let epoch = Arc::new(Epoch::first(spec, validators.collect(), Params::default()).unwrap());
        let now = Now { steady_us: 0, wall_us: 1_000_000 };
        let mut network =
            Self { epoch, nodes: Vec::new(), now, mempool: Vec::new(), queue: VecDeque::new() };
        for index in 0..weights.len() {
            let replica = network.start(index, SafetyRecord::default());
            let safety = SafetyRecord::default();
            network.nodes.push(Node {
                replica,
                safety,
                chain: Vec::new(),
                is_up: true,
                executes: true,
            });
        }
        network
    }

    /// A replica at genesis that remembers only `safety`.
    pub(crate) fn start(&self, index: usize, safety: SafetyRecord) -> Replica {
        let startup = Startup {
            identity: self.identity(index),
            signers: vec![keys(index) as SharedSigner].into(),
            committed: ChainState::genesis(self.epoch.clone(), 0),
            proof: None,
            results: vec![result(Height(0))],
            tree: Vec::new(),
            safety,
            pending: Vec::new(),
        };
        Replica::start(startup, self.now).0
    }

    pub(crate) fn identity(&self, index: usize) -> NetworkKey {
        self.epoch.validators()[index].network_key
    }

    /// A valid proposal for view 1, told apart from others by `payload`.
    pub(crate) fn first_proposal(&self, payload: &'static str) -> Arc<Block> {
        let author = ChainState::genesis(self.epoch.clone(), 0).primary(View(1));
        let body = Body { system: Vec::new(), transactions: vec![Transaction::new(payload)] };
        let header = Header {
            version: limits::PROTOCOL_VERSION,
            epoch: 0,
            view: View(1),
            height: Height(1),
            time_us: self.now.wall_us,
            author,
            parent: Qc::anchor(&self.epoch),
            agg_qc: None,
            system_root: body.system_root(),
            transactions_root: body.transactions_root(),
            transition: Transition::None,
            executed: result(Height(0)),
        };
        Arc::new(Block::new(header.sign(&self.epoch, &*keys(author.into())), body))
    }

    /// Hands a transaction to every mempool, and runs for `seconds`.
    pub(crate) fn submit(&mut self, payload: impl Into<bytes::Bytes>, seconds: u64) {
        self.mempool.push(Transaction::new(payload));
        self.broadcast(None, &Event::Work(true));
        self.run(seconds);
    }

    pub(crate) fn run(&mut self, seconds: u64) {
        let end_us = self.now.steady_us + seconds * 1_000_000;
        while self.now.steady_us < end_us {
            while let Some((index, event)) = self.queue.pop_front() {
                if self.nodes[index].is_up {
                    let actions = self.nodes[index].replica.handle(event, self.now);
                    self.perform(index, actions);
                }
            }
            let live = self.nodes.iter().filter(|node| node.is_up);
            let next_us = live.filter_map(|node| node.replica.deadline()).fold(end_us, u64::min);
            self.now.wall_us += next_us - self.now.steady_us;
            self.now.steady_us = next_us;
            self.broadcast(None, &Event::Tick);
        }
    }

    fn broadcast(&mut self, except: Option<usize>, event: &Event) {
        let others = (0..self.nodes.len()).filter(|&index| Some(index) != except);
        self.queue.extend(others.map(|index| (index, event.clone())));
    }

    pub(crate) fn perform(&mut self, index: usize, actions: Vec<Action>) {
        for action in actions {
            match action {
                Action::Persist(record) => self.nodes[index].safety = *record,
                Action::Propose(block) => {
                    let block = Block::decode(block.encoded().clone()).unwrap();
                    self.broadcast(Some(index), &Event::Proposal(Arc::new(block)));
                }
                Action::Send(to, message) => {
                    let event = Event::Message { from: self.identity(index), message };
                    match to {
                        Recipient::Peer(peer) => {
                            self.queue
                                .push_back((self.epoch.index_of(&peer).unwrap().into(), event));
                        }
                        _ => self.broadcast(Some(index), &event),
                    }
                }
                Action::Commit(commit) => {
                    for Committed { block, .. } in commit.blocks {
                        if self.nodes[index].executes {
                            self.queue.push_back((index, Event::Executed(result(block.height()))));
                        }
                        self.nodes[index].chain.push(block);
                    }
                }
                Action::Assemble(view) => {
                    let transactions = std::mem::take(&mut self.mempool);
                    self.queue.push_front((index, Event::Assembled { view, transactions }));
                    self.broadcast(None, &Event::Work(false));
                }
                Action::Halt { .. } => panic!("node{index} halted"),
                _ => {}
            }
        }
    }

    /// The application transactions that every live node has committed, having checked that the
    /// nodes agree.
    pub(crate) fn committed(&self) -> Vec<Hash> {
        let mut live = self.nodes.iter().filter(|node| node.is_up);
        let first = live.next().unwrap();
        live.for_each(|node| assert_eq!(node.chain, first.chain));
        let transactions = first.chain.iter().flat_map(|block| &block.body().transactions);
        transactions.map(Transaction::hash).collect()
    }
}
