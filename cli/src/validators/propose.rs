//! `fhs validators propose`.

use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::{ArgGroup, Args};
use fhs_consensus::{EpochConfig, Validator};
use fhs_genesis::{text, validator};
use fhs_rpc::Client;
use fhs_rpc::types::Base64;

use super::proposal::{Proposal, VERSION, ask_node};
use super::summary::Summary;
use crate::args::Rpc;
use crate::exit::Exit;
use crate::genesis::set_params;
use crate::output::{Output, shell_word};

#[derive(Args)]
#[command(group = ArgGroup::new("change").required(true).multiple(true))]
pub(crate) struct Command {
    /// Add the validator in this validator.json
    #[arg(long, value_name = "FILE", group = "change")]
    add: Vec<PathBuf>,
    /// Remove a validator. Its node carries on as a follower
    #[arg(long, value_name = "NAME", group = "change")]
    remove: Vec<String>,
    /// Give a validator the keys in this validator.json. Its weight and address stay
    #[arg(long, value_name = "FILE", group = "change")]
    rotate: Vec<PathBuf>,
    /// Give a validator another weight
    #[arg(long, value_name = "NAME=N", group = "change", value_parser = named::<u64>)]
    weight: Vec<(String, u64)>,
    /// Give a validator another address
    #[arg(long, value_name = "NAME=HOST:PORT", group = "change", value_parser = named::<String>)]
    address: Vec<(String, String)>,
    /// Change a chain parameter, such as max_block_bytes=4194304
    #[arg(long, value_name = "NAME=VALUE", group = "change")]
    param: Vec<String>,
    /// The proposal file to make. An existing file is never overwritten
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    rpc: Rpc,
}

fn named<T: std::str::FromStr<Err: std::error::Error + Send + Sync + 'static>>(
    text: &str,
) -> anyhow::Result<(String, T)> {
    let (name, value) = text.split_once('=').context("expected a name, = and a value")?;
    Ok((name.trim().to_owned(), value.trim().parse()?))
}

impl Command {
    pub(super) async fn run(self, out: &Output) -> anyhow::Result<()> {
        let client = self.rpc.client()?;
        let (status, current) = ask_node(&client).await?;
        if status.syncing {
            out.note("warning: this node is catching up, so its validators may be out of date");
        }
        let next = self.apply(current.config().clone())?;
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

    /// Removals come first, so that a name can be removed and added in one change.
    fn apply(&self, mut next: EpochConfig) -> anyhow::Result<EpochConfig> {
        next.number += 1;
        let set = &mut next.validators;
        for name in &self.remove {
            set.remove(position(set, name)?);
        }
        for path in &self.add {
            let new = validator::read(path)?;
            if position(set, &new.name).is_ok() {
                let cause =
                    format!("{} is a validator already; for new keys use --rotate", new.name);
                return Err(Exit::Refused.error(cause));
            }
            set.push(new);
        }
        for path in &self.rotate {
            let new = validator::read(path)?;
            let old = member(set, &new.name)?;
            *old = Validator { weight: old.weight, address: old.address.clone(), ..new };
        }
        for (name, weight) in &self.weight {
            member(set, name)?.weight = *weight;
        }
        for (name, address) in &self.address {
            member(set, name)?.address.clone_from(address);
        }
        set_params(&mut next.params, &self.param)?;
        Ok(next)
    }
}

fn position(set: &[Validator], name: &str) -> anyhow::Result<usize> {
    set.iter().position(|it| it.name == name).ok_or_else(|| {
        let names = set.iter().map(|it| &it.name[..]).collect::<Vec<_>>().join(", ");
        Exit::Refused.error(format_args!("there is no validator {name:?}; there are {names}"))
    })
}

fn member<'a>(set: &'a mut [Validator], name: &str) -> anyhow::Result<&'a mut Validator> {
    position(set, name).map(|position| &mut set[position])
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
