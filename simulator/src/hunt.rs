//! A hunt for forks, by an adversary that reads every packet and decides when it arrives.
//!
//! Blind faults seldom hit the moment that matters. The hunter lets each QC form at one replica,
//! spoils some views, and keeps some QCs from each replica until just after it has given up. When
//! it sees one honest replica commit alone, it cuts that one off and may cut the others' power.
//! From then on each Byzantine primary tries every certificate that it can piece together for a
//! rival of the committed block, and proposes one if the chain's rules would let it pass.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fhs_consensus::{Block, Header, Message, Params, Phase, Protocol, Qc, Round, View};
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};

use crate::Random;
use crate::audit::Audit;
use crate::campaign::Outcome;
use crate::keys::scramble;
use crate::network::NodeId;
use crate::setup::{Program, Setup};
use crate::timeline::{MILLISECOND, SECOND};
use crate::world::{Envelope, Packet, World};

const SIZES: [usize; 4] = [4, 4, 5, 7];
const HOP_US: u64 = 50 * MILLISECOND;

/// No packet is held for longer.
const LONGEST_HOLD_US: u64 = 3 * SECOND;

/// How long a Byzantine primary waits, to see whether anything commits first.
const HESITATION_US: u64 = 5 * HOP_US;

/// How long the hunter waits for a lone commit, and then for a fork.
const STALKING_US: u64 = 15 * SECOND;
const STRIKING_US: u64 = 5 * SECOND;

const PATIENCE_US: u64 = 120 * SECOND;

/// What the hunter decides afresh for each view or height.
#[derive(Clone, Copy)]
enum Choice {
    SpoilView,
    KeepQcBack,
    Strike,
    CutPower,
}

enum Fate {
    Deliver,
    Hold,
    Lose,
}

#[derive(Default)]
struct Hunter {
    /// Packets that have not arrived, each with when it was sent.
    waiting: Vec<(u64, Envelope)>,
    /// The one node that gets each view's votes.
    collectors: BTreeMap<View, NodeId>,
    /// The node that committed alone and has been cut off.
    witness: Option<NodeId>,
    /// What each Byzantine primary has proposed in place of its replica's block.
    rivals: BTreeMap<View, Option<Arc<Block>>>,
    certified: BTreeSet<(View, Phase)>,
}

pub(crate) fn run(base: Setup) -> Outcome {
    let random = &mut Random::seed_from_u64(!base.seed);
    let validators = SIZES[random.random_range(0..SIZES.len())];
    let mut world = World::new(Setup {
        params: Params { max_timeout_ms: 1_000, ..Params::default() },
        weights: vec![1; validators],
        byzantine: (0..validators).sample(random, (validators - 1) / 3),
        program: Program { saturated: true, no_status: true, ..Program::default() },
        ..base
    });
    world.held = Some(Vec::new());
    world.start_all();
    let mut hunter = Hunter::default();
    while hunter.witness.is_none() && world.now_us() < STALKING_US {
        hunter.step(&mut world);
    }
    let end_us = world.now_us() + STRIKING_US;
    while world.checker.violations.is_empty() && world.now_us() < end_us {
        hunter.step(&mut world);
    }
    world.held = None;
    if world.checker.violations.is_empty() {
        let target = world.latest().height() + 1;
        world.require_progress(PATIENCE_US, |world, id| world.height(id) >= target);
    }
    Audit { sound: world.honest().collect(), transactions: 2, pause_us: 0 }.run(&mut world);
    Outcome::of(&world)
}

/// The same answer each time that it is asked about one view or height.
fn chooses(world: &World, choice: Choice, number: u64) -> bool {
    let percent = match choice {
        Choice::SpoilView => 15,
        Choice::KeepQcBack | Choice::Strike => 30,
        Choice::CutPower => 50,
    };
    scramble(world.setup.seed ^ (number << 2 | choice as u64)) % 100 < percent
}

/// The QC that a packet would teach its recipient.
fn carried_qc(packet: &Packet) -> Option<&Qc> {
    match packet {
        Packet::Proposal(block) | Packet::Fetched(block) => Some(&block.header().parent),
        Packet::Message(Message::Qc(qc)) => Some(qc),
        Packet::Message(Message::NewView(sent)) => Some(&sent.high_qc),
        Packet::Message(Message::Certificates(sent)) => Some(&sent.high_qc),
        Packet::Message(Message::Header(signed)) => Some(&signed.header.parent),
        _ => None,
    }
}

/// If this packet brings a QC that is being kept back, the view in which it would earn a vote.
fn kept_back_for(world: &World, Envelope { to, packet, .. }: &Envelope) -> Option<View> {
    let qc = carried_qc(packet)?;
    let is_news = qc.view() > world.replica(*to).high_qc().view();
    let is_kept = is_news && chooses(world, Choice::KeepQcBack, qc.view().0);
    is_kept.then(|| qc.view() + u64::from(world.setup.protocol == Protocol::Pipelined))
}

fn has_given_up(world: &World, id: NodeId, view: View) -> bool {
    let claims = world.adversary.claims.get(&Round { epoch: 0, view });
    world.replica(id).view() > view || claims.is_some_and(|by| by.contains_key(&(id as u16)))
}

