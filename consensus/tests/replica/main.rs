//! The replica's rules, one at a time.

#![allow(clippy::unwrap_used)]

mod harness;
mod rules;

use fhs_consensus::*;
use harness::{Network, keys, validator};

const PROTOCOLS: [Protocol; 2] = [Protocol::Pipelined, Protocol::Basic];

/// Names the actions that bear on safety, in order.
fn steps(actions: &[Action]) -> Vec<&'static str> {
    let names = actions.iter().filter_map(|action| match action {
        Action::Store(_) => Some("store"),
        Action::Persist(_) => Some("persist"),
        Action::Propose(_) => Some("propose"),
        Action::Send(_, Message::Vote(_)) => Some("vote"),
        Action::Send(_, Message::NewView(_)) => Some("newview"),
        Action::Notice(Notice::Accused { .. }) => Some("accuse"),
        _ => None,
    });
    names.collect()
}

#[test]
fn any_number_of_validators_commits_and_falls_quiet() {
    for protocol in PROTOCOLS {
        for count in 1..=5 {
            let mut network = Network::new(protocol, &vec![1; count]);
            network.submit("a", 1);
            assert_eq!(network.committed(), [Hash::of(b"a")]);
            let summary = network.nodes[0].replica.committed().summary().clone();
            assert!(summary.executed.height >= summary.last_busy, "it is under a state root");
            network.run(50);
            assert_eq!(network.nodes[0].replica.committed().summary(), &summary);
            network.run(200);
            assert!(network.nodes[0].replica.committed().height() > summary.height, "heartbeats");
        }
    }
}

#[test]
fn a_quorum_is_counted_by_weight() {
    for protocol in PROTOCOLS {
        for (dead, commits) in [([1, 3], 1), ([0, 1], 0)] {
            let mut network = Network::new(protocol, &[3, 1, 3, 1]);
            dead.into_iter().for_each(|index| network.nodes[index].is_up = false);
            network.submit("a", 40);
            assert_eq!(network.committed().len(), commits);
        }
    }
}

#[test]
fn a_dead_primary_alone_is_suspended() {
    for protocol in PROTOCOLS {
        let mut network = Network::new(protocol, &[1; 4]);
        network.nodes[2].is_up = false;
        (0..8u8).for_each(|number| network.submit(vec![number], 5));
        assert_eq!(network.committed().len(), 8);
        let replica = &network.nodes[0].replica;
        let blacklist = &replica.committed().summary().blacklist;
        let listed: Vec<_> = blacklist.listings(replica.view()).map(|l| &l.validator).collect();
        assert_eq!(listed, ["node2"]);
    }
}

#[test]
fn a_primary_whose_execution_lags_slows_the_chain_but_misses_no_turn() {
    let mut network = Network::new(Protocol::Pipelined, &[1; 4]);
    network.nodes[3].executes = false;
    (0..8u8).for_each(|number| network.submit(vec![number], 1));
    assert_eq!(network.committed().len(), 8);
    let chain = &network.nodes[0].chain;
    assert!(chain.iter().all(|block| block.view().0 == block.height().0), "no view failed");
    let pauses = chain.windows(2).map(|pair| {
        let (before, header) = (pair[0].header(), pair[1].header());
        (header.author, (header.time_us - before.time_us + 500) / 1000)
    });
    let pauses: Vec<_> = pauses.filter(|&(_, ms)| ms == Params::default().timeout_ms / 5).collect();
    assert!(!pauses.is_empty() && pauses.iter().all(|&(author, _)| author == 3), "{pauses:?}");
}

#[test]
fn a_vote_is_saved_before_it_is_sent_and_never_cast_twice() {
    let mut network = Network::new(Protocol::Pipelined, &[1; 4]);
    let [a, b] = ["a", "b"].map(|payload| Event::Proposal(network.first_proposal(payload)));
    let actions = network.nodes[0].replica.handle(a, network.now);
    assert_eq!(steps(&actions), ["store", "persist", "vote", "vote"]);
    network.perform(0, actions);
    assert_eq!(steps(&network.nodes[0].replica.handle(b.clone(), network.now)), ["accuse"]);

    let mut restarted = network.start(0, network.nodes[0].safety.clone());
    assert_eq!(steps(&restarted.handle(b.clone(), network.now)), ["store"]);

    let mark = network.nodes[0].safety.mark();
    let mut wiped = network.start(0, SafetyRecord::default().reconciled(mark));
    assert_eq!(steps(&wiped.handle(b, network.now)), ["store"]);
    assert_eq!(wiped.silent_through(), Some(Round { epoch: 0, view: View(1) }));
}

