//! Each check that a block, certificate or proof must pass, on both sides of its boundary. These
//! are quick, because `make mutants` runs them for every mutant.

mod blacklist;
mod certificates;
mod chain;
mod children;
mod costs;
mod evidence;
mod record;

use std::sync::Arc;

use fhs_consensus::*;

use crate::harness::{keys, validator};

const QUORUM: [ValidatorIndex; 3] = [0, 1, 3];

fn epoch_of(protocol: Protocol, weights: &[u64], params: Params) -> Arc<Epoch> {
    let validators = weights.iter().enumerate().map(|(index, &weight)| validator(index, weight));
    let spec = Spec::new(Hash::of(b"test"), protocol, Rotation::RoundRobin);
    Arc::new(Epoch::first(spec, validators.collect(), params).unwrap())
}

/// A pipelined chain at block 0.
fn genesis(weights: &[u64], params: Params) -> ChainState {
    ChainState::genesis(epoch_of(Protocol::Pipelined, weights, params), 0)
}

fn round(epoch: u64, view: u64) -> Round {
    Round { epoch, view: View(view) }
}

fn ballot(round: Round, block: &str) -> Ballot {
    let block = Hash::of(block.as_bytes());
    Ballot { epoch: round.epoch, view: round.view, phase: Phase::Prepare, block }
}

fn vote(epoch: &Epoch, ballot: Ballot, signer: ValidatorIndex) -> Vote {
    Vote::sign(epoch, ballot, signer, &*keys(signer.into()))
}

fn qc(epoch: &Epoch, ballot: Ballot, signers: &[ValidatorIndex]) -> Qc {
    let votes: Vec<_> = signers.iter().map(|&signer| vote(epoch, ballot, signer)).collect();
    Qc::aggregate(epoch, ballot, &votes.iter().collect::<Vec<_>>()).unwrap()
}

fn agg_qc(epoch: &Epoch, view: u64, claims: [u64; 3]) -> AggQc {
    let parts = QUORUM.into_iter().zip(claims.map(View)).map(|(signer, claim)| {
        (signer, (claim, NewView::sign(epoch, View(view), claim, &*keys(signer.into()))))
    });
    AggQc::aggregate(epoch, View(view), &parts.collect()).unwrap()
}

/// The primary's header for `view`, but with no signatures in its certificates.
fn header(parent: &ChainState, view: u64, body: &Body) -> Header {
    let (tip, anchor) = (parent.summary(), Qc::anchor(parent.epoch()));
    let change = body.system.last().and_then(SystemTransaction::change);
    Header {
        version: limits::PROTOCOL_VERSION,
        epoch: parent.epoch().number(),
        view: View(view),
        height: tip.height + 1,
        time_us: tip.time_us + 10,
        author: parent.primary(View(view)),
        parent: Qc {
            ballot: Ballot { view: tip.view, block: tip.block, ..anchor.ballot },
            ..anchor
        },
        agg_qc: None,
        system_root: body.system_root(),
        transactions_root: body.transactions_root(),
        transition: change.map_or(Transition::None, |one| Transition::Change(one.next.hash())),
        executed: ExecutionResult { height: tip.settled_height, ..ExecutionResult::default() },
    }
}

fn sign(epoch: &Epoch, header: Header) -> SignedHeader {
    let keys = keys(header.author.into());
    header.sign(epoch, &*keys)
}

fn unsigned(header: Header, body: Body) -> Block {
    Block::new(SignedHeader { header, signature: ProposalSignature::default() }, body)
}

fn system(calls: impl IntoIterator<Item = SystemCall>) -> Body {
    Body { system: calls.into_iter().map(SystemTransaction::new).collect(), ..Body::default() }
}

/// The state once a block of `view` with `calls` has committed. That checks no signature.
fn commit(parent: &ChainState, view: u64, calls: &[SystemCall]) -> ChainState {
    let body = system(calls.iter().cloned());
    parent.commit(&unsigned(header(parent, view, &body), body)).unwrap()
}

/// Proof that `offender` voted twice in `view` of `epoch`.
fn ban(epoch: &Epoch, offender: ValidatorIndex, view: u64) -> SystemCall {
    let [a, b] = ["a", "b"].map(|block| ballot(round(epoch.number(), view), block));
    SystemCall::Ban(Evidence::double_vote(vote(epoch, a, offender), vote(epoch, b, offender)))
}

/// A change to the validators with these numbers and weights.
fn change(epoch: &Epoch, members: &[(usize, u64)]) -> SystemCall {
    let validators = members.iter().map(|&(index, weight)| validator(index, weight)).collect();
    let next =
        EpochConfig { number: epoch.number() + 1, validators, params: epoch.params().clone() };
    let approve = |signer: u16| Approval::sign(epoch, &next, signer, &*keys(signer.into()));
    SystemCall::Change(Change { approvals: QUORUM.map(approve).into(), next })
}

const SAME_FOUR: [(usize, u64); 4] = [(0, 1), (1, 1), (2, 1), (3, 1)];
