//! Where the passphrase of encrypted keys comes from: a file, the environment, or the terminal.

use std::env;
use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use clap::Args;
use fhs_genesis::{AccountKey, Home, KeyFile, Keys, Passphrase, text};

const VARIABLE: &str = "FHS_PASSPHRASE";

#[derive(Args, Clone, Default)]
pub(crate) struct PassphraseArg {
    /// Read the keys' passphrase from a file [default: FHS_PASSPHRASE, or ask]
    #[arg(long, value_name = "FILE", env = "FHS_PASSPHRASE_FILE")]
    passphrase_file: Option<PathBuf>,
}

impl PassphraseArg {
    /// Reads an account's key, and asks for a passphrase only if it needs one.
    pub(crate) fn account_key(&self, path: &Path) -> anyhow::Result<AccountKey> {
        let file = KeyFile::read(path)?;
        let passphrase = file.is_encrypted().then(|| self.existing(path)).transpose()?;
        Ok(AccountKey::open(&file, passphrase.as_ref())?)
    }

    /// Opens a home's keys, and asks for a passphrase only if they need one.
    pub(crate) fn keys(&self, home: &Home) -> anyhow::Result<Keys> {
        Ok(home.keys(self.of_home(home)?)?)
    }

    /// The passphrase of a home's keys, if they are encrypted. It is not checked.
    pub(crate) fn of_home(&self, home: &Home) -> anyhow::Result<Option<Passphrase>> {
        home.is_encrypted()?.then(|| self.existing(&home.keys_dir())).transpose()
    }

    /// As if `--passphrase-file` named `path`.
    pub(crate) fn from_file(path: &Path) -> Self {
        Self { passphrase_file: Some(path.to_owned()) }
    }

    /// The passphrase of one key file, if it is encrypted: `known`, if there is one.
    pub(crate) fn of_file(
        &self,
        file: &KeyFile,
        known: Option<&Passphrase>,
    ) -> anyhow::Result<Option<Passphrase>> {
        let find = || known.cloned().map_or_else(|| self.existing(file.path()), Ok);
        file.is_encrypted().then(find).transpose()
    }

    /// The passphrase for new keys. Naming a passphrase file asks for encryption too.
    pub(crate) fn for_new_keys(&self, encrypt: bool) -> anyhow::Result<Option<Passphrase>> {
        if !encrypt && self.passphrase_file.is_none() {
            return Ok(None);
        }
        let passphrase = match self.given()? {
            Some(given) => given,
            None => {
                let first = ask("New passphrase: ").context("--encrypt needs a passphrase")?;
                ensure!(first == ask("The same again: ")?, "the two passphrases differ");
                first
            }
        };
        ensure!(!passphrase.trim().is_empty(), "the passphrase is empty");
        Ok(Some(passphrase.into()))
    }

    /// Whether a passphrase is to be had without asking.
    pub(crate) fn is_given(&self) -> bool {
        self.passphrase_file.is_some() || env::var_os(VARIABLE).is_some()
    }

    fn existing(&self, path: &Path) -> anyhow::Result<Passphrase> {
        let path = path.display();
        let passphrase = self.given()?.map_or_else(
            || ask(&format!("Passphrase for {path}: ")).context(format!("{path} is encrypted")),
            Ok,
        );
        passphrase.map(Passphrase::from)
    }

    fn given(&self) -> anyhow::Result<Option<String>> {
        match &self.passphrase_file {
            Some(path) => {
                let text = text::read(path, text::SMALL_FILE_BYTES)?;
                ensure!(
                    text.contains(|c| c != '\n'),
                    "the passphrase is empty in {}",
                    path.display()
                );
                Ok(Some(text.trim_end_matches('\n').to_owned()))
            }
            None => Ok(env::var(VARIABLE).ok()),
        }
    }
}

fn ask(prompt: &str) -> anyhow::Result<String> {
    let advice = || format!("give --passphrase-file or set {VARIABLE}");
    ensure!(io::stdin().is_terminal() || io::stderr().is_terminal(), advice());
    rpassword::prompt_password(prompt).with_context(advice)
}
