//! Runs of notes, pieces and outlines, as a validator's driver takes them in.

use std::collections::VecDeque;
use std::sync::Arc;

use anyhow::Result;
use borsh::{BorshDeserialize, BorshSerialize};
use fhs_consensus::crypto::SharedSigner;
use fhs_consensus::{
    Action, Block, ChainState, Commit, Hash, NetworkKey, Now, Replica, Transaction, encode,
};
use fhs_driver::{
    Backlog, Batch, Dialect, Driver, Effect, Fate, Host, Input, Link, Note, Outline, Pick, Piece,
    Pool, Purpose, Willingness,
};

use crate::chain::Chain;
use crate::target::require;

/// An input is any number of these, each after a byte that picks the peer.
#[derive(BorshSerialize, BorshDeserialize)]
enum Step {
    /// This many hundredths of a second pass.
    Wait(u8),
    Note(Note),
    /// An encoded piece.
    Piece(Vec<u8>),
    /// The peer connects, or goes.
    Connect(bool),
    /// A client of ours sends a transaction.
    Submit(Vec<u8>),
}

/// The outline of `block` as one run of the batch of its transactions, or with all of them inline.
pub(crate) fn outline(block: &Block, is_inline: bool) -> Result<Outline> {
    let transactions = &block.body().transactions;
    let mut bytes = encode(&(block.signed_header(), &block.body().system));
    if is_inline {
        let parts: Vec<_> = transactions.iter().map(|it| (1u8, it.bytes())).collect();
        bytes.extend(encode(&(0u32, parts)));
    } else {
        let (name, count) = (Batch::new(transactions.clone()).name(), transactions.len() as u16);
        bytes.extend(encode(&(vec![(name, 1u16)], vec![(0u8, 0u16, 0u16, count)])));
    }
    Ok(borsh::from_slice(&bytes)?)
}

/// Each kind of note about the first block's transactions.
pub(crate) fn notes(chain: &Chain) -> Result<Vec<Note>> {
    let block = &chain.blocks[0];
    let names = vec![Batch::new(block.body().transactions.clone()).name(), Hash::of(b"none")];
    let kinds = [Note::Holding, Note::Overdue, Note::Want, Note::Lack];
    let mut notes = Vec::from(kinds.map(|kind| kind(names.clone())));
    notes.push(Note::Receipt { through: 0, arrived_us: 5, willingness: Willingness::Busy });
    for is_inline in [false, true] {
        notes.push(Note::Outline(outline(block, is_inline)?.into()));
    }
    Ok(notes)
}

/// The batch of the first block's transactions, in two pieces.
pub(crate) fn pieces(chain: &Chain, purpose: Purpose) -> [Piece; 2] {
    let mut rest = Batch::encode(&chain.blocks[0].body().transactions);
    [(0, rest.split_to(9)), (9, rest)].map(|(offset, bytes)| {
        let (is_first, is_last) = (offset == 0, offset > 0);
        Piece { offset, purpose, is_first, is_last, wants_receipt: is_last, bytes }
    })
}

pub(crate) fn samples(chain: &Chain) -> Result<Vec<Vec<u8>>> {
    let mut samples = Vec::new();
    for purpose in [Purpose::Push, Purpose::Answer, Purpose::Handover] {
        for note in notes(chain)? {
            let pieces = pieces(chain, purpose).map(|piece| Step::Piece(piece.encode().into()));
            let before = [Step::Submit(vec![7; 9]), Step::Note(note.clone()), Step::Wait(30)];
            let after = [Step::Note(note), Step::Wait(250), Step::Connect(false)];
            let steps = before.into_iter().chain(pieces).chain(after);
            samples.push(steps.flat_map(|step| encode(&(1u8, step))).collect());
        }
    }
    Ok(samples)
}

