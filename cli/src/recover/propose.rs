//! `fhs recover propose`, and the file that it writes.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use clap::Args;
use fhs_consensus::{Epoch, Hash, Height, Validator};
use fhs_genesis::text;
use fhs_ledger::Store;
use fhs_ledger::store::{Plan, Recovery};
use fhs_rpc::types::{Base64, Time};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::survivor::{Survivor, SurvivorReport, VERSION};
use crate::applications::Applications;
use crate::args::HomeArg;
use crate::exit::Exit;
use crate::output::{Output, fields, program_name, shell_word};
use crate::validators::{Edits, Summary};

#[derive(Args)]
pub(crate) struct Command {
    /// The other survivors' reports
    #[arg(value_name = "REPORT")]
    reports: Vec<PathBuf>,
    #[command(flatten)]
    home: HomeArg,
    #[command(flatten)]
    edits: Edits,
    /// The recovery file to make. An existing file is never overwritten
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RecoveryFile {
    version: u64,
    pub(super) genesis_hash: Hash,
    pub(super) given_up: GivenUp,
    pub(super) blocks: Vec<Base64>,
}

/// What a recovery leaves behind, or may. This is the proposer's word; no hash covers it.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct GivenUp {
    /// Whether a block that some node committed could be among it.
    may_include_final_blocks: bool,
    /// The validators that reported, and still hold all that they voted for.
    witnesses: Vec<String>,
    /// The last view that any survivor's keys signed in.
    last_signed_view: u64,
    certified_blocks: Vec<Hash>,
    transactions: Vec<Hash>,
}

impl Command {
    pub(super) fn run(self, apps: &Applications, out: &Output) -> anyhow::Result<()> {
        let survivor = Survivor::open(&self.home, None, apps)?;
        let (store, mut reports, mut holdings) =
            (&survivor.store, vec![survivor.report()?], Vec::new());
        for path in &self.reports {
            let report = SurvivorReport::read(path, store.genesis_hash())?;
            check_not_ahead(path, &report, store).map_err(|error| Exit::Refused.error(error))?;
            holdings.push(report.holdings().with_context(|| path.display().to_string())?);
            reports.push(report);
        }
        let current = store.chain().epoch().clone();
        let next = self.edits.apply(current.config(), out)?;
        let next =
            Epoch::new(current.spec().clone(), next, current.anchor()).map_err(|invalid| {
                Exit::Refused.error(format_args!("no chain could run after this change: {invalid}"))
            })?;
        warn_of_silent(&current, &next, &reports, out);

        let plan = store.plan_recovery(&holdings, next.config().clone())?;
        let file = RecoveryFile {
            version: VERSION,
            genesis_hash: store.genesis_hash(),
            given_up: GivenUp::new(&plan, &current, &reports),
            blocks: plan.recovery.encoded().into_iter().map(Base64).collect(),
        };
        text::create(&self.out, &(serde_json::to_string_pretty(&file)? + "\n"))?;
        let (value, text) = describe(&plan.recovery, &file.given_up, &current)?;
        out.print(
            &value,
            format_args!(
                "{text}\nOnce all agree on the recovery's hash, each survivor runs:\n  \
                 {} recover apply {} --home DIR --trust {}",
                program_name(),
                shell_word(&self.out),
                plan.recovery.header().hash()
            ),
        )
    }
}

fn check_not_ahead(path: &Path, report: &SurvivorReport, store: &Store) -> anyhow::Result<()> {
    let (path, height, ours) = (path.display(), Height(report.height), store.height());
    ensure!(
        height <= ours,
        "{path} is of a node at height {height}, and this one is at {ours}; propose in that node's home"
    );
    let is_on_our_chain =
        height < store.oldest() || store.height_of(&report.block)? == Some(height);
    ensure!(
        is_on_our_chain,
        "{path} is of a node that committed another block at height {height} than this one; \
         decide which history goes on, and leave out the reports of the other"
    );
    Ok(())
}

/// The recovered chain stops at once if it still needs the validators that were lost.
fn warn_of_silent(current: &Epoch, next: &Epoch, reports: &[SurvivorReport], out: &Output) {
    let is_silent = |it: &&Validator| {
        current.index_of(&it.network_key).is_some()
            && reports.iter().all(|report| report.network_key != it.network_key)
    };
    let silent = next.validators().iter().filter(is_silent);
    if silent.clone().map(|it| it.weight).sum::<u64>() > next.total_weight() - next.quorum() {
        let names = silent.map(|it| &it.name[..]).collect::<Vec<_>>().join(", ");
        out.note(format_args!(
            "warning: there is no report from {names}, and the new set has no quorum without them; \
             take out those that are gone with --remove"
        ));
    }
}

impl GivenUp {
    fn new(plan: &Plan, current: &Epoch, reports: &[SurvivorReport]) -> Self {
        let is_witness = |it: &&Validator| {
            reports
                .iter()
                .any(|report| report.has_every_vote && report.network_key == it.network_key)
        };
        let witnesses = current.validators().iter().filter(is_witness);
        // A block is final only once a quorum holds it and its certificate. If the others are too
        // few for a quorum, one of the witnesses was in it.
        let others = current.total_weight() - witnesses.clone().map(|it| it.weight).sum::<u64>();
        Self {
            may_include_final_blocks: others >= current.quorum() || !plan.certified_left.is_empty(),
            witnesses: witnesses.map(|it| it.name.clone()).collect(),
            last_signed_view: reports.iter().map(|it| it.signed_view).max().unwrap_or(0),
            certified_blocks: plan.certified_left.iter().map(|ballot| ballot.block).collect(),
            transactions: plan.transactions_left.clone(),
        }
    }

    fn text(&self, last: Height) -> String {
        let mut text = if self.may_include_final_blocks {
            format!(
                "Final blocks above height {last} MAY BE GIVEN UP, with every payment in them: the \
                 survivors cannot rule out that there were some. The last view that their keys \
                 signed in is {}.\n",
                self.last_signed_view
            )
        } else {
            format!(
                "No final block is given up: every quorum included one of {}.\n",
                self.witnesses.join(", ")
            )
        };
        for block in &self.certified_blocks {
            text += &format!(
                "The certified block {block} is left out: nobody holds it, or it is part of a validator change.\n"
            );
        }
        match self.transactions.len() {
            0 => text,
            count => format!(
                "{text}Transactions in blocks that are left out: {count}. The file lists them, and they can be sent again.\n"
            ),
        }
    }
}

/// A recovery as JSON and as text. Its changes are told against `known`.
pub(super) fn describe(
    recovery: &Recovery,
    given_up: &GivenUp,
    known: &Epoch,
) -> anyhow::Result<(Value, String)> {
    let (header, summary) = (recovery.header(), Summary::new(known, recovery.next())?);
    let (parent, last) = (&header.parent, Height(header.height.0.saturating_sub(1)));
    let heading = fields(&[
        ("recovery", &header.hash()),
        (
            "goes on from",
            &format_args!("height {last}, view {}, {}", parent.view(), Time(header.time_us)),
        ),
        ("that block", &parent.block()),
    ]);
    let mut value = json!(summary);
    value["recovery"] = json!(header.hash());
    value["height"] = json!(header.height);
    value["parent"] = json!(parent.block());
    value["given_up"] = json!(given_up);
    Ok((value, format!("{heading}\n{}\n{}", summary.text, given_up.text(last))))
}
