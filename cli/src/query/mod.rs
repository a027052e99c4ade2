//! `fhs query`: asks a node, and with `--verify` checks its answer against genesis.

mod csv;
mod question;
mod trusted;
mod verified;

use std::io::{self, IsTerminal};
use std::path::PathBuf;

use anyhow::Context;
use clap::Args;
use fhs_rpc::types::Base64;
use serde::Deserialize;

use self::question::Question;
use crate::args::Rpc;
use crate::exit::Exit;
use crate::output::Output;
use crate::proof::{Trust, Verifier};
use crate::report::{Report, one_line};

#[derive(Args)]
pub(crate) struct Query {
    #[command(subcommand)]
    question: Question,
    /// Trust only --genesis: print what a proof shows, and fail if there is no valid proof
    #[arg(long, global = true)]
    verify: bool,
    /// The chain's genesis file, from a source that you trust
    #[arg(long, global = true, value_name = "FILE")]
    genesis: Option<PathBuf>,
    /// Keep the verified proof in a new file, for `fhs proof check`
    #[arg(long, global = true, value_name = "FILE")]
    save_proof: Option<PathBuf>,
    #[command(flatten)]
    trust: Trust,
    #[command(flatten)]
    rpc: Rpc,
}

impl Query {
    pub(crate) async fn run(self, out: &Output) -> anyhow::Result<()> {
        let Self { question, verify, genesis, save_proof, trust, rpc } = self;
        let is_raw = match &question {
            Question::Record { reading, .. } | Question::State { reading, .. } => reading.raw,
            _ => false,
        };
        if is_raw && out.is_json() {
            return Err(Exit::Usage.error("give either --raw or --json"));
        }
        let client = rpc.client()?;
        let report = match (verify, genesis) {
            (true, Some(genesis)) => {
                let verifier = Verifier::new(&genesis, trust)?;
                verified::ask(question, &client, verifier, save_proof.as_deref()).await?
            }
            (false, None) if save_proof.is_none() && !trust.is_set() => {
                if let Question::History { address, csv: Some(path), .. } = &question {
                    return csv::save_history(*address, path, &client, out).await;
                }
                trusted::ask(question, &client).await?
            }
            _ => return Err(Exit::Usage.error("to verify, give both --verify and --genesis FILE")),
        };
        if is_raw { write_value(&report, out) } else { report.print(out) }
    }
}

fn write_value(report: &Report, out: &Output) -> anyhow::Result<()> {
    let value = Option::<Base64>::deserialize(&report.json["value"])?;
    let value = value.context("there is no value at that key")?;
    if io::stdout().is_terminal() { out.print(&(), one_line(&value)) } else { out.write(&value) }
}