/// Says whether all of `input` was steps.
pub(crate) fn run(
    chain: &Chain,
    (genesis, keys): (&ChainState, &SharedSigner),
    mut input: &[u8],
) -> Result<bool, String> {
    let validators = chain.genesis.validators.iter().map(|it| it.network_key);
    // The last peer is a stranger.
    let peers: Vec<_> = validators.skip(1).chain([NetworkKey::default()]).collect();
    let link = Link { dialect: Dialect::Batches, takes_transactions: true };
    let links: Vec<_> = peers.iter().map(|peer| (*peer, link)).collect();
    let startup = chain.startup(genesis, keys);
    let (mut host, mut now) = (Bench::default(), Now { steady_us: 0, wall_us: 1_000_000 });
    let identity = startup.identity;
    let mut driver = Driver::start(identity, Replica::start(startup, now), &links, now, &mut host);
    while let Ok((peer, step)) = <(u8, Step)>::deserialize(&mut input) {
        let from = peers[usize::from(peer) % peers.len()];
        host.inputs.extend(match step {
            Step::Wait(hundredths) => {
                now.steady_us += u64::from(hundredths) * 10_000;
                now.wall_us += u64::from(hundredths) * 10_000;
                Some(Input::Tick)
            }
            Step::Note(note) => Some(Input::Note { from, note }),
            Step::Piece(frame) => (Piece::decode(&frame.into()).ok()).map(|piece| Input::Piece {
                from,
                piece,
                arrived_us: now.steady_us,
            }),
            Step::Connect(is_up) => Some(Input::Peer { peer: from, link: is_up.then_some(link) }),
            Step::Submit(bytes) => {
                let transaction = Transaction::new(bytes);
                host.unsent.push_back(transaction.clone());
                host.ready.push(transaction);
                Some(Input::Tick)
            }
        });
        while let Some(next) = host.inputs.pop_front() {
            driver.handle(next, now, &mut host);
            driver.saved(std::mem::take(&mut host.saves));
            driver.settle(now, &mut host);
        }
        require(!host.has_halted, "one peer halted the driver")?;
        for block in std::mem::take(&mut host.stored) {
            let is_readable = Block::decode(block.encoded().clone()).is_ok();
            require(is_readable, "a rebuilt block cannot be read back")?;
        }
        if input.is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// A host whose pool admits everything, and whose disk is always done.
#[derive(Default)]
struct Bench {
    inputs: VecDeque<Input>,
    ready: Vec<Transaction>,
    unsent: VecDeque<Transaction>,
    saves: usize,
    stored: Vec<Arc<Block>>,
    has_halted: bool,
}

impl Host for Bench {
    fn pool(&mut self) -> &mut dyn Pool {
        self
    }

    fn observe(&mut self, action: &Action, _: &ChainState) {
        if let Action::Store(block) = action {
            self.stored.push(block.clone());
        }
    }

    fn has_input(&mut self) -> bool {
        false
    }

    fn perform(&mut self, effect: Effect) {
        match effect {
            Effect::Save(_) => self.saves += 1,
            Effect::Halt { .. } => self.has_halted = true,
            Effect::Admit(offer) => {
                let transactions = offer.batch.transactions();
                self.ready.extend_from_slice(transactions);
                if offer.purpose == Purpose::Handover {
                    self.unsent.extend(transactions.iter().cloned());
                }
                self.inputs.push_back(Input::Admitted(offer));
            }
            _ => {}
        }
    }
}

impl Pool for Bench {
    fn follow(&mut self, _: &ChainState, branch: &[Arc<Block>]) {
        self.ready.retain(|it| branch.iter().all(|block| !block.body().transactions.contains(it)));
    }

    fn commit(&mut self, _: &Commit) {}

    fn has_ready(&mut self) -> bool {
        !self.ready.is_empty()
    }

    fn select(&mut self, pick: &mut dyn FnMut(&Transaction) -> Pick) {
        _ = self.ready.iter().any(|transaction| pick(transaction) == Pick::Stop);
    }

    fn take_unsent(&mut self, take: &mut dyn FnMut(&Transaction) -> bool) -> bool {
        while self.unsent.pop_front_if(|transaction| take(transaction)).is_some() {}
        !self.unsent.is_empty()
    }

    fn last_live(&mut self, transactions: &[Transaction]) -> Option<(usize, Fate)> {
        transactions.iter().rposition(|it| self.ready.contains(it)).map(|at| (at, Fate::Ready))
    }

    fn any_ready(&mut self, transactions: &[Transaction]) -> bool {
        self.last_live(transactions).is_some()
    }

    fn backlog(&mut self) -> Backlog {
        Backlog { waiting_bytes: self.unsent.len() as u64, drained_bytes: 0 }
    }

    fn limit_backlog(&mut self, _: u64) {}
}
