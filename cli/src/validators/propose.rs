//! `fhs validators propose`.

use std::path::PathBuf;

use anyhow::ensure;
use clap::Args;
use fhs_consensus::EpochConfig;
use fhs_genesis::text;
use fhs_rpc::Client;
use fhs_rpc::types::Base64;

use super::edits::Edits;
use super::proposal::{Proposal, VERSION, ask_node};
use super::summary::Summary;
use crate::args::Rpc;
use crate::exit::Exit;
use crate::output::{Output, shell_word};

#[derive(Args)]
#[command(mut_group("change", |group| group.required(true)))]
pub(crate) struct Command {
    #[command(flatten)]
    edits: Edits,
    /// The proposal file to make. An existing file is never overwritten
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    rpc: Rpc,
}

impl Command {
    pub(super) async fn run(self, out: &Output) -> anyhow::Result<()> {
        let client = self.rpc.client()?;
        let (status, current) = ask_node(&client).await?;
        if status.syncing {
            out.note("warning: this node is catching up, so its validators may be out of date");
        }
        let next = self.edits.apply(current.config(), out)?;
        let summary = Summary::new(&current, &next).map_err(|invalid| {
            Exit::Refused.error(format_args!("no chain could run after this change: {invalid}"))
        })?;
        let EpochConfig { number: epoch, validators, params } = next;
        if validators == current.validators() && params == *current.params() {
            return Err(Exit::Refused.error("the chain is like that already"));
        }
        let proposal = Proposal {
            version: VERSION,
            genesis_hash: status.genesis_hash,
            epoch,
            validators,
            params,
            approvals: Vec::new(),
            epoch_proofs: epoch_proofs(&client, current.number()).await?,
        };
        text::create(&self.out, &proposal.to_text()?)?;
        let text = format!(
            "{}\nValidators of weight {} out of {} must now each run:\n  \
             fhs validators approve {} --home DIR",
            summary.text,
            current.quorum(),
            current.total_weight(),
            shell_word(&self.out),
        );
        out.print(&summary, text)
    }
}

/// The proofs of epochs 1 to `last`.
async fn epoch_proofs(client: &Client, last: u64) -> anyhow::Result<Vec<Base64>> {
    let mut proofs = Vec::new();
    while (proofs.len() as u64) < last {
        let from = proofs.len() as u64 + 1;
        let page = client.epoch_proofs(Some(from), None, None).await?;
        ensure!(!page.items.is_empty(), "this node has no proof of epoch {from}; ask another");
        proofs.extend(page.items);
    }
    proofs.truncate(last as usize);
    Ok(proofs)
}
