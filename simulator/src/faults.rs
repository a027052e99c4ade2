//! Random fault schedules: a random chain, a storm of faults, and then calm in which it must commit.

use fhs_consensus::{Params, Rotation, Validator};
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use crate::Random;
use crate::audit::Audit;
use crate::campaign::Outcome;
use crate::checker::Violation;
use crate::network::{Conditions, NodeId};
use crate::setup::{Program, Setup};
use crate::timeline::{MILLISECOND, SECOND};
use crate::vices::{Cheat, Tactic};
use crate::world::adversary::ambush;
use crate::world::{Database, UNSYNCED_COMMITS, World};

const SIZES: [usize; 4] = [4, 5, 7, 10];
const STORM_FAULTS: std::ops::Range<usize> = 8..32;

/// So many transactions of so many bytes, each burst too large for a proposal to carry itself.
const BURSTS: [(usize, usize); 3] = [(40, 512), (8, 8_000), (2, 100_000)];

/// How long the calm may last before a transaction commits: a hundred of the longest timeouts.
const PATIENCE_US: u64 = 400 * SECOND;

/// Longer than the longest timeout on the slowest clock.
const REST_US: u64 = 6 * SECOND;

#[derive(Clone, Debug, Default, clap::Args)]
pub(crate) struct Options {
    /// How many validators there are at genesis [default: 4, 5, 7 or 10, at random]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=64))]
    pub(crate) validators: Option<u16>,
}

struct Storm {
    world: World,
    /// The nodes that may lie, lose their database or die for good. In every epoch they weigh less
    /// than a third. Any node may crash or be cut off for a while.
    faulty: Vec<NodeId>,
    /// Every node's entry with its latest keys, and how often those have been rotated.
    entries: Vec<(Validator, u8)>,
    backups: Vec<(NodeId, Database)>,
}

fn random_params(random: &mut Random) -> Params {
    Params {
        max_timeout_ms: random.random_range(1_000..=4_000),
        heartbeat_ms: if random.random() { 60_000 } else { 2_000 },
        max_clock_drift_ms: 2_000,
        ban_views: if random.random() { 1_000 } else { random.random_range(4..16) },
        evidence_views: random.random_range(8..200),
        suspend_after_misses: random.random_range(1..=3),
        suspension_views: random.random_range(4..16),
        max_suspension_views: 64,
        ..Params::default()
    }
}

fn calm(random: &mut Random) -> Conditions {
    let delay_us = random.random_range(20..90) * MILLISECOND;
    Conditions { jitter_us: random.random_range(0..delay_us), ..Conditions::steady(delay_us) }
}

/// From 200 kbit/s to 25 Mbit/s.
fn uplink(random: &mut Random) -> u64 {
    200_000 << random.random_range(0..8)
}

fn rough(random: &mut Random) -> Conditions {
    Conditions {
        jitter_us: random.random_range(0..600) * MILLISECOND,
        loss: if random.random() { random.random_range(0.0..0.4) } else { 0.0 },
        straggling: (random.random_range(0.0..0.2), 5 * SECOND),
        bits_per_second: random.random_bool(0.2).then(|| uplink(random)),
        uneven: (0..random.random_range(0..3))
            .map(|_| (random.random_range(0..4), uplink(random)))
            .collect(),
        ..calm(random)
    }
}