#[test]
fn the_next_primary_saves_its_turn_with_its_vote_and_never_takes_it_twice() {
    let mut network = Network::new(Protocol::Pipelined, &[1; 4]);
    let (now, block) = (network.now, network.first_proposal("a"));
    let actions = network.nodes[2].replica.handle(Event::Proposal(block.clone()), now);
    assert_eq!(steps(&actions), ["store", "persist", "vote"]);
    network.perform(2, actions);
    let saved = network.nodes[2].safety.clone();
    assert_eq!(saved.mark().signed.view, View(2));

    let votes = [0, 1, 3].map(|signer| {
        let ballot = block.header().ballot(Phase::Prepare);
        let vote = Vote::sign(&network.epoch, ballot, signer, &*keys(signer.into()));
        Event::Message { from: network.identity(signer.into()), message: Message::Vote(vote) }
    });
    let assembled = Event::Assembled { view: View(2), transactions: Vec::new() };
    let take_turn = |replica: &mut Replica| {
        let events = [Event::Proposal(block.clone())].into_iter().chain(votes.clone());
        events.for_each(|event| drop(replica.handle(event, now)));
        assert_eq!(replica.view(), View(2));
        steps(&replica.handle(assembled.clone(), now))
    };
    let running = &mut network.nodes[2].replica;
    assert_eq!(take_turn(running), ["propose", "store"]);
    assert_eq!(running.deadline(), Some(now.steady_us));
    assert_eq!(steps(&running.handle(Event::Tick, now)), ["persist", "vote"]);
    assert!(take_turn(running).is_empty());
    assert!(take_turn(&mut network.start(2, saved.clone())).is_empty());

    let mut stalled = network.start(2, saved);
    assert!(stalled.handle(Event::Work(true), now).is_empty());
    let later = Now { steady_us: Params::default().timeout_ms * 1000, ..now };
    assert_eq!(steps(&stalled.handle(Event::Tick, later)), ["persist", "newview"]);
}

#[test]
fn a_proposal_in_a_later_epoch_ends_all_signing_in_this_one() {
    let network = Network::new(Protocol::Pipelined, &[1; 4]);
    let proposed = Some(Round { epoch: 1, view: View(9) });
    let mut restored = network.start(0, SafetyRecord { proposed, ..SafetyRecord::default() });
    let proposal = Event::Proposal(network.first_proposal("a"));
    assert_eq!(steps(&restored.handle(proposal, network.now)), ["store"]);
    let later = Now { steady_us: Params::default().max_timeout_ms * 1000, ..network.now };
    assert!(steps(&restored.handle(Event::Tick, later)).is_empty());
}

#[test]
fn no_vote_follows_giving_up() {
    let network = Network::new(Protocol::Pipelined, &[1; 4]);
    let mut replica = network.start(0, SafetyRecord::default());
    assert!(replica.handle(Event::Work(true), network.now).is_empty());
    let later = Now { steady_us: Params::default().timeout_ms * 1000, ..network.now };
    assert_eq!(steps(&replica.handle(Event::Tick, later)), ["persist", "newview"]);
    let proposal = Event::Proposal(network.first_proposal("a"));
    assert_eq!(steps(&replica.handle(proposal, later)), ["store"]);
}

