//! The files that operators write.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::Result;
use fhs_genesis::{
    AccountKey, Address, Allocation, GENESIS_VERSION, Genesis, ValidatorSecret, text, validator,
};
use fhs_node::Config;
use serde_json::json;
use tempfile::{NamedTempFile, TempDir};

use super::require;
use crate::chain::Chain;
use crate::engine::{Target, Verdict};
use crate::mutate::Sample;

/// A target whose input is put in a file, as its readers expect.
fn from_file<'a>(texts: &[String], read: impl Fn(&Path) -> Verdict + 'a) -> Result<Target<'a>> {
    let file = NamedTempFile::with_prefix("fhs-fuzz-")?;
    Ok(Target::new(texts.iter().map(|text| Sample::text(text)).collect(), move |input| {
        let written = file.as_file().write_all_at(input, 0);
        written
            .and_then(|()| file.as_file().set_len(input.len() as u64))
            .map_err(|e| e.to_string())?;
        read(file.path())
    }))
}

/// Whether `outcome` is a success. A refusal must not carry a file's control codes to the terminal.
fn judge<T>(outcome: &Result<T, fhs_genesis::Error>) -> Verdict {
    let message = outcome.as_ref().err().map(ToString::to_string).unwrap_or_default();
    require(!message.contains('\u{1b}'), "an error message holds an escape code")?;
    Ok(outcome.is_ok())
}

pub(super) fn genesis(chain: &Chain) -> Result<Target<'_>> {
    // Each validator costs a pairing, so there are few.
    let mut small = chain.genesis.clone();
    small.validators.truncate(1);
    let mut rich = chain.genesis.clone();
    rich.validators.truncate(2);
    rich.settings = json!({"limit": 7, "names": ["a", null, true], "inner": {"sign": -1}});
    rich.accounts.push(Allocation { address: Address([3; 32]), balance: 0 });
    let texts = [serde_json::to_string_pretty(&small)?, serde_json::to_string(&rich)?];
    from_file(&texts, |path| {
        let read = Genesis::read(path);
        if let Ok(genesis) = &read {
            let saved = serde_json::to_string(genesis).map_err(|error| error.to_string())?;
            let again = text::parse_json::<Genesis>(path, &saved, GENESIS_VERSION);
            require(again.is_ok_and(|again| again.hash() == genesis.hash()), "saving changes it")?;
        }
        judge(&read)
    })
}

pub(super) fn csv(_: &Chain) -> Result<Target<'_>> {
    let (a, b) = (Address([1; 32]), Address([2; 32]));
    let texts = [
        format!("Balances\n\nname;Address;amount\nfirst;{a};100\n\n\"x;y\"; \"{b}\" ;0\n"),
        format!("{a},1\n{b},2\n"),
    ];
    from_file(&texts, |path| judge(&fhs_genesis::read_accounts_csv(path)))
}

/// Key files and `validator.json`.
pub(super) fn keys(chain: &Chain) -> Result<Target<'_>> {
    let texts = [
        written(|path| validator::write(path, &chain.genesis.validators[0]))?,
        written(|path| AccountKey::from_seed(&[1; 32]).write(path, None))?,
        written(|path| ValidatorSecret::from_seed(&[2; 32]).write(path, None))?,
    ];
    from_file(&texts, |path| {
        Ok(judge(&validator::read(path))?
            | judge(&AccountKey::read(path, None))?
            | judge(&ValidatorSecret::read(path, None))?)
    })
}

pub(super) fn config(chain: &Chain) -> Result<Target<'_>> {
    let key = chain.genesis.validators[0].network_key;
    let by_hand = format!(
        "[network]\nlisten = \"[::1]:7600\"\nopen = false\npeers = [\"{key}@a.example:1\"]\n\
         addresses = {{ node1 = \"127.0.0.1:9\" }}\n[storage]\nkeep_blocks = 100000\n"
    );
    // The file that `fhs init` writes is mostly comments, so a bare one is a sample too.
    let texts = [
        written(|path| Config::default().write(path))?,
        toml::to_string(&Config::default())?,
        by_hand,
    ];
    from_file(&texts, |path| judge(&Config::read(path)))
}

fn written(write: impl Fn(&Path) -> Result<(), fhs_genesis::Error>) -> Result<String> {
    let directory = TempDir::with_prefix("fhs-fuzz-")?;
    let path = directory.path().join("sample");
    write(&path)?;
    Ok(fs::read_to_string(path)?)
}
