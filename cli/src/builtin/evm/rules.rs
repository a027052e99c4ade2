//! `fhs evm`: the gas, and who may send and deploy.

use std::io::{IsTerminal, stderr, stdin};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use clap::{Args, Subcommand};
use fhs_evm::primitives::Address;
use fhs_evm::state::{RULES_KEY, Role, Rules};
use fhs_evm::{Change, Evm, ListChange, parse_address};
use fhs_genesis::text;
use fhs_rpc::Client;
use fhs_rpc::types::Stage;
use serde_json::json;

use super::proposal::Proposal;
use crate::args::{HomeArg, Rpc, read_genesis};
use crate::exit::{Exit, refuse};
use crate::output::{Output, fields, program_name, shell_word};
use crate::passphrase::PassphraseArg;
use crate::validators::{ask_node, confirm, lock_directory_of};

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Show the gas, and who may send and deploy
    Rules {
        #[command(flatten)]
        rpc: Rpc,
    },
    /// Write a file that proposes a change to them
    Propose(Propose),
    /// Show a proposal and sign it. This works offline, and while the node runs
    Approve {
        /// The proposal. The approval is added to it
        file: PathBuf,
        #[command(flatten)]
        home: HomeArg,
        /// Sign without asking. Only a terminal is ever asked
        #[arg(long)]
        yes: bool,
        #[command(flatten)]
        passphrase: PassphraseArg,
    },
    /// Send a proposal that a quorum has approved, and wait for it to take effect
    Submit {
        /// The proposal, or several copies of it that each hold some of the approvals
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
        #[command(flatten)]
        rpc: Rpc,
    },
}

#[derive(Args)]
pub(crate) struct Propose {
    /// Put an account on the list of senders
    #[arg(long, value_name = "ADDRESS", value_delimiter = ',', value_parser = parse_address)]
    add_sender: Vec<Address>,
    /// Take one off it
    #[arg(long, value_name = "ADDRESS", value_delimiter = ',', value_parser = parse_address)]
    remove_sender: Vec<Address>,
    /// Whether only those on that list may send
    #[arg(long, value_name = "BOOL")]
    restrict_senders: Option<bool>,
    /// Put an account, or a factory contract, on the list of deployers
    #[arg(long, value_name = "ADDRESS", value_delimiter = ',', value_parser = parse_address)]
    add_deployer: Vec<Address>,
    /// Take one off it
    #[arg(long, value_name = "ADDRESS", value_delimiter = ',', value_parser = parse_address)]
    remove_deployer: Vec<Address>,
    /// Whether only those on that list may create contracts
    #[arg(long, value_name = "BOOL")]
    restrict_deployers: Option<bool>,
    /// The new base fee
    #[arg(long, value_name = "WEI")]
    gas_price: Option<u64>,
    /// The gas that a block is to have
    #[arg(long, value_name = "GAS")]
    block_gas_limit: Option<u64>,
    /// The file to make. An existing file is never overwritten
    #[arg(long, value_name = "FILE", default_value = "evm-change.json")]
    out: PathBuf,
    #[command(flatten)]
    rpc: Rpc,
}

impl Command {
    pub(crate) async fn run(self, out: &Output) -> anyhow::Result<()> {
        match self {
            Self::Rules { rpc } => show(&rpc.client()?, out).await,
            Self::Propose(propose) => propose.run(out).await,
            Self::Approve { file, home, yes, passphrase } => {
                approve(&file, &home, yes, &passphrase, out)
            }
            Self::Submit { files, rpc } => submit(&files, &rpc.client()?, out).await,
        }
    }
}

pub(super) async fn fetch(client: &Client) -> anyhow::Result<Rules> {
    let application = client.status().await?.application;
    ensure!(application == Evm::NAME, "the chain runs `{application}`, not `{}`", Evm::NAME);
    let value = client.state(RULES_KEY.into(), None).await?.value;
    value.and_then(|value| Rules::decode(&value)).context("the node gave no rules")
}

async fn members(client: &Client, role: Role) -> anyhow::Result<Vec<String>> {
    let (mut members, mut cursor) = (Vec::new(), None);
    loop {
        let page = client.state_entries(Some(vec![role.prefix()].into()), cursor, None).await?;
        let addresses = page.items.iter().filter_map(|it| Address::try_from(it.key.get(1..)?).ok());
        members.extend(addresses.map(|address| address.to_string()));
        cursor = page.next;
        if cursor.is_none() {
            return Ok(members);
        }
    }
}

async fn show(client: &Client, out: &Output) -> anyhow::Result<()> {
    let rules = fetch(client).await?;
    let (senders, deployers) =
        (members(client, Role::Sender).await?, members(client, Role::Deployer).await?);
    let value = json!({
        "changes": rules.changes,
        "gas_price": rules.gas.price.to_string(),
        "block_gas_limit": rules.gas.block_limit,
        "senders": { "restricted": rules.restricts_senders, "list": senders },
        "deployers": { "restricted": rules.restricts_deployers, "list": deployers },
    });
    let who = |is_restricted, list: &[String]| match (is_restricted, list) {
        (false, _) => "anyone".into(),
        (true, []) => "nobody".into(),
        (true, list) => list.join(" "),
    };
    let text = fields(&[
        ("gas price", &format_args!("{} wei", rules.gas.price)),
        ("block gas limit", &rules.gas.block_limit),
        ("may send", &who(rules.restricts_senders, &senders)),
        ("may deploy", &who(rules.restricts_deployers, &deployers)),
        ("changes so far", &rules.changes),
    ]);
    out.print(&value, text)
}