#[test]
fn a_validator_that_connects_late_is_sent_the_vote_or_newview_that_it_missed() {
    let network = Network::new(Protocol::Pipelined, &[1; 4]);
    let (now, mut replica) = (network.now, network.start(0, SafetyRecord::default()));
    let connects = |index| Event::Reachable { peer: network.identity(index), reachable: true };
    let votes = replica.handle(Event::Proposal(network.first_proposal("a")), now);
    assert_eq!(steps(&votes), ["store", "persist", "vote", "vote"]);
    let repeats = [1, 2, 3].map(|index| steps(&replica.handle(connects(index), now)));
    assert_eq!(repeats, [vec!["vote"], vec!["vote"], vec![]], "to the primaries of views 1 and 2");

    let later = Now { steady_us: Params::default().timeout_ms * 1000, ..now };
    assert_eq!(steps(&replica.handle(Event::Tick, later)), ["persist", "newview"]);
    assert_eq!(steps(&replica.handle(connects(2), later)), ["newview"]);
}

#[test]
fn a_block_from_the_future_waits_for_the_clock() {
    let mut network = Network::new(Protocol::Pipelined, &[1; 4]);
    let (now, mut replica) = (network.now, network.start(0, SafetyRecord::default()));
    network.now.wall_us += 10_500_000;
    let proposal = Event::Proposal(network.first_proposal("a"));
    assert_eq!(steps(&replica.handle(proposal, now)), ["store"]);
    assert_eq!(replica.deadline(), Some(500_000));
    let later = Now { steady_us: 500_000, wall_us: now.wall_us + 500_000 };
    assert_eq!(steps(&replica.handle(Event::Tick, later)), ["persist", "vote", "vote"]);
}

#[test]
fn a_change_needs_a_quorum_and_starts_the_next_epoch() {
    for protocol in PROTOCOLS {
        let mut network = Network::new(protocol, &[1; 4]);
        let validators = (0..3).map(|index| validator(index, 2)).collect();
        let next = EpochConfig { number: 1, validators, params: Params::default() };
        let epoch = network.epoch.clone();
        let change = |count: u16| {
            let approve = |signer| Approval::sign(&epoch, &next, signer, &*keys(signer.into()));
            let approvals = (0..count).map(approve).collect();
            SystemTransaction::new(SystemCall::Change(Change { next: next.clone(), approvals }))
        };
        let refusal = network.nodes[0].replica.submit(change(2), network.now).unwrap_err();
        assert_eq!(refusal, Invalid::NoQuorum { weight: 2, quorum: 3 });
        let actions = network.nodes[0].replica.submit(change(3), network.now).unwrap();
        network.perform(0, actions);
        network.run(1);
        network.submit("a", 1);
        assert_eq!(network.committed(), [Hash::of(b"a")]);
        let follower = &network.nodes[3].replica;
        assert_eq!((follower.committed().epoch().number(), follower.seat()), (1, None));
    }
}

#[test]
fn a_block_is_fetched_on_its_votes_only_if_its_author_withheld_its_last() {
    for has_withheld in [false, true] {
        let mut network = Network::new(Protocol::Pipelined, &[1; 4]);
        let (epoch, now, first) = (network.epoch.clone(), network.now, network.first_proposal("a"));
        let vote = |ballot, signer: u16| Vote::sign(&epoch, ballot, signer, &*keys(signer.into()));
        let mut hear = |signer: u16, message| {
            let from = network.identity(signer.into());
            network.nodes[2].replica.handle(Event::Message { from, message }, now)
        };
        let ballot = first.header().ballot(Phase::Prepare);
        let votes = [0, 1, 3].map(|signer| vote(ballot, signer));
        drop(hear(0, Message::Qc(Qc::aggregate(&epoch, ballot, &votes.each_ref()).unwrap())));
        let arrival = if has_withheld { Event::Fetched } else { Event::Proposal };
        drop(network.nodes[2].replica.handle(arrival(first), now));

        // The same author's next turn. One vote could be a faulty validator's, and one fetch will do.
        let ballot = Ballot { view: View(5), block: Hash::of(b"hidden"), ..ballot };
        let fetches = [0, 3, 3].map(|signer| {
            let (from, message) = (network.identity(signer.into()), Message::Vote(vote(ballot, signer)));
            let actions = network.nodes[2].replica.handle(Event::Message { from, message }, now);
            actions.iter().any(|action| {
                matches!(action, Action::Fetch { block, from: asked } if (*block, *asked) == (ballot.block, from))
            })
        });
        assert_eq!(fetches, [false, has_withheld, false]);
    }
}
