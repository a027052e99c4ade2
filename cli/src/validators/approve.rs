//! `fhs validators approve`.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::path::{self, Path, PathBuf};

use anyhow::{Context, ensure};
use clap::Args;
use fhs_consensus::crypto::SharedSigner;
use fhs_consensus::{Approval, Epoch, ValidatorIndex};
use fhs_genesis::text;
use serde_json::json;

use super::proposal::{Approvals, Proposal, Signed};
use super::summary::Summary;
use crate::args::{HomeArg, read_genesis};
use crate::exit::{self, Exit};
use crate::output::{Output, shell_word};
use crate::passphrase::PassphraseArg;

#[derive(Args)]
pub(crate) struct Command {
    /// The proposal. The approval is added to it
    file: PathBuf,
    #[command(flatten)]
    home: HomeArg,
    /// Leave FILE as it is, and write the approved copy to this new file
    #[arg(long, value_name = "COPY")]
    out: Option<PathBuf>,
    /// Sign without asking. Only a terminal is ever asked
    #[arg(long)]
    yes: bool,
    /// Show the change and its approvals, and sign nothing
    #[arg(long, conflicts_with_all = ["out", "yes"])]
    dry_run: bool,
    #[command(flatten)]
    passphrase: PassphraseArg,
}

impl Command {
    pub(super) fn run(self, out: &Output) -> anyhow::Result<()> {
        let home = self.home.existing()?;
        let (genesis, proposal) = (read_genesis(&home)?, Proposal::read(&self.file)?);
        let refuse = |error| exit::refuse(&self.file, error);
        let current = proposal.current(&genesis).map_err(refuse)?;
        let summary = Summary::new(&current, &proposal.next()).map_err(|it| refuse(it.into()))?;
        let mut tally = Approvals::new(&current);
        tally.add(&proposal).map_err(refuse)?;

        let asks =
            !self.yes && !self.dry_run && io::stdin().is_terminal() && io::stderr().is_terminal();
        let mut text = if asks { String::new() } else { format!("{}\n", summary.text) };
        let (path, mut signed_as) = (self.out.as_ref().unwrap_or(&self.file), None);
        if !self.dry_run {
            let (index, signer) = seat(&current, self.passphrase.keys(&home)?.signers()?)?;
            let name = &current.validator(index)?.name;
            if asks {
                confirm(&format!("{}\nSign this as {name}? [y/N]", summary.text), out)?;
            }
            let Approval { signature, .. } =
                Approval::sign(&current, &proposal.next(), index, &*signer);
            tally.add(&self.save(proposal, Signed { validator: name.clone(), signature })?)?;
            text += &format!("Signed as {name}, in {}.\n", path.display());
            signed_as = Some(name);
        }
        text += &format!("The {tally}.\n");
        if tally.has_quorum() {
            text += &format!(
                "Anyone can now run:\n  fhs validators submit {} --rpc URL",
                shell_word(path)
            );
        }
        let mut value = json!(summary);
        value["signed_as"] = json!(signed_as);
        value["approved"] = json!(tally.names(true));
        value["missing"] = json!(tally.names(false));
        value["has_quorum"] = json!(tally.has_quorum());
        out.print(&value, text)
    }

    /// Adds `approval` to the file as it is now, since others may have approved it meanwhile.
    fn save(&self, shown: Proposal, approval: Signed) -> anyhow::Result<Proposal> {
        let _lock = lock_directory_of(&self.file);
        let mut proposal = Proposal::read(&self.file)?;
        ensure!(proposal.is_same_change(&shown), "{} has changed meanwhile", self.file.display());
        proposal.approvals.retain(|other| other.validator != approval.validator);
        proposal.approvals.push(approval);
        match &self.out {
            Some(copy) => text::create(copy, &proposal.to_text()?)?,
            None => text::replace(&self.file, &proposal.to_text()?)?,
        }
        Ok(proposal)
    }
}

/// The file itself is replaced, so cannot carry the lock. Not every file system has locks.
pub(crate) fn lock_directory_of(file: &Path) -> Option<File> {
    let directory = File::open(path::absolute(file).ok()?.parent()?).ok()?;
    directory.lock().ok().map(|()| directory)
}

/// Which of a home's keys `current` names, and where.
fn seat(
    current: &Epoch,
    signers: Vec<SharedSigner>,
) -> anyhow::Result<(ValidatorIndex, SharedSigner)> {
    let seat = (0..).zip(current.validators()).find_map(|(index, member)| {
        let signer = signers.iter().find(|signer| signer.proposal_key() == member.proposal_key)?;
        Some((index, signer.clone()))
    });
    seat.ok_or_else(|| {
        let names: Vec<_> = current.validators().iter().map(|member| &member.name[..]).collect();
        let (epoch, names) = (current.number(), names.join(", "));
        Exit::Refused.error(format_args!(
            "this home holds no key of a validator of epoch {epoch}; only these can approve: {names}. \
             A validator with a signer approves in the signer's home"
        ))
    })
}

pub(crate) fn confirm(question: &str, out: &Output) -> anyhow::Result<()> {
    out.note(question);
    let mut answer = String::new();
    io::stdin().read_line(&mut answer).context("cannot read the answer")?;
    ensure!(["y", "yes"].contains(&&*answer.trim().to_lowercase()), "nothing was signed");
    Ok(())
}
