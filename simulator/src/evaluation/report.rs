//! The experiments that the paper reports, as tables and plots.

use anyhow::ensure;
use rand::SeedableRng;
use rand::seq::SliceRandom;

use super::costs::{Committee, ViewChange};
use super::experiment::{Experiment, Measure, lan, wan, worst_order};
use super::{batches, fast, hotstuff};
use crate::Random;
use crate::network::Conditions;
use crate::prices::Prices;
use fhs_simulator::plot::{BLUE, GREEN, Panel, RED, Series, figure};

const PROTOCOLS: [(&str, &str); 2] = [("Fast-HotStuff", BLUE), ("HotStuff", RED)];
const SITUATIONS: [&str; 3] = ["happy path", "after a failed primary", "forking attack"];
const PLACEMENTS: [&str; 2] = ["at random", "in the worst order"];

/// How long the growing attack runs, and over how many draws its random placement is averaged.
const ROTATIONS: usize = 3;
const DRAWS: u64 = 3;

/// What clients offer to the chain that sends batches.
const OFFERED_BYTES_PER_SECOND: u64 = 4_400_000;

/// Fast-HotStuff's measure, then HotStuff's.
type Pair = [Measure; 2];

/// What a panel shows, and how to read it off a measure.
type Quantity = (&'static str, &'static str, fn(&Measure) -> f64);

const LATENCY: Quantity = ("Latency", "seconds", |measure| measure.latency_s);
const THROUGHPUT: Quantity = ("Throughput", "MB/s", |measure| measure.megabytes_per_s);
const HONEST_SHARE: Quantity = ("Honest blocks that commit", "percent", |measure| {
    100.0 * measure.honest_committed as f64
        / (measure.honest_committed + measure.honest_lost) as f64
});

