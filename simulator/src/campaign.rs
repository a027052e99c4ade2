//! Runs many generated scenarios from one seed, and sums them up.

use std::num::NonZero;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering};

use fhs_consensus::{Protocol, SystemCall};

use crate::checker::Violation;
use crate::keys::{Signatures, scramble};
use crate::setup::Setup;
use crate::timeline::MILLISECOND;
use crate::world::World;

/// How many failures a report describes. It counts them all.
const DESCRIBED_FAILURES: usize = 5;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Variants {
    /// Pipelined in even scenarios, basic in odd ones
    #[default]
    Both,
    /// The pipelined variant only
    Pipelined,
    /// The basic variant only
    Basic,
}

#[derive(Clone, Debug, Default, clap::Args)]
pub(crate) struct Campaign {
    /// How many scenarios to run
    #[arg(long, visible_alias = "schedules", default_value_t = 5_000)]
    pub(crate) scenarios: u32,
    /// The seed that all scenarios are drawn from
    #[arg(long, default_value_t = 1)]
    pub(crate) seed: u64,
    /// The number of the first scenario
    #[arg(long, default_value_t = 0)]
    pub(crate) first: u32,
    /// Which protocol variant to run
    #[arg(long, value_enum, default_value_t)]
    pub(crate) protocol: Variants,
    /// Which signature scheme to use
    #[arg(long, value_enum, default_value_t)]
    pub(crate) signatures: Signatures,
    /// How many threads to use; the outcome is the same [default: one for each core]
    #[arg(long)]
    pub(crate) jobs: Option<NonZero<u8>>,
    /// Print every step to standard error
    #[arg(long)]
    pub(crate) trace: bool,
    #[cfg(test)]
    #[arg(skip)]
    pub(crate) switched_off: Option<fhs_consensus::Rule>,
}

/// What one scenario hands in.
#[derive(Debug, Default)]
pub(crate) struct Outcome {
    pub(crate) violations: Vec<Violation>,
    pub(crate) commits: u64,
    pub(crate) bans: u64,
    pub(crate) epoch_changes: u64,
    pub(crate) recovery_us: u64,
    pub(crate) fingerprint: u64,
}

impl Outcome {
    pub(crate) fn of(world: &World) -> Self {
        let system = world.checker.chain.iter().flat_map(|c| &c.block.body().system);
        Self {
            violations: world.checker.violations.clone(),
            commits: world.latest().height().0,
            bans: system.filter(|call| matches!(call.call(), SystemCall::Ban(_))).count() as u64,
            epoch_changes: world.latest().epoch().number(),
            recovery_us: 0,
            fingerprint: world.fingerprint(),
        }
    }
}

#[derive(Debug, Default, PartialEq, Eq, serde::Serialize)]
pub(crate) struct Report {
    pub(crate) scenarios: u64,
    /// Blocks, each counted once however many replicas commit it.
    pub(crate) commits: u64,
    /// Scenarios in which something went wrong.
    pub(crate) violations: u64,
    pub(crate) bans: u64,
    pub(crate) epoch_changes: u64,
    /// The longest that a transaction took to commit after a storm, and in which scenario.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) slowest_recovery: Option<Recovery>,
    /// Covers every delivery of every scenario.
    #[serde(serialize_with = "as_hex")]
    pub(crate) fingerprint: u64,
    pub(crate) failures: Vec<Failure>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
pub(crate) struct Recovery {
    virtual_ms: u64,
    scenario: u64,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
pub(crate) struct Failure {
    pub(crate) scenario: u64,
    pub(crate) violation: String,
    /// The command that runs this scenario alone, with a trace.
    pub(crate) replay: String,
}

fn as_hex<S: serde::Serializer>(word: &u64, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&format_args!("{word:016x}"))
}

impl Report {
    fn merge(mut self, other: Self) -> Self {
        self.scenarios += other.scenarios;
        self.commits += other.commits;
        self.violations += other.violations;
        self.bans += other.bans;
        self.epoch_changes += other.epoch_changes;
        self.slowest_recovery = self.slowest_recovery.max(other.slowest_recovery);
        self.fingerprint ^= other.fingerprint;
        self.failures.extend(other.failures);
        self.failures.sort();
        self.failures.truncate(DESCRIBED_FAILURES);
        self
    }
}

pub(crate) fn flag_value(value: impl clap::ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

impl Campaign {
    /// Runs `scenario` on each number's base setup. `command` is the subcommand that does the same.
    pub(crate) fn run(&self, command: &str, scenario: impl Fn(Setup) -> Outcome + Sync) -> Report {
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        let jobs = if self.trace { 1 } else { self.jobs.map_or(cores, |jobs| jobs.get().into()) };
        let next = AtomicU64::new(self.first.into());
        let end = u64::from(self.first) + u64::from(self.scenarios);
        let work = || {
            let numbers = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
            let reports = numbers.take_while(|&n| n < end).map(|n| self.one(command, n, &scenario));
            reports.fold(Report::default(), Report::merge)
        };
        std::thread::scope(|scope| {
            let workers: Vec<_> = (0..jobs).map(|_| scope.spawn(work)).collect();
            let reports = workers.into_iter().map(|w| w.join().expect("panics are caught"));
            reports.fold(Report::default(), Report::merge)
        })
    }

    fn one(&self, command: &str, number: u64, scenario: impl Fn(Setup) -> Outcome) -> Report {
        let setup = Setup {
            seed: scramble(scramble(self.seed).wrapping_add(number)),
            protocol: match (self.protocol, number % 2) {
                (Variants::Pipelined, _) | (Variants::Both, 0) => Protocol::Pipelined,
                _ => Protocol::Basic,
            },
            signatures: self.signatures,
            trace: self.trace,
            #[cfg(test)]
            switched_off: self.switched_off,
            ..Setup::default()
        };
        let outcome = catch_unwind(AssertUnwindSafe(|| scenario(setup)));
        let Outcome { violations, commits, bans, epoch_changes, recovery_us, fingerprint } =
            outcome
                .unwrap_or(Outcome { violations: vec![Violation::Panicked], ..Outcome::default() });
        let failure = violations.first().map(|violation| Failure {
            scenario: number,
            violation: violation.to_string(),
            replay: format!(
                "fhs-sim {command} --protocol {} --signatures {} --seed {} --first {number} \
                 --scenarios 1 --trace",
                flag_value(self.protocol),
                flag_value(self.signatures),
                self.seed,
            ),
        });
        let (violations, failures) = (failure.is_some().into(), Vec::from_iter(failure));
        let recovery = Recovery { virtual_ms: recovery_us / MILLISECOND, scenario: number };
        let slowest_recovery = (recovery_us > 0).then_some(recovery);
        Report {
            scenarios: 1,
            commits,
            violations,
            bans,
            epoch_changes,
            slowest_recovery,
            fingerprint,
            failures,
        }
    }
}
