//! Plays the model's steps on real replicas, and holds what they sign against the model.
//!
//! This code is the network and the Byzantine validator. Its certificates hold only signatures that
//! the replicas really sent, and its own.

use std::collections::BTreeMap;
use std::sync::Arc;

use fhs_consensus::crypto::Signer;
use fhs_consensus::limits::PROTOCOL_VERSION;
use fhs_consensus::{
    Action, AggQc, Block, Body, Certificates, ChainState, Epoch, Event, ExecutionResult, Hash,
    Header, Height, Message, NewView, Now, Params, Phase, Qc, Replica, SafetyRecord, Startup,
    Transition, ValidatorIndex, View, Vote, VoteSignature,
};

use super::rules::{Act, Rule, Rules, Step};
use super::state::{self, HONEST, State};
use crate::keys::{Identity, Signatures};
use crate::setup::Setup;

/// The Byzantine validator.
const Z: ValidatorIndex = HONEST as ValidatorIndex;

/// A header may name the result of genesis for only so many blocks, and nothing is executed here.
pub(super) const MOST_VIEWS: state::View = 8;

struct Node {
    replica: Replica,
    record: SafetyRecord,
    now: Now,
}

pub(super) struct Replay {
    rules: Rules,
    /// The model, after each signature that a replica has made.
    pub(super) state: State,
    epoch: Arc<Epoch>,
    identities: Vec<Identity>,
    nodes: Vec<Node>,
    blocks: BTreeMap<(state::View, state::Block), Arc<Block>>,
    votes: Vec<Vote>,
    new_views: BTreeMap<(View, ValidatorIndex), (View, VoteSignature)>,
}

impl Replay {
    pub(super) fn new(rules: Rules, signatures: Signatures) -> Self {
        let switched_off = rules.without.and_then(|rule| match rule {
            Rule::FreshAggQc => Some(fhs_consensus::Rule::FreshAggQc),
            Rule::SignedClaims => Some(fhs_consensus::Rule::SignedClaims),
            Rule::NoVoteAfterGivingUp => Some(fhs_consensus::Rule::NoVoteAfterGivingUp),
            Rule::DurableHighQc => Some(fhs_consensus::Rule::DurableHighQc),
            Rule::ConsecutiveCommit => Some(fhs_consensus::Rule::ConsecutiveCommit),
            Rule::NoLoweredClaim => None,
        });
        let (protocol, leaders) = (rules.protocol, vec![Z.into(); usize::from(MOST_VIEWS) + 1]);
        let spec = Setup { protocol, signatures, leaders, switched_off, ..Setup::default() }.spec();
        let identities: Vec<_> = (0..=HONEST).map(|who| signatures.identity(who, 0, 1)).collect();
        let validators = identities.iter().map(|identity| identity.entry.clone()).collect();
        // Z keeps its turns, however many it misses.
        let params = Params { suspend_after_misses: 100, ..Params::default() };
        let mut replay = Self {
            rules,
            // A replica that is shown a QC of the last view enters one more.
            state: State::new(MOST_VIEWS + 1),
            epoch: Arc::new(Epoch::first(spec, validators, params).unwrap()),
            identities,
            nodes: Vec::new(),
            blocks: BTreeMap::new(),
            votes: Vec::new(),
            new_views: BTreeMap::new(),
        };
        replay.nodes = (0..HONEST).map(|who| replay.start(who, SafetyRecord::default())).collect();
        replay
    }

    /// Prompts a replica to take `step`, and says whether it did. Panics if it signs anything that
    /// the model forbids.
    pub(super) fn attempt(&mut self, step: Step) -> bool {
        let Step { who, act } = step;
        let events = match act {
            Act::Crash | Act::Failover => {
                self.restart(who, act == Act::Failover);
                self.state = self.rules.after(&self.state, step).unwrap();
                return true;
            }
            Act::Vote { view, block } => {
                let entry = self.rules.entry(&self.state, view).unwrap_or(block.parent);
                let proposal = Event::Proposal(self.propose(view, block));
                let qc = self.qc(entry, Phase::Prepare);
                [vec![self.show(qc, view), proposal], self.ancestry(block.parent)].concat()
            }
            Act::Precommit { view } => {
                [vec![self.show(self.qc(view, Phase::Prepare), view)], self.ancestry(view)].concat()
            }
            Act::GiveUp { view, claim } => {
                vec![
                    self.show(self.qc(claim, Phase::Prepare), view),
                    Event::Work(true),
                    Event::Tick,
                ]
            }
        };
        let mut has_taken = false;
        for event in events {
            let node = &mut self.nodes[who];
            if matches!(event, Event::Tick) {
                node.now.steady_us += self.epoch.params().max_timeout_ms * 1000;
            }
            for action in node.replica.handle(event, node.now) {
                let Some(signed) = self.carry_out(who, action) else { continue };
                let taken = Step { who, act: signed };
                let next = self.rules.after(&self.state, taken);
                self.state = next.unwrap_or_else(|| panic!("the model forbids that {taken}"));
                has_taken |= taken == step;
            }
        }
        has_taken
    }