impl Propose {
    async fn run(self, out: &Output) -> anyhow::Result<()> {
        let list = |restrict, add: Vec<Address>, remove: Vec<Address>| {
            if let Some(both) = add.iter().find(|address| remove.contains(address)) {
                return Err(Exit::Usage.error(format_args!("{both} is both added and removed")));
            }
            let mut list = ListChange::default();
            (list.restrict, list.add, list.remove) = (restrict, add, remove);
            Ok(list)
        };
        let mut change = Change::default();
        (change.gas_price, change.block_gas_limit) = (self.gas_price, self.block_gas_limit);
        change.senders = list(self.restrict_senders, self.add_sender, self.remove_sender)?;
        change.deployers = list(self.restrict_deployers, self.add_deployer, self.remove_deployer)?;
        ensure!(change != Change::default(), Exit::Usage.error("no flag asks for a change"));
        change.check().map_err(|problem| Exit::Usage.error(problem))?;

        let client = self.rpc.client()?;
        let (rules, status) = (fetch(&client).await?, client.status().await?);
        (change.epoch, change.number) = (status.epoch, rules.changes + 1);
        for (list, is_restricted, name) in [
            (&change.senders, rules.restricts_senders, "senders"),
            (&change.deployers, rules.restricts_deployers, "deployers"),
        ] {
            if !list.restrict.unwrap_or(is_restricted) && list.add.len() + list.remove.len() > 0 {
                out.note(format_args!(
                    "warning: that list counts only with --restrict-{name} true"
                ));
            }
        }
        let proposal = Proposal::new(status.genesis_hash, change);
        text::create(&self.out, &proposal.to_text()?)?;
        let (summary, program, file) = (proposal.summary(), program_name(), shell_word(&self.out));
        let advice = format!("Each validator now runs:\n  {program} evm approve {file} --home DIR");
        out.print(&proposal, format_args!("{summary}\n{advice}"))
    }
}

/// A home that is rotating its key has two, and signs with both.
fn approve(
    file: &Path,
    home: &HomeArg,
    yes: bool,
    passphrase: &PassphraseArg,
    out: &Output,
) -> anyhow::Result<()> {
    let (home, shown) = (home.existing()?, Proposal::read(file)?);
    shown.check_chain(read_genesis(&home)?.hash()).map_err(|error| refuse(file, error))?;
    let signers = passphrase.keys(&home)?.signers()?;
    ensure!(!signers.is_empty(), Exit::Refused.error("this home holds no validator key"));
    if !yes && stdin().is_terminal() && stderr().is_terminal() {
        confirm(&format!("{}\nSign this? [y/N]", shown.summary()), out)?;
    }
    // Others may have approved it meanwhile.
    let _lock = lock_directory_of(file);
    let mut proposal = Proposal::read(file)?;
    ensure!(proposal.change == shown.change, "{} has changed meanwhile", file.display());
    for signer in signers {
        let approval = shown.change.approve(shown.genesis_hash, 0, &*signer);
        proposal.approvals.insert(signer.proposal_key(), approval.signature);
    }
    text::replace(file, &proposal.to_text()?)?;
    let (summary, program, file) = (proposal.summary(), program_name(), shell_word(file));
    let advice =
        format!("Signed. Once a quorum has, anyone can run:\n  {program} evm submit {file}");
    out.print(&proposal, format_args!("{summary}\n{advice}"))
}

async fn submit(files: &[PathBuf], client: &Client, out: &Output) -> anyhow::Result<()> {
    let (first, mut proposal) = (&files[0], Proposal::read(&files[0])?);
    for path in &files[1..] {
        let copy = Proposal::read(path)?;
        if (copy.genesis_hash, &copy.change) != (proposal.genesis_hash, &proposal.change) {
            return Err(refuse(path, anyhow::anyhow!("it differs from {}", first.display())));
        }
        proposal.approvals.extend(copy.approvals);
    }
    let (status, epoch) = ask_node(client).await?;
    let checked = proposal.check_chain(status.genesis_hash).and_then(|()| proposal.quorum(&epoch));
    let transaction = proposal.change.transaction(checked.map_err(|error| refuse(first, error))?);
    let sent = client.send_transaction((&transaction).into(), Some(true), None).await?;
    let reason = sent.reason.as_deref().unwrap_or_default();
    match (sent.status, sent.height) {
        (Stage::Committed, Some(height)) => {
            out.print(&sent, format_args!("The change took effect at height {height}."))
        }
        (Stage::Failed | Stage::Dropped, _) => {
            Err(Exit::Failed.error(format_args!("the change failed: {reason}")))
        }
        _ => Err(Exit::Pending.error("the change is pending; submitting it again is harmless")),
    }
}
