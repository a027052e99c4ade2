//! `fhs signer export` and `import`: validator keys move only together with their record.
//!
//! Each writes the new place whole before it clears the old, and the record before the keys. So a
//! crash loses nothing, and leaves no key beside an older record.

use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use clap::Args;
use fhs_consensus::{DeskRecord, SafetyRecord};
use fhs_genesis::{Genesis, Home, KeyFile, ValidatorSecret, text, validator};
use fhs_ledger::Store;
use fhs_ledger::store::Save;
use fhs_node::RoleFile;
use fhs_signer::{RecordFile, SignerHome};
use serde_json::json;

use super::attach::{replace_config, with_remote};
use crate::applications::Applications;
use crate::args::{HomeArg, read_genesis};
use crate::exit::Exit;
use crate::key::public_key;
use crate::output::{Output, program_name};
use crate::passphrase::PassphraseArg;
use crate::{db, settings};

const RECORD: &str = "signer.record";

/// A stopped home's safety record. Holding it keeps the home from starting.
enum Keeper {
    Node(Arc<Store>),
    Signer(RecordFile),
}

impl Keeper {
    fn open(
        home: &Home,
        genesis: &Genesis,
        apps: &Applications,
    ) -> anyhow::Result<(Self, Option<DeskRecord>)> {
        if let Some(signer) = SignerHome::of(home) {
            fs::create_dir_all(home.data_dir())?;
            let (file, record) = RecordFile::open(&signer.record_file(), genesis.hash())?;
            return Ok((Self::Signer(file), record));
        }
        let store = db::open_stopped(home, genesis, &*apps.of(genesis)?)?;
        store.claim(public_key(&home.network_key_file())?)?;
        let mark = settings::mark_places(home)?.read(genesis.hash())?.unwrap_or_default();
        let safety = store.recover()?.safety.reconciled(mark);
        Ok((Self::Node(store), Some(DeskRecord { safety, ..DeskRecord::default() })))
    }

    fn write(&mut self, record: &DeskRecord) -> anyhow::Result<()> {
        match self {
            Self::Node(store) => {
                store.save(Save { safety: Some(&record.safety), ..Save::default() })?
            }
            Self::Signer(file) => file.write(record)?,
        }
        Ok(())
    }
}

fn remove(files: &[PathBuf], folder: &Path) -> anyhow::Result<()> {
    for path in files {
        fs::remove_file(path).with_context(|| format!("cannot remove {}", path.display()))?;
    }
    Ok(File::open(folder)?.sync_all()?)
}

#[derive(Args)]
pub(crate) struct Export {
    #[command(flatten)]
    home: HomeArg,
    /// The new folder that takes them. Encrypted keys stay encrypted
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
}

impl Export {
    pub(super) fn run(self, apps: &Applications, out: &Output) -> anyhow::Result<()> {
        let (home, parcel) = (self.home.existing()?, Home::new(&self.out));
        let (genesis, keys) = (read_genesis(&home)?, home.validator_key_files()?);
        ensure!(!keys.is_empty(), Exit::Refused.error("this home holds no validator key"));
        ensure!(!self.out.exists(), fhs_genesis::Error::Exists { path: self.out });
        let (_stopped, record) = Keeper::open(&home, &genesis, apps)?;
        let record = record.filter(|record| !record.is_doubted).ok_or_else(|| {
            Exit::Refused.error(
                "the signer's record is missing or old; run it until every node has shown its mark",
            )
        })?;

        let made = DirBuilder::new().recursive(true).mode(0o700).create(parcel.keys_dir());
        made.with_context(|| format!("cannot make {}", self.out.display()))?;
        let (mut file, _) = RecordFile::open(&self.out.join(RECORD), genesis.hash())?;
        file.write(&DeskRecord { promoted: None, ..record })?;
        if home.validator_file().exists() {
            validator::write(&parcel.validator_file(), &validator::read(&home.validator_file())?)?;
        }
        for path in &keys {
            let copy = parcel.keys_dir().join(path.file_name().unwrap_or_default());
            text::create_secret(&copy, &text::read(path, text::SMALL_FILE_BYTES)?)?;
        }
        File::open(self.out.join(".."))?.sync_all()?;
        remove(&keys, &home.keys_dir())?;

        let (folder, program) = (self.out.display(), program_name());
        let text = format!(
            "The validator's keys have left this home, and are in {folder} alone. Move that folder \
             to their new machine, and there:\n  {program} signer import FOLDER --home DIR"
        );
        out.print(&json!({ "out": self.out.to_string_lossy(), "keys": keys.len() }), text)
    }
}