    /// For each QC that exists, the chain that a replica commits if it is shown only that one.
    /// Panics if the model has it commit anything else.
    pub(super) fn committed_chains(&self) -> Vec<Vec<Hash>> {
        let first = self.state.qcs().skip(1).map(|view| (view, Phase::Prepare));
        let second = self.state.qcs().filter(|&view| self.state.tally(view).has_precommit_qc());
        let qcs = first.chain(second.map(|view| (view, Phase::Precommit)));
        let commit = |(view, phase)| {
            let Node { mut replica, now, .. } = self.start(0, SafetyRecord::default());
            let events =
                [self.show(self.qc(view, phase), view)].into_iter().chain(self.ancestry(view));
            let mut chain = Vec::new();
            for action in events.flat_map(|event| replica.handle(event, now)) {
                if let Action::Commit(commit) = action {
                    chain.extend(commit.blocks.iter().map(|committed| committed.block.hash()));
                }
            }
            let mut line = std::iter::successors(Some(view), |&view| self.state.parent(view));
            let expected = match phase {
                Phase::Precommit => Some(view),
                Phase::Prepare => line.find_map(|view| self.rules.committed_by(&self.state, view)),
            };
            let expected = expected.and_then(|view| self.certified(view)).map(|block| block.hash());
            assert_eq!(chain.last().copied(), expected, "by the {phase:?} QC of view {view}");
            chain
        };
        qcs.map(commit).collect()
    }

    /// A replica leaves out a recorded QC that does not verify, while its guard still goes by it.
    /// So spoiling that signature gives a node that lags behind its signer.
    fn restart(&mut self, who: usize, lags: bool) {
        let mut record = self.nodes[who].record.clone();
        if let Some(qc) = &mut record.high_qc {
            let whole = self.qc(qc.view().0 as u8, qc.ballot.phase);
            *qc = if lags { Qc { signature: VoteSignature::default(), ..whole } } else { whole };
        }
        // A guard with no QC to go by is one without the rule.
        record.high_qc.take_if(|_| lags && !self.rules.enforces(Rule::NoLoweredClaim));
        self.nodes[who] = self.start(who, record);
    }

    /// A node that has lost its blocks and commits, and so has only `record` to keep it safe.
    fn start(&self, who: usize, record: SafetyRecord) -> Node {
        let startup = Startup {
            identity: self.identities[who].entry.network_key,
            signers: vec![self.identities[who].signer.clone()].into(),
            committed: ChainState::genesis(self.epoch.clone(), 0),
            proof: None,
            results: vec![ExecutionResult::default()],
            tree: Vec::new(),
            safety: record.clone(),
            pending: Vec::new(),
        };
        let now = Now { steady_us: 0, wall_us: 1_000_000 };
        Node { replica: Replica::start(startup, now).0, record, now }
    }

    /// Gives what `action` signs, unless that has been sent before.
    fn carry_out(&mut self, who: usize, action: Action) -> Option<Act> {
        match action {
            Action::Persist(record) => self.nodes[who].record = *record,
            Action::Send(_, Message::Vote(vote)) if !self.votes.contains(&vote) => {
                let known = self.blocks.iter().find(|(_, block)| block.hash() == vote.ballot.block);
                let (&(view, block), _) = known.unwrap();
                let act = match vote.ballot.phase {
                    Phase::Prepare => Act::Vote { view, block },
                    Phase::Precommit => {
                        assert_eq!(self.state.tally(view).certified(), Some(block));
                        Act::Precommit { view }
                    }
                };
                self.votes.push(vote);
                return Some(act);
            }
            Action::Send(_, Message::NewView(sent)) => {
                let (view, claim) = (sent.view, sent.high_qc.view());
                let part = (claim, sent.signature);
                let is_new = self.new_views.insert((view, who as u16), part) != Some(part);
                return is_new.then_some(Act::GiveUp { view: view.0 as u8, claim: claim.0 as u8 });
            }
            _ => {}
        }
        None
    }

