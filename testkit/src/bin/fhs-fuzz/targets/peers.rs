//! What peers send: frames, blocks, and both of them as a replica takes them in.

use std::collections::VecDeque;
use std::sync::Arc;

use anyhow::{Context, Result};
use borsh::{BorshDeserialize, BorshSerialize};
use fhs_consensus::{
    Action, Block, Certificates, ChainState, Event, ExecutionResult, Hash, Height, Message,
    NewView, Now, Phase, Replica, SafetyRecord, Signers, Startup, View, encode,
};
use fhs_node::wire::{self, Control, Request, Response, Status};

use super::canonical;
use crate::chain::Chain;
use crate::engine::{Target, Verdict};
use crate::mutate::Sample;

/// The blocks of the first epoch.
const FIRST_EPOCH_BLOCKS: usize = 4;
const INPUTS_PER_REPLICA: u64 = 50;
/// The sender of every message.
const PEER: usize = 1;

fn block_sample(block: &Block) -> Sample {
    let (system, application) = (&block.body().system, &block.body().transactions);
    let application: Vec<_> = application.iter().map(|one| &one.bytes()[..]).collect();
    Sample::of(&(block.signed_header(), system, application))
}

fn messages(chain: &Chain) -> Result<Vec<Message>> {
    let (epoch, mut messages) = (&chain.first_epoch, Vec::new());
    for block in &chain.blocks[..FIRST_EPOCH_BLOCKS] {
        let (header, view) = (block.header(), block.view());
        let (high_qc, entry) = (header.parent.clone(), header.agg_qc.clone());
        let signature = NewView::sign(epoch, view, high_qc.view(), &*chain.keys[PEER]);
        let proof = Some(chain.finality(block.height())?);
        let certificates = Certificates { high_qc: high_qc.clone(), entry: entry.clone(), proof };
        messages.extend([
            Message::Vote(chain.vote(epoch, header.ballot(Phase::Prepare), PEER as u16)),
            Message::NewView(
                NewView { view, high_qc, signature, entry, committed: Height(1) }.into(),
            ),
            Message::Qc(chain.qc(epoch, header)),
            Message::Certificates(certificates.into()),
            Message::Header(block.signed_header().clone().into()),
        ]);
        messages.extend(block.body().system.iter().cloned().map(Message::System));
    }
    Ok(messages)
}

fn round_trip<T: BorshSerialize + BorshDeserialize>(input: &[u8]) -> Verdict {
    canonical(input, borsh::from_slice::<T>(input).map(|value| encode(&value)))
}

pub(super) fn wire(chain: &Chain) -> Result<Target<'_>> {
    let (height, block) = (Height(2), chain.blocks[1].encoded());
    let status = Status { height, links: Signers(vec![5]), ..Status::default() };
    let controls = messages(chain)?.into_iter().map(Control::Consensus);
    let requests = [
        Request::Block(Hash::of(b"")),
        Request::Range { from: height, count: 9 },
        Request::Epochs(1),
        Request::Manifest,
        Request::Chunk { height, from: Hash::default() },
    ];
    let snapshot = chain.store.snapshot(None)?.context("there is no snapshot")?;
    let responses = [
        Response::Block(block.clone()),
        Response::Range {
            blocks: vec![block.clone(); 2],
            proof: chain.finality(height)?.into(),
            height,
        },
        Response::Epochs(chain.store.epoch_proofs(1, 8)?),
        Response::Manifest(snapshot.manifest().clone().into()),
        Response::Chunk(vec![1; 40]),
    ];
    let mut samples: Vec<_> =
        controls.chain([Control::Status(status)]).map(|c| Sample::of(&c)).collect();
    samples.extend(requests.iter().map(Sample::of));
    samples.extend(responses.iter().map(Sample::of));
    samples.push(Sample::of(&("a batch", "", "of transactions")));
    Ok(Target::new(samples, |input| {
        round_trip::<Control>(input)?;
        round_trip::<Request>(input)?;
        round_trip::<Response>(input)?;
        Ok(wire::decode_any(input) > 0)
    }))
}

pub(super) fn blocks(chain: &Chain) -> Result<Target<'_>> {
    let samples = chain.blocks.iter().map(|block| block_sample(block)).collect();
    Ok(Target::new(samples, |input| {
        let rebuild =
            |block: Block| Block::new(block.signed_header().clone(), block.body().clone());
        canonical(
            input,
            Block::decode(input.to_vec().into()).map(|b| rebuild(b).encoded().to_vec()),
        )
    }))
}

/// A faulty validator signs whatever it likes, so changed blocks get a good signature here.
pub(super) fn replica(chain: &Chain) -> Result<Target<'_>> {
    let mut samples: Vec<_> = messages(chain)?.iter().map(Sample::of).collect();
    let blocks = chain.blocks[..FIRST_EPOCH_BLOCKS].iter().map(|block| block_sample(block));
    samples.extend(blocks.cycle().take(samples.len()));
    let (mut inputs, mut driver) = (0, Driver::start(chain, 0));
    Ok(Target::new(samples, move |input| {
        inputs += 1;
        if inputs % INPUTS_PER_REPLICA == 0 {
            driver =
                Driver::start(chain, (inputs / INPUTS_PER_REPLICA) as usize % FIRST_EPOCH_BLOCKS);
        }
        let event = if let Ok(message) = borsh::from_slice(input) {
            Event::Message { from: chain.genesis.validators[PEER].network_key, message }
        } else if let Ok(block) = Block::decode(input.to_vec().into()) {
            let keys = &*chain.keys[usize::from(block.header().author) % chain.keys.len()];
            let signed = block.header().clone().sign(&chain.first_epoch, keys);
            Event::Proposal(Arc::new(Block::new(signed, block.body().clone())))
        } else {
            return Ok(false);
        };
        driver.handle(event).map(|()| true)
    }))
}

/// A validator's replica, with just enough around it to keep it going.
struct Driver<'a> {
    chain: &'a Chain,
    replica: Replica,
    now: Now,
}

impl<'a> Driver<'a> {
    /// A replica that has been proposed the first `blocks` of the chain.
    fn start(chain: &'a Chain, blocks: usize) -> Self {
        let startup = Startup {
            identity: chain.genesis.validators[0].network_key,
            signers: vec![chain.keys[0].clone()],
            committed: ChainState::genesis(chain.first_epoch.clone(), chain.genesis.time_us),
            proof: None,
            results: vec![result(chain, Height(0))],
            tree: Vec::new(),
            safety: SafetyRecord::default(),
            pending: Vec::new(),
        };
        let now = Now { steady_us: 0, wall_us: 1_000_000 };
        let mut driver = Self { chain, replica: Replica::start(startup, now).0, now };
        for block in &chain.blocks[..blocks] {
            driver.handle(Event::Proposal(block.clone())).expect("the chain is valid");
        }
        driver
    }

    fn handle(&mut self, event: Event) -> Result<(), String> {
        self.now.steady_us += 50_000;
        let mut events = VecDeque::from([event, Event::Tick]);
        while let Some(event) = events.pop_front() {
            for action in self.replica.handle(event, self.now) {
                match action {
                    Action::Assemble(view) => events.push_front(assembled(view)),
                    Action::Commit(commit) => {
                        for block in commit.blocks.into_iter().map(|committed| committed.block) {
                            if !self.chain.blocks.iter().any(|known| known.hash() == block.hash()) {
                                return Err("a changed block was committed".into());
                            }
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