/// A random chain, and those of its nodes that are faulty.
fn random_setup(options: &Options, base: Setup, is_ambush: bool) -> (Setup, Vec<NodeId>) {
    let random = &mut Random::seed_from_u64(!base.seed);
    let drawn = SIZES[random.random_range(0..SIZES.len())];
    let validators = options.validators.map_or(drawn, usize::from);
    let heaviest = if random.random() { 1 } else { 5 };
    let weights: Vec<u64> = (0..validators).map(|_| random.random_range(1..=heaviest)).collect();

    let mut faulty: Vec<_> = (0..validators).collect();
    faulty.shuffle(random);
    let mut room = (weights.iter().sum::<u64>() - 1) / 3;
    faulty.retain(|&id| room.checked_sub(weights[id]).map(|left| room = left).is_some());
    let (mut byzantine, mut twins) = (Vec::new(), Vec::new());
    for &id in &faulty {
        match random.random_range(0..8) {
            0..4 => byzantine.push(id),
            4 => twins.push(id),
            _ => {}
        }
    }
    let (repertoire, most) =
        if is_ambush { (&Tactic::FORKING[..], 2) } else { (&Tactic::ALL[..], 5) };
    let tactics = random.random_range(1..=most);
    let (cheats, legacy_share) =
        (random.random_range(0..=3), [0.0, 0.0, 0.0, 0.5][random.random_range(0..4)]);
    let setup = Setup {
        cheats: Cheat::ALL.sample(random, cheats).copied().collect(),
        legacy: (0..validators).filter(|_| random.random_bool(legacy_share)).collect(),
        params: random_params(random),
        weights,
        followers: if random.random() { 0 } else { random.random_range(1..=2) },
        byzantine,
        twins,
        tactics: repertoire.sample(random, tactics).copied().collect(),
        rotation: if random.random() { Rotation::RoundRobin } else { Rotation::Random },
        conditions: calm(random),
        program: Program {
            saturated: random.random(),
            senses_absence: random.random(),
            relay_fanout: random.random_range(0..=1),
            execution_us: if random.random() { 10 } else { 200 } * MILLISECOND,
            sync_us: if random.random() { 0 } else { 3 } * MILLISECOND,
            ..Program::default()
        },
        ..base
    };
    (setup, faulty)
}

pub(crate) fn run(options: &Options, base: Setup) -> Outcome {
    let is_ambush = base.seed % 5 < 2;
    let (setup, faulty) = random_setup(options, base, is_ambush);
    if setup.trace {
        eprintln!("{setup:?}\nfaulty: {faulty:?}");
    }
    let mut storm = Storm::new(setup, faulty);
    storm.world.filter = is_ambush.then(|| ambush(storm.world.random.random()));
    for _ in 0..storm.world.random.random_range(STORM_FAULTS) {
        let pause_us = storm.world.random.random_range(0..SECOND << u8::from(is_ambush));
        storm.world.run_for(pause_us);
        // An ambush needs a chain that moves, so other faults are rarer beside it.
        if is_ambush && storm.world.random.random_bool(0.8) {
            storm.relent();
        } else {
            storm.strike();
        }
    }
    let recovery_us = storm.require_recovery();
    storm.require_rest();
    Audit { sound: storm.sound(), transactions: 3, pause_us: SECOND / 2 }.run(&mut storm.world);
    Outcome { recovery_us, ..Outcome::of(&storm.world) }
}

impl Storm {
    fn new(setup: Setup, faulty: Vec<NodeId>) -> Self {
        let identities = 0..setup.weights.len() + setup.followers;
        let entries = identities.map(|id| (setup.signatures.identity(id, 0, 1).entry, 0)).collect();
        let mut world = World::new(setup);
        for id in world.ids() {
            let is_wild = faulty.contains(&id) && world.random.random_bool(0.2);
            let most_us = if is_wild { 300 } else { 1 } * SECOND as i64;
            world.nodes[id].clock.skew_us = world.random.random_range(-most_us..most_us);
            world.nodes[id].clock.speed = world.random.random_range(70..=130);
        }
        world.start_all();
        Self { world, faulty, entries, backups: Vec::new() }
    }

    /// Brings every node back, and gives the chain something to do.
    fn relent(&mut self) {
        let world = &mut self.world;
        world.network.heal();
        world.start_all();
        let id = world.random.random_range(world.ids());
        world.submit(id);
    }

    fn strike(&mut self) {
        let world = &mut self.world;
        let id = world.random.random_range(world.ids());
        match world.random.random_range(0..100) {
            0..19 => drop(world.submit(id)),
            19..25 => {
                let (count, bytes) = BURSTS[world.random.random_range(0..BURSTS.len())];
                world.offer(id, count, bytes);
            }
            25..35 => {
                let (random, sides) = (&mut world.random, 2 + usize::from(id == 0));
                world.network.partition(|_| random.random_range(0..sides));
            }
            35..41 => world.network.partition(|other| usize::from(other == id)),
            41..53 => world.network.heal(),
            53..59 => world.network.conditions = rough(&mut world.random),
            59..65 => world.network.conditions = calm(&mut world.random),
            65..69 => {
                let lost = world.random.random_range(0..=UNSYNCED_COMMITS);
                world.crash(id, lost);
            }
            69..74 => world.nodes[id].fuse = Some(world.random.random_range(0..24)),
            74..78 => {
                world.crash(id, UNSYNCED_COMMITS);
                world.start(id);
            }
            78..79 => {
                world.ids().for_each(|id| world.crash(id, UNSYNCED_COMMITS));
                world.start_all();
            }
            79..89 => world.start_all(),
            89..95 => self.tamper_with_database(),
            _ => self.change_validators(id),
        }
    }

