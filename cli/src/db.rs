//! `fhs db`: checks, copies and mends a node's database.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, bail};
use clap::Subcommand;
use fhs_consensus::Height;
use fhs_genesis::{Genesis, Home};
use fhs_ledger::store::{Options, Progress};
use fhs_ledger::{Application, Executor, Store, StoreError};
use indicatif::{HumanBytes, ProgressBar};
use serde_json::json;

use crate::applications::Applications;
use crate::args::HomeArg;
use crate::output::{Output, fields};
use crate::settings;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Check every block's hashes and certificates, and the state root; the node may be running
    Verify {
        #[command(flatten)]
        home: HomeArg,
    },
    /// Copy the database, without keys; the node may be running
    Backup {
        #[command(flatten)]
        home: HomeArg,
        /// A new or empty directory for the copy
        #[arg(long, value_name = "DIR")]
        out: PathBuf,
    },
    /// Verify a backup and put it in place of the database, keeping the newer safety record
    Restore {
        /// The directory that `fhs db backup` wrote
        #[arg(value_name = "BACKUP")]
        backup: PathBuf,
        #[command(flatten)]
        home: HomeArg,
        /// Replace a database even if it is ahead of the backup, or cannot be read
        #[arg(long)]
        force: bool,
    },
    /// Write blocks to a file; the node may be running
    Export {
        #[command(flatten)]
        home: HomeArg,
        /// The file to make
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
        /// The first block [default: the oldest kept]
        #[arg(long, value_name = "HEIGHT")]
        from: Option<u64>,
        /// The last block [default: the latest]
        #[arg(long, value_name = "HEIGHT")]
        to: Option<u64>,
    },
    /// Verify and execute the blocks in a file
    Import {
        /// The file that `fhs db export` wrote
        file: PathBuf,
        #[command(flatten)]
        home: HomeArg,
    },
    /// Compute the state, receipts and indexes again from the node's own blocks
    Rebuild {
        #[command(flatten)]
        home: HomeArg,
    },
}

impl Command {
    pub(crate) fn run(self, apps: &Applications, out: &Output) -> anyhow::Result<()> {
        let outcome = match self {
            Self::Verify { home } => Job::new(&home, out)?.verify(),
            Self::Backup { home, out: to } => Job::new(&home, out)?.backup(&to),
            Self::Restore { backup, home, force } => Job::new(&home, out)?.restore(&backup, force),
            Self::Export { home, out: to, from, to: last } => {
                Job::new(&home, out)?.export(&to, from.map(Height), last.map(Height))
            }
            Self::Import { file, home } => Job::new(&home, out)?.import(&file, apps),
            Self::Rebuild { home } => Job::new(&home, out)?.rebuild(apps),
        };
        outcome.map_err(|error| match error.downcast_ref() {
            Some(StoreError::Locked { .. }) => anyhow::anyhow!("{error}; stop it first"),
            // Here the likely fault is a path that the user typed, not the disk.
            Some(StoreError::Io { cause }) => anyhow::anyhow!("{cause}"),
            _ => error,
        })
    }
}

/// Opens the database of a node that must not be running.
pub(crate) fn open_stopped(
    home: &Home,
    genesis: &Genesis,
    application: &dyn Application,
) -> anyhow::Result<Arc<Store>> {
    match Store::open(&home.data_dir(), genesis, application, Options::default()) {
        Err(error @ StoreError::Locked { .. }) => bail!("{error}; stop the node first"),
        opened => Ok(opened?),
    }
}

/// One command's work on one home.
struct Job<'a> {
    home: Home,
    genesis: Genesis,
    out: &'a Output,
}

impl<'a> Job<'a> {
    fn new(home: &HomeArg, out: &'a Output) -> anyhow::Result<Self> {
        let home = home.existing()?;
        Ok(Self { genesis: home.read_genesis()?, home, out })
    }

    /// Shows a bar for each stage in turn, until it is dropped.
    fn bars(&self) -> impl FnMut(Progress) {
        let mut shown: Option<(&str, ProgressBar)> = None;
        move |Progress { stage, done, total, .. }| {
            shown.take_if(|(old, _)| *old != stage);
            let (_, bar) = shown.get_or_insert_with(|| (stage, self.out.progress(stage, total)));
            bar.set_position(done);
        }
    }