#[derive(Args)]
pub(crate) struct Import {
    /// The folder that fhs signer export wrote. Its keys are removed once they are in the home
    folder: PathBuf,
    #[command(flatten)]
    home: HomeArg,
    /// The passphrase of the exported keys, if it is not the home's
    #[arg(long, value_name = "FILE")]
    exported_passphrase_file: Option<PathBuf>,
    #[command(flatten)]
    passphrase: PassphraseArg,
}

impl Import {
    pub(super) fn run(self, apps: &Applications, out: &Output) -> anyhow::Result<()> {
        let (home, parcel) = (self.home.existing()?, Home::new(&self.folder));
        let (genesis, folder) = (read_genesis(&home)?, self.folder.display());
        let (paths, record) =
            (parcel.validator_key_files().unwrap_or_default(), self.folder.join(RECORD));
        let not_one = || format!("{folder} is not a whole export, or has been imported already");
        ensure!(!paths.is_empty() && record.exists(), not_one());
        let (_only_import, theirs) = RecordFile::open(&record, genesis.hash())?;
        let theirs = theirs.with_context(not_one)?.safety;
        let (mut keeper, ours) = Keeper::open(&home, &genesis, apps)?;
        let ours = ours.unwrap_or_default();

        let entry = parcel.validator_file();
        let entry = entry.exists().then(|| validator::read(&entry)).transpose()?;
        let is_node = matches!(keeper, Keeper::Node(_));
        if let Some(entry) = entry.as_ref().filter(|_| is_node) {
            ensure!(
                entry.network_key == public_key(&home.network_key_file())?,
                Exit::Refused
                    .error(format_args!("this node lacks the network key of {}", entry.name))
            );
        }
        let config = is_node.then(|| with_remote(&home, None)).transpose()?;
        let files = paths.iter().map(KeyFile::read).collect::<Result<Vec<_>, _>>()?;
        let held =
            home.validator_key_files()?.into_iter().map(|it| Ok(KeyFile::read(it)?.public()));
        let held = held.collect::<anyhow::Result<Vec<_>>>()?;
        ensure!(
            held.iter().all(|key| files.iter().any(|file| file.public() == *key)),
            Exit::Refused.error("this home holds another validator key, and has one record only")
        );
        let mut passphrase = self.passphrase.of_home(&home)?;
        home.keys(passphrase.clone())?;
        let mut secrets = Vec::new();
        for file in files.iter().filter(|file| !held.contains(&file.public())) {
            let exported = match &self.exported_passphrase_file {
                Some(path) => PassphraseArg::from_file(path).of_file(file, None)?,
                None => self.passphrase.of_file(file, passphrase.as_ref())?,
            };
            secrets.push(ValidatorSecret::open(file, exported.as_ref())?);
            // A key that was encrypted is never written in the clear.
            passphrase = passphrase.or(exported);
        }

        keeper.write(&DeskRecord { safety: later(theirs, ours.safety), ..ours })?;
        for secret in &secrets {
            home.add_validator_key(secret, passphrase.as_ref())?;
        }
        entry.map(|entry| validator::write(&home.validator_file(), &entry)).transpose()?;
        if let Some(config) = &config {
            replace_config(&home.config_file(), config)?;
            RoleFile::beside(settings::mark_places(&home)?.written()).write(None)?;
        }
        remove(&paths, &parcel.keys_dir())?;

        let text = format!(
            "This {} now holds the validator's keys and their record. They are gone from {folder}; \
             destroy any copy of it.",
            if is_node { "node has no signer any more, and" } else { "signer" }
        );
        out.print(&json!({ "keys": paths.len() }), text)
    }
}

/// The later of two records of one validator. If neither covers the other, it is silent for a while.
fn later(exported: SafetyRecord, held: SafetyRecord) -> SafetyRecord {
    match exported.sequence >= held.sequence {
        true => exported.reconciled(held.mark()),
        false => held.reconciled(exported.mark()),
    }
}