    /// Takes a backup of a faulty node, or restarts it from one, from nothing or from a snapshot.
    fn tamper_with_database(&mut self) {
        let world = &mut self.world;
        let Some(&id) = self.faulty.choose(&mut world.random) else { return };
        let backup = self.backups.iter().find(|(owner, _)| *owner == id);
        let database = match (world.random.random_range(0..4), backup) {
            (0, _) => Database::new(world.genesis.clone()),
            (1, _) => {
                world.nodes[world.random.random_range(0..world.nodes.len())].database.snapshot()
            }
            (_, Some((_, backup))) => backup.clone(),
            (_, None) => return self.backups.push((id, world.nodes[id].database.clone())),
        };
        world.replace_database(id, database);
        world.start(id);
    }

    /// Adds, removes, reweights or rotates the keys of a few validators, through node `through`.
    fn change_validators(&mut self, through: NodeId) {
        let world = &mut self.world;
        let epoch = world.nodes[through].database.last().state.epoch().clone();
        let mut validators = epoch.validators().to_vec();
        for _ in 0..world.random.random_range(1..=3) {
            let id = world.random.random_range(0..self.entries.len());
            let (entry, rotations) = &mut self.entries[id];
            let was_seated = validators.extract_if(.., |v| v.name == entry.name).count() > 0;
            match world.random.random_range(0..3) {
                0 if was_seated => continue,
                1 => {
                    *rotations += 1;
                    let identity = world.setup.signatures.identity(id, *rotations, 1);
                    world.give_key(id, identity.signer);
                    *entry = identity.entry;
                }
                _ => {}
            }
            validators
                .push(Validator { weight: world.random.random_range(1..=3), ..entry.clone() });
        }
        let is_faulty =
            |v: &&Validator| self.faulty.iter().any(|&id| self.entries[id].0.name == v.name);
        let faulty: u64 = validators.iter().filter(is_faulty).map(|v| v.weight).sum();
        if 3 * faulty < validators.iter().map(|v| v.weight).sum() {
            let change = world.change(&epoch, validators);
            // Another change may be waiting already.
            let _ = world.submit_system(through, change);
        }
    }

    fn sound(&self) -> Vec<NodeId> {
        self.world.honest().filter(|id| !self.faulty.contains(id)).collect()
    }

    /// The network calms down and nodes come back. The Byzantine ones carry on as before.
    /// Returns how long a new transaction takes to commit everywhere.
    fn require_recovery(&mut self) -> u64 {
        let world = &mut self.world;
        world.filter = None;
        world.network.heal();
        world.network.conditions = calm(&mut world.random);
        world.ids().for_each(|id| world.nodes[id].fuse = None);
        world.start_all();
        for &id in &self.faulty {
            if world.random.random_bool(0.3) {
                world.crash(id, 0);
            }
        }
        let (sound, world) = (self.sound(), &mut self.world);
        let Some(&client) = sound.choose(&mut world.random) else { return 0 };
        world.trace(client, format_args!("sees the calm begin"));
        let (transaction, sent_us) = (world.submit(client), world.now_us());
        world.require_progress(PATIENCE_US, |world, id| world.has_committed(id, transaction));
        world.now_us() - sent_us
    }

    /// With nothing to do and nobody lying, the views must stop turning until the next heartbeat.
    fn require_rest(&mut self) {
        let world = &mut self.world;
        let is_idle = !world.setup.program.saturated && world.setup.params.heartbeat_ms >= 60_000;
        if is_idle && world.nodes.iter().all(|node| node.is_honest) {
            let views = |world: &World| -> u64 {
                world.honest().map(|id| world.replica(id).view().0).sum()
            };
            let rests = (0..PATIENCE_US / REST_US).any(|_| {
                let before = views(world);
                world.run_for(REST_US);
                views(world) == before
            });
            world.checker.require(rests, || Violation::Restless);
        }
    }
}