#[derive(Default)]
pub(super) struct Report {
    pub(super) tables: Vec<(&'static str, String)>,
    pub(super) plots: Vec<(&'static str, String)>,
}

fn compare(experiment: &Experiment) -> anyhow::Result<Pair> {
    let fast = fast::run(experiment)?;
    let lost = fast.honest_lost;
    ensure!(lost == 0, "Fast-HotStuff lost {lost} honest blocks to {:?}", experiment.forkers);
    Ok([fast, hotstuff::run(experiment)?])
}

/// A Markdown table. Its cells are already joined by bars.
fn table(heading: &str, rows: impl IntoIterator<Item = String>) -> String {
    let rule = vec!["--:"; heading.split('|').count()].join(" | ");
    let lines = [heading.to_owned(), rule].into_iter().chain(rows);
    lines.map(|line| format!("| {line} |\n")).collect()
}

fn cell(pair: &Pair, read: fn(&Measure) -> f64) -> String {
    format!("{:.2} / {:.2}", read(&pair[0]), read(&pair[1]))
}

/// One line for each protocol in each of `cases`.
fn panel<const N: usize>(
    (title, x_label): (String, &'static str),
    (_, y_label, read): Quantity,
    cases: [&str; N],
    rows: &[(usize, [Pair; N])],
) -> Panel {
    let mut series = Vec::new();
    for (protocol, (name, colour)) in PROTOCOLS.into_iter().enumerate() {
        for (dashes, case) in cases.into_iter().enumerate() {
            let points = rows.iter().map(|(x, pairs)| (*x as f64, read(&pairs[dashes][protocol])));
            let (name, points) = (format!("{name}, {case}"), points.collect());
            series.push(Series { name, colour, dashes, points });
        }
    }
    Panel { title, x_label, y_label, series }
}

impl Report {
    /// `sizes` must be sorted, and not empty.
    pub(super) fn compile(sizes: &[usize]) -> anyhow::Result<Self> {
        eprintln!("timing real signatures");
        let prices = Committee::new(sizes[sizes.len() - 1])?.prices()?;
        let costs = sizes.iter().map(|&size| Ok((size, Committee::new(size)?.view_change()?)));
        let costs: Vec<_> = costs.collect::<anyhow::Result<_>>()?;
        let happy = |(validators, cost): &(usize, ViewChange)| Experiment {
            validators: *validators,
            block_bytes: 1_000_000,
            conditions: lan(),
            prices,
            interpolate_us: cost.interpolate as u64,
            dead: None,
            forkers: Vec::new(),
            views: 4..34,
        };
        let bases: Vec<_> = costs.iter().map(happy).collect();

        let mut report = Self::default();
        report.add_signatures(&prices, &costs);
        report.add_batches(&bases)?;
        report.add_network("lan", "500 Mbit/s, 50 ms", &lan(), &bases)?;
        report.add_network("wan", "500 Mbit/s, three regions", &wan(), &bases)?;
        report.add_growing_attack(&bases[0])?;
        Ok(report)
    }

    fn add_signatures(&mut self, prices: &Prices, costs: &[(usize, ViewChange)]) {
        let operations = [
            ("sign a vote", prices.sign_vote),
            ("check one BLS signature", prices.check),
            ("each further distinct message in a check", prices.extra_message),
            ("each key added for a check", prices.add_key),
            ("decode and add one signature", prices.add_signature),
            ("sign a proposal", prices.sign_proposal),
            ("check a proposal's signature", prices.check_proposal),
            ("hash 1 MB", prices.hash_megabyte),
        ];
        let rows = operations.map(|(operation, us)| format!("{operation} | {us:.1}"));
        self.tables.push(("prices", table("operation | µs", rows)));

        let check = |us: f64| format!("{:.1} ({:.1}×)", us / 1e3, us / prices.check);
        let rows = costs.iter().map(|(size, cost)| {
            let checks = cost.check.into_iter().chain([cost.check_every_qc]).map(check);
            let (checks, bytes) = (checks.collect::<Vec<_>>().join(" | "), cost.bytes);
            let (sum, threshold) = (cost.aggregate / 1e3, cost.interpolate / 1e3);
            format!("{size} | {bytes} | {checks} | {sum:.1} | {threshold:.1}")
        });
        let heading = "n | bytes | check, 1 view named | 2 views | f + 1 views | check n − f QCs \
                       | build by summing | build by interpolating";
        self.tables.push(("signatures", table(heading, rows)));

        let series = |name: &str, colour, dashes, read: fn(&ViewChange) -> f64| {
            let points = costs.iter().map(|(size, cost)| (*size as f64, read(cost) / 1e3));
            Series { name: name.to_owned(), colour, dashes, points: points.collect() }
        };
        let checking = vec![
            series("AggQC and one QC, two views named", BLUE, 0, |cost| cost.check[1]),
            series("AggQC and one QC, f + 1 views named", BLUE, 1, |cost| cost.check[2]),
            series("all n − f QCs", GREEN, 0, |cost| cost.check_every_qc),
        ];
        let building = vec![
            series("summing signatures", BLUE, 2, |cost| cost.aggregate),
            series("interpolating a threshold signature", RED, 0, |cost| cost.interpolate),
        ];
        let panels = [("Checking a view change", checking), ("Building a certificate", building)];
        let panels = panels.map(|(title, series)| Panel {
            title: title.to_owned(),
            x_label: "validators",
            y_label: "ms of one core",
            series,
        });
        self.plots.push(("signatures", figure("Measured on real BLS12-381", &panels)));
    }

    /// The node's own way of sending, beside the paper's, with 2 MB blocks over three regions.
    fn add_batches(&mut self, bases: &[Experiment]) -> anyhow::Result<()> {
        let row = |base: &Experiment| {
            eprintln!("batches: {} validators", base.validators);
            let experiment =
                Experiment { block_bytes: 2_000_000, conditions: wan(), ..base.clone() };
            let measures =
                [batches::run(&experiment, OFFERED_BYTES_PER_SECOND)?, fast::run(&experiment)?];
            let cells =
                measures.map(|it| format!("{:.2} | {:.2}", it.megabytes_per_s, it.latency_s));
            Ok(format!("{} | {}", base.validators, cells.join(" | ")))
        };
        let heading = "n | batches: MB/s | s from admission | whole blocks: MB/s | s from proposal";
        let rows = bases.iter().map(row).collect::<anyhow::Result<Vec<_>>>()?;
        self.tables.push(("batches", table(heading, rows)));
        Ok(())
    }

    fn add_network(
        &mut self,
        name: &'static str,
        description: &str,
        conditions: &Conditions,
        bases: &[Experiment],
    ) -> anyhow::Result<()> {
        let (mut lines, mut panels) = (Vec::new(), Vec::new());
        for megabytes in [1, 2] {
            let mut rows = Vec::new();
            for base in bases {
                let size = base.validators;
                eprintln!("{name}: {size} validators, {megabytes} MB blocks");
                let (block_bytes, conditions) = (megabytes * 1_000_000, conditions.clone());
                let happy = Experiment { block_bytes, conditions, ..base.clone() };
                let failed = Experiment { dead: Some(6), views: 7..8, ..happy.clone() };
                let forkers = [6, 16, 26].into_iter().filter(|&id| id < size).collect();
                let attacked = Experiment { forkers, ..happy.clone() };
                let pairs = [compare(&happy)?, compare(&failed)?, compare(&attacked)?];
                let cells = [LATENCY.2, THROUGHPUT.2].map(|read| pairs.map(|p| cell(&p, read)));
                lines.push(format!("{megabytes} MB | {size} | {}", cells.concat().join(" | ")));
                rows.push((size, pairs));
            }
            panels.extend([LATENCY, THROUGHPUT].map(|quantity| {
                let title = format!("{}, {megabytes} MB blocks", quantity.0);
                panel((title, "validators"), quantity, SITUATIONS, &rows)
            }));
        }
        let heading = "block | n | latency, s: happy | after a failure | forking \
                       | MB/s: happy | after a failure | forking";
        self.tables.push((name, table(heading, lines)));
        self.plots.push((name, figure(&format!("Simulated: {description}"), &panels)));
        Ok(())
    }

    fn add_growing_attack(&mut self, base: &Experiment) -> anyhow::Result<()> {
        let size = base.validators;
        let views = 1..1 + (ROTATIONS * size) as u64;
        let attack =
            |forkers| compare(&Experiment { forkers, views: views.clone(), ..base.clone() });
        let mut rows = Vec::new();
        for count in 0..=base.faulty() {
            eprintln!("{count} of {size} primaries fork");
            let mut at_random = Pair::default();
            for draw in 0..DRAWS {
                // The first two views have no older QC to fork from.
                let mut ids: Vec<_> = (3..size).chain([0]).collect();
                ids.shuffle(&mut Random::seed_from_u64(draw));
                for (sum, one) in at_random.iter_mut().zip(attack(ids[..count].to_vec())?) {
                    sum.megabytes_per_s += one.megabytes_per_s / DRAWS as f64;
                    sum.honest_committed += one.honest_committed;
                    sum.honest_lost += one.honest_lost;
                }
            }
            rows.push((count, [at_random, attack(worst_order(count))?]));
        }

        let lines = rows.iter().map(|(count, [random, worst])| {
            let lost = |pair: &Pair| pair.map(|m| format!("{:.0}%", 100.0 - HONEST_SHARE.2(&m)));
            let each = |blocks: usize| blocks as f64 / ROTATIONS as f64;
            let (all, honest) = (each(worst[1].committed), each(worst[1].honest_committed));
            let cells = [random, worst]
                .map(|pair| format!("{} | {}", cell(pair, THROUGHPUT.2), lost(pair).join(" / ")));
            format!("{count} | {} | {all:.0} ({honest:.0})", cells.join(" | "))
        });
        let heading = "forkers | at random: MB/s | honest blocks lost | worst order: MB/s \
                       | honest blocks lost | HotStuff's blocks a rotation (honest)";
        self.tables.push(("forking", table(heading, lines)));
        let panels = [THROUGHPUT, HONEST_SHARE].map(|quantity| {
            panel((quantity.0.to_owned(), "forking primaries"), quantity, PLACEMENTS, &rows)
        });
        let title = format!("Simulated: {size} validators, 1 MB blocks, 500 Mbit/s, 50 ms");
        self.plots.push(("forking", figure(&title, &panels)));
        Ok(())
    }
}