impl Hunter {
    fn step(&mut self, world: &mut World) {
        world.run_for(HOP_US);
        let sent = world.held.replace(Vec::new()).into_iter().flatten();
        self.waiting.extend(sent.map(|envelope| (world.now_us(), envelope)));
        let awaited =
            self.waiting.iter().filter_map(|(_, e)| Some((e.to, kept_back_for(world, e)?)));
        let awaited = awaited.collect();
        for (sent_us, mut envelope) in std::mem::take(&mut self.waiting) {
            self.watch(world);
            let age_us = world.now_us() - sent_us;
            match self.judge(world, &envelope, age_us, &awaited) {
                Fate::Hold if age_us < LONGEST_HOLD_US => self.waiting.push((sent_us, envelope)),
                Fate::Deliver | Fate::Hold => {
                    self.swap_in_rival(world, &mut envelope);
                    world.deliver(envelope);
                }
                Fate::Lose => {}
            }
        }
        self.certify_rivals(world);
    }

    /// `awaited` holds the views that each node is to give up on before it learns of a QC.
    fn judge(
        &mut self,
        world: &World,
        envelope @ Envelope { from, to, packet }: &Envelope,
        age_us: u64,
        awaited: &BTreeSet<(NodeId, View)>,
    ) -> Fate {
        let is_byzantine = |id: &NodeId| !world.nodes[*id].is_honest;
        if let Some(witness) = self.witness {
            return if [*from, *to].contains(&witness) { Fate::Lose } else { Fate::Deliver };
        }
        match packet {
            Packet::Proposal(block) if chooses(world, Choice::SpoilView, block.view().0) => {
                Fate::Lose
            }
            Packet::Proposal(_) if is_byzantine(from) && age_us < HESITATION_US => Fate::Hold,
            Packet::Message(Message::Vote(vote)) => {
                let has_other_collector = world.setup.protocol == Protocol::Pipelined;
                let is_collector = !(is_byzantine(to) && has_other_collector)
                    && *self.collectors.entry(vote.ballot.view).or_insert(*to) == *to;
                if is_collector { Fate::Deliver } else { Fate::Lose }
            }
            _ if kept_back_for(world, envelope).is_some_and(|v| !has_given_up(world, *to, v)) => {
                Fate::Hold
            }
            // The view must not end before the late QC has had its chance of a vote.
            Packet::Message(Message::NewView(sent)) if awaited.contains(&(*to, sent.view)) => {
                Fate::Hold
            }
            _ => Fate::Deliver,
        }
    }

    /// Strikes, some of the time, when one honest node has committed more than any other node.
    fn watch(&mut self, world: &mut World) {
        let height = world.latest().height();
        if self.witness.is_some() || !chooses(world, Choice::Strike, height.0) {
            return;
        }
        let ahead: Vec<_> = world.ids().filter(|&id| world.height(id) >= height).collect();
        let [witness] = ahead[..] else { return };
        world.trace(witness, format_args!("has committed alone, and is cut off"));
        self.witness = Some(witness);
        if chooses(world, Choice::CutPower, height.0) {
            for id in world.ids().filter(|&id| id != witness) {
                world.crash(id, 0);
                world.start(id);
            }
        }
    }

    fn swap_in_rival(&mut self, world: &mut World, Envelope { from, packet, .. }: &mut Envelope) {
        if let Packet::Proposal(block) = packet
            && self.witness.is_some()
            && !world.nodes[*from].is_honest
        {
            let rival = self.rivals.entry(block.view()).or_insert_with(|| {
                let (epoch, header) =
                    (world.genesis.epoch().clone(), rival(world, block.header())?);
                let rival = world.forge(&epoch, &world.seat(*from, &epoch)?, header);
                world
                    .adversary
                    .overhear(world.nodes[*from].identity, &Packet::Proposal(rival.clone()));
                Some(rival)
            });
            *block = rival.as_ref().unwrap_or(block).clone();
        }
    }

    /// A Byzantine node's replica knows nothing of its rival block, so the hunter collects the votes.
    fn certify_rivals(&mut self, world: &mut World) {
        let epoch = world.genesis.epoch().clone();
        for header in self.rivals.values().flatten().map(|rival| rival.header()) {
            for phase in [Phase::Prepare, Phase::Precommit] {
                if let Some(qc) = world.gather_qc(&epoch, header.ballot(phase), None)
                    && self.certified.insert((header.view, phase))
                {
                    let packet = Packet::Message(Message::Qc(qc));
                    world.send_each(header.author.into(), world.ids().collect(), &packet);
                }
            }
        }
    }
}

/// A sibling of the last committed block for the view of `honest`, if any certificates justify one.
fn rival(world: &World, honest: &Header) -> Option<Header> {
    let epoch = world.genesis.epoch();
    let parent = &world.checker.chain.last()?.block.header().parent;
    let heard = (1..honest.view.0).rev().filter_map(|view| world.gather_agg_qc(epoch, View(view)));
    let candidates = heard.flat_map(|agg_qc| {
        let mut lowered = agg_qc.clone();
        lowered.claims.fill(parent.view());
        [Some(agg_qc), Some(lowered)]
    });
    let draft = |agg_qc| world.draft(epoch, honest.author, honest.view, (parent.clone(), agg_qc));
    candidates.chain([None]).map(draft).find(|header| header.verify_justification(epoch).is_ok())
}
