//! Runs of messages and proposals, as a replica takes them in.

use std::collections::VecDeque;
use std::sync::Arc;

use anyhow::Result;
use borsh::{BorshDeserialize, BorshSerialize};
use fhs_consensus::crypto::SharedSigner;
use fhs_consensus::{
    Action, Block, Body, Certificates, ChainState, Event, ExecutionResult, Header, Height, Message,
    NewView, Now, Phase, Replica, SystemTransaction, Transaction, View, Vote, encode,
};

use crate::batches;
use crate::chain::Chain;
use crate::remembering::RememberingSigner;
use crate::target::{Target, require};

/// The blocks of the first epoch.
const FIRST_EPOCH_BLOCKS: usize = 4;
/// The faulty validator, which sends every message.
const PEER: u16 = 1;

/// An input is any number of these, one after the other.
#[derive(BorshSerialize, BorshDeserialize)]
enum Step {
    /// The true block with this number arrives.
    Block(u8),
    /// This many tenths of a second pass.
    Wait(u8),
    Message(Message),
    /// A faulty validator signs whatever it likes, so this gets a good signature if it has a place
    /// for one.
    Signed(Message),
    /// A block that its author signs, whoever that is. Its roots are made to fit its body.
    Proposal(Box<Header>, Vec<SystemTransaction>, Vec<Vec<u8>>),
}

pub(crate) fn target(chain: &Chain) -> Result<Target<'_>> {
    let after = |count: usize, last: Vec<Step>| {
        let steps = (0..count as u8).map(Step::Block).chain(last).chain([Step::Wait(11)]);
        steps.flat_map(|step| encode(&step)).collect::<Vec<_>>()
    };
    let mut samples = Vec::new();
    for (count, block) in chain.blocks[..FIRST_EPOCH_BLOCKS].iter().enumerate() {
        let (header, system) = (block.header().clone().into(), block.body().system.clone());
        let transactions = block.body().transactions.iter().map(|one| one.bytes().to_vec());
        samples.push(after(count, vec![Step::Proposal(header, system, transactions.collect())]));
        for message in messages_about(chain, block)? {
            let steps = vec![Step::Message(message.clone()), Step::Signed(message)];
            samples.extend(
                [count, count + 1].into_iter().zip(steps).map(|(n, step)| after(n, vec![step])),
            );
        }
    }
    let genesis = chain.remembering_genesis()?;
    let remember =
        |keys: &Arc<_>| Arc::new(RememberingSigner::new(Arc::clone(keys))) as SharedSigner;
    let keys: Vec<_> = chain.keys.iter().map(remember).collect();
    let (state, own) = (genesis.clone(), keys[0].clone());
    let run_batches = move |input: &[u8]| batches::run(chain, (&state, &own), input);
    let target = Target::default().with(b'd', batches::samples(chain)?, run_batches);
    Ok(target.with(b's', samples, move |mut input| {
        let mut driver = Driver::start(chain, &genesis, &keys);
        while let Ok(step) = Step::deserialize(&mut input) {
            driver.take(step)?;
            if input.is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }))
}

/// Each kind of message, for each block of the first epoch.
pub(crate) fn messages(chain: &Chain) -> Result<Vec<Message>> {
    let each = chain.blocks[..FIRST_EPOCH_BLOCKS].iter().map(|block| messages_about(chain, block));
    Ok(each.collect::<Result<Vec<_>>>()?.concat())
}

fn messages_about(chain: &Chain, block: &Block) -> Result<Vec<Message>> {
    let (epoch, header, view) = (&chain.first_epoch, block.header(), block.view());
    let (high_qc, entry) = (header.parent.clone(), header.agg_qc.clone());
    let signature = NewView::sign(epoch, view, high_qc.view(), &*chain.keys[usize::from(PEER)]);
    let proof = Some(chain.finality(block.height())?);
    let certificates = Certificates { high_qc: high_qc.clone(), entry: entry.clone(), proof };
    let mut messages = vec![
        Message::Vote(chain.vote(epoch, header.ballot(Phase::Prepare), PEER)),
        Message::NewView(NewView { view, high_qc, signature, entry, committed: Height(1) }.into()),
        Message::Qc(chain.qc(epoch, header)),
        Message::Certificates(certificates.into()),
        Message::Header(block.signed_header().clone().into()),
    ];
    messages.extend(block.body().system.iter().cloned().map(Message::System));
    Ok(messages)
}