    fn z(&self) -> &dyn Signer {
        &*self.identities[usize::from(Z)].signer
    }

    fn certified(&self, view: state::View) -> Option<&Arc<Block>> {
        Some(&self.blocks[&(view, self.state.tally(view).certified()?)])
    }

    /// The certified block of `view` and its ancestors, in the order that a replica fetches them.
    fn ancestry(&self, view: state::View) -> Vec<Event> {
        let views = std::iter::successors(Some(view), |&view| self.state.parent(view));
        views.filter_map(|view| self.certified(view).cloned()).map(Event::Fetched).collect()
    }

    fn qc(&self, view: state::View, phase: Phase) -> Qc {
        let Some(block) = self.certified(view) else { return Qc::anchor(&self.epoch) };
        let ballot = block.header().ballot(phase);
        let own = Vote::sign(&self.epoch, ballot, Z, self.z());
        let votes = self.votes.iter().filter(|vote| vote.ballot == ballot).chain([&own]);
        Qc::aggregate(&self.epoch, ballot, &votes.collect::<Vec<_>>()).unwrap()
    }

    /// The AggQC of `view` that claims least.
    fn agg_qc(&self, view: state::View) -> Option<AggQc> {
        let highest = View(self.rules.agg_qc(&self.state, view)?.into());
        let view = View(view.into());
        let sent = self.new_views.range((view, 0)..(view, Z));
        let mut parts: Vec<_> = sent.map(|(&(_, signer), &part)| (signer, part)).collect();
        parts.sort_by_key(|(_, (claim, _))| *claim);
        parts.truncate(2);
        parts.push((Z, (View(0), NewView::sign(&self.epoch, view, View(0), self.z()))));
        let mut agg_qc = AggQc::aggregate(&self.epoch, view, &parts.into_iter().collect())?;
        agg_qc.claims.iter_mut().for_each(|claim| *claim = highest.min(*claim));
        Some(agg_qc)
    }

    /// Shows `high_qc`, with the AggQC that leads into `view` if there is one.
    fn show(&self, high_qc: Qc, view: state::View) -> Event {
        let certificates = Certificates { high_qc, entry: self.agg_qc(view - 1), proof: None };
        let from = self.identities[usize::from(Z)].entry.network_key;
        Event::Message { from, message: Message::Certificates(certificates.into()) }
    }

    /// Z's best try at `block`. If nothing justifies it, Z brings an old AggQC or lowers the claims.
    fn propose(&mut self, view: state::View, block: state::Block) -> Arc<Block> {
        if self.state.tally(view).votes_for(block) > 0 {
            return self.blocks[&(view, block)].clone();
        }
        let justifying = |without| {
            let lowest = Rules { without, ..self.rules }.lowest_parent(&self.state, view);
            self.agg_qc(lowest.filter(|(lowest, _)| *lowest <= block.parent)?.1)
        };
        let lowered = || {
            let mut agg_qc = self.agg_qc(view - 1)?;
            // A twin keeps the true claims, so that both kinds of refusal are tried.
            if block.twin == 0 {
                agg_qc.claims.fill(View(0));
            }
            Some(agg_qc)
        };
        let agg_qc = match self.rules.qc_suffices(view) && block.parent + 1 == view {
            true => None,
            false => justifying(self.rules.without)
                .or_else(|| justifying(Some(Rule::FreshAggQc)))
                .or_else(lowered),
        };
        let body = Body::default();
        let header = Header {
            version: PROTOCOL_VERSION,
            epoch: 0,
            view: View(view.into()),
            height: self.certified(block.parent).map_or(Height(0), |parent| parent.height()) + 1,
            time_us: u64::from(view) * 10 + u64::from(block.twin),
            author: Z,
            parent: self.qc(block.parent, Phase::Prepare),
            agg_qc,
            system_root: body.system_root(),
            transactions_root: body.transactions_root(),
            transition: Transition::None,
            executed: ExecutionResult::default(),
        };
        let made = Arc::new(Block::new(header.sign(&self.epoch, self.z()), body));
        self.blocks.insert((view, block), made.clone());
        made
    }
}
