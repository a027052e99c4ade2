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
    Ok(Target::new(
        texts.iter().map(|text| Sample::text(text)).collect(),
        move |input| {
            let written = file.as_file().write_all_at(input, 0);
            written
                .and_then(|()| file.as_file().set_len(input.len() as u64))
                .map_err(|e| e.to_string())?;
            read(file.path())
        },
    ))
}

/// Whether `outcome` is a success. A refusal must not carry a file's control codes to the terminal.
fn judge<T>(outcome: &Result<T, fhs_genesis::Error>) -> Verdict {
    let message = outcome
        .as_ref()
        .err()
        .map(ToString::to_string)
        .unwrap_or_default();
    require(
        !message.contains('\u{1b}'),
        "an error message holds an escape code",
    )?;
    Ok(outcome.is_ok())
}

pub(super) fn genesis(chain: &Chain) -> Result<Target<'_>> {
    // Each validator costs a pairing, so there are few.
    let mut small = chain.genesis.clone();
    small.validators.truncate(1);
    let mut rich = chain.genesis.clone();
    rich.validators.truncate(2);
    rich.settings = json!({"limit": 7, "names": ["a", null, true], "inner": {"sign": -1}});
    rich.accounts.push(Allocation {
        address: Address([3; 32]),
        balance: 0,
    });
    let texts = [
        serde_json::to_string_pretty(&small)?,
        serde_json::to_string(&rich)?,
    ];
    from_file(&texts, |path| {
        let read = Genesis::read(path);
        if let Ok(genesis) = &read {
            let saved = serde_json::to_string(genesis).map_err(|error| error.to_string())?;
            let again = text::parse_json::<Genesis>(path, &saved, GENESIS_VERSION);
            require(
                again.is_ok_and(|again| again.hash() == genesis.hash()),
                "saving changes it",
            )?;
        }
        judge(&read)
    })
}

/// Account lists, validator entries, key files and the node's configuration.
pub(super) fn others(chain: &Chain) -> Result<Target<'_>> {
    let directory = TempDir::with_prefix("fhs-fuzz-")?;
    let paths = ["entry", "account", "validator", "config"].map(|name| directory.path().join(name));
    validator::write(&paths[0], &chain.genesis.validators[0])?;
    AccountKey::from_seed(&[1; 32]).write(&paths[1], None)?;
    ValidatorSecret::from_seed(&[2; 32]).write(&paths[2], None)?;
    Config::default().write(&paths[3])?;
    let mut texts = paths
        .iter()
        .map(fs::read_to_string)
        .collect::<Result<Vec<_>, _>>()?;
    let (a, b, key) = (
        Address([1; 32]),
        Address([2; 32]),
        chain.genesis.validators[0].network_key,
    );
    texts.extend([
        format!("Balances\n\nname;Address;amount\nfirst;{a};100\n\n\"x;y\"; \"{b}\" ;0\n"),
        format!("{a},1\n{b},2\n"),
        format!(
            "[network]\nlisten = \"[::1]:7600\"\nopen = false\npeers = [\"{key}@a.example:1\"]\n\
             addresses = {{ node1 = \"127.0.0.1:9\" }}\n[storage]\nkeep_blocks = 100000\n"
        ),
    ]);
    from_file(&texts, |path| {
        Ok(judge(&fhs_genesis::read_accounts_csv(path))?
            | judge(&validator::read(path))?
            | judge(&AccountKey::read(path, None))?
            | judge(&ValidatorSecret::read(path, None))?
            | judge(&Config::read(path))?)
    })
}