    fn verify(&self) -> anyhow::Result<()> {
        let inspection = Store::inspect(&self.home.data_dir(), &self.genesis)?;
        let store = inspection.store();
        let verified = store.verify(&mut self.bars())?;
        let value = json!({
            "ok": true,
            "height": verified.height,
            "oldest": store.oldest(),
            "block": verified.block,
            "state_root": verified.state_root,
            "blocks": verified.blocks,
            "transactions": verified.transactions,
            "keys": verified.keys,
        });
        let text = fields(&[
            ("height", &verified.height),
            ("oldest kept", &store.oldest()),
            ("block", &verified.block),
            ("state root", &verified.state_root),
            ("blocks", &verified.blocks),
            ("transactions", &verified.transactions),
            ("state keys", &verified.keys),
        ]);
        self.out.print(&value, format_args!("The database is whole.\n{text}"))
    }

    fn backup(&self, destination: &Path) -> anyhow::Result<()> {
        let inspection = Store::inspect(&self.home.data_dir(), &self.genesis)?;
        let bytes = inspection.store().backup(destination, &mut self.bars())?;
        let (height, path) = (inspection.store().height(), destination.display());
        self.out.print(
            &json!({ "height": height, "bytes": bytes, "path": path.to_string() }),
            format_args!("Backed up height {height} to {path} ({}).", HumanBytes(bytes)),
        )
    }

    fn restore(&self, backup: &Path, force: bool) -> anyhow::Result<()> {
        let data = self.home.data_dir();
        let marks = settings::mark_places(&self.home)?;
        let restored = Store::restore(&data, backup, &self.genesis, force, &mut self.bars())?;
        let (height, kept) = (restored.height, restored.kept_safety_record);
        let has_keys = self.home.validator_key_files().is_ok_and(|files| !files.is_empty());
        if has_keys && !kept && marks.read(self.genesis.hash()) == Ok(None) {
            self.out.note(format_args!(
                "warning: {} is missing, so nothing shows whether this home's validator key has \
                 signed since the backup. If it has, copy that file from where it ran, or rotate \
                 the key, before you start the node.",
                marks.written().display()
            ));
        }
        let record = if kept { " The node keeps its own safety record." } else { "" };
        self.out.print(
            &json!({ "height": height, "kept_safety_record": kept }),
            format_args!("Restored height {height}.{record}"),
        )
    }

    fn export(&self, file: &Path, from: Option<Height>, to: Option<Height>) -> anyhow::Result<()> {
        let inspection = Store::inspect(&self.home.data_dir(), &self.genesis)?;
        let store = inspection.store();
        // Genesis has no block to write.
        let from = from.unwrap_or(store.oldest()).max(Height(1));
        let to = to.unwrap_or(store.height());
        let bytes = store.export(file, from..=to, &mut self.bars())?;
        let path = file.display();
        self.out.print(
            &json!({ "from": from, "to": to, "bytes": bytes, "path": path.to_string() }),
            format_args!("Exported blocks {from} to {to} to {path} ({}).", HumanBytes(bytes)),
        )
    }

    fn import(&self, file: &Path, apps: &Applications) -> anyhow::Result<()> {
        let application = apps.of(&self.genesis)?;
        let data = self.home.data_dir();
        let store = Store::open(&data, &self.genesis, &*application, Options::default())?;
        let blocks = Executor::new(store.clone(), application).import(file, &mut self.bars());
        let height = store.height();
        let blocks = blocks.with_context(|| format!("the import stopped at height {height}"))?;
        if !store.lacking_certified()?.is_empty() {
            self.out.note(
                "note: the file lacks the certified block after its last, which the node will fetch \
                 from a peer. If no peer has it either, the chain goes on only after `fhs recover`.",
            );
        }
        self.out.print(
            &json!({ "imported": blocks, "height": height }),
            format_args!("Imported {blocks} blocks; the height is {height}."),
        )
    }

    fn rebuild(&self, apps: &Applications) -> anyhow::Result<()> {
        let (data, application) = (self.home.data_dir(), apps.of(&self.genesis)?);
        let result = Store::rebuild(&data, &self.genesis, application, &mut self.bars())?;
        let (height, state_root) = (result.height, result.state_root);
        self.out.print(
            &json!({ "height": height, "state_root": state_root }),
            format_args!("Rebuilt the state up to height {height}; its root is {state_root}."),
        )
    }
}