/// A validator's replica, with just enough around it to keep it going.
struct Driver<'a> {
    chain: &'a Chain,
    keys: &'a [SharedSigner],
    replica: Replica,
    now: Now,
}

impl<'a> Driver<'a> {
    fn start(chain: &'a Chain, genesis: &ChainState, keys: &'a [SharedSigner]) -> Self {
        let now = Now { steady_us: 0, wall_us: 1_000_000 };
        Self { chain, keys, replica: Replica::start(chain.startup(genesis, &keys[0]), now).0, now }
    }

    fn take(&mut self, step: Step) -> Result<(), String> {
        let from = self.chain.genesis.validators[usize::from(PEER)].network_key;
        let event = match step {
            Step::Block(number) => {
                let blocks = &self.chain.blocks;
                Event::Proposal(blocks[usize::from(number) % blocks.len()].clone())
            }
            Step::Wait(tenths) => {
                self.now.steady_us += u64::from(tenths) * 100_000;
                self.now.wall_us += u64::from(tenths) * 100_000;
                Event::Tick
            }
            Step::Message(message) => Event::Message { from, message },
            Step::Signed(message) => Event::Message { from, message: self.sign(message) },
            Step::Proposal(header, system, transactions) => {
                let transactions = transactions.into_iter().map(Transaction::new).collect();
                let Some(block) = self.propose(*header, Body { system, transactions }) else {
                    return Ok(());
                };
                Event::Proposal(Arc::new(block))
            }
        };
        self.handle(event)
    }

    fn sign(&self, mut message: Message) -> Message {
        let (epoch, keys) = (&self.chain.first_epoch, &*self.keys[usize::from(PEER)]);
        match &mut message {
            Message::Vote(vote) => *vote = Vote::sign(epoch, vote.ballot, PEER, keys),
            Message::NewView(sent) => {
                sent.signature = NewView::sign(epoch, sent.view, sent.high_qc.view(), keys);
            }
            Message::Header(signed) => **signed = signed.header.clone().sign(epoch, keys),
            _ => {}
        }
        message
    }

    /// A replica is given only blocks that have been decoded.
    fn propose(&self, header: Header, body: Body) -> Option<Block> {
        let keys = self.keys.get(usize::from(header.author))?;
        let (system_root, transactions_root) = (body.system_root(), body.transactions_root());
        let header = Header { system_root, transactions_root, ..header };
        let block = Block::new(header.sign(&self.chain.first_epoch, &**keys), body);
        Block::decode(block.encoded().clone()).ok()
    }

    fn handle(&mut self, event: Event) -> Result<(), String> {
        let mut events = VecDeque::from([event]);
        while let Some(event) = events.pop_front() {
            for action in self.replica.handle(event, self.now) {
                match action {
                    Action::Assemble(view) => events.push_front(assembled(view)),
                    Action::Commit(commit) => {
                        for block in commit.blocks.into_iter().map(|committed| committed.block) {
                            let is_true =
                                self.chain.blocks.iter().any(|b| b.hash() == block.hash());
                            require(is_true, "a changed block was committed")?;
                            events.push_back(Event::Executed(result(self.chain, block.height())));
                        }
                    }
                    Action::Halt { .. } => return Err("one peer halted the replica".into()),
                    _ => {}
                }
            }
        }
        Ok(())
    }
}

fn assembled(view: View) -> Event {
    Event::Assembled { view, transactions: Vec::new() }
}

fn result(chain: &Chain, height: Height) -> ExecutionResult {
    chain.store.result(height).ok().flatten().expect("the chain has executed that height")
}
