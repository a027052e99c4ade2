//! The files and arguments that people write.

use std::fmt::Display;
use std::fs;
use std::path::Path;
use std::str::FromStr;

use anyhow::Result;
use fhs_consensus::Hash;
use fhs_genesis::{
    AccountKey, Address, Allocation, GENESIS_VERSION, Genesis, KeyFile, NetworkSecret,
    ValidatorSecret, amount, text, validator,
};
use fhs_ledger::MarkFile;
use fhs_node::{Config, PeerEntry};
use fhs_rpc::types::BlockId;
use serde_json::json;
use tempfile::TempDir;

use crate::chain::Chain;
use crate::reading::{in_file, judge};
use crate::target::{self, Target, Verdict, require};

pub(crate) fn target(chain: &Chain) -> Result<Target<'_>> {
    let (entry, hash) = (&chain.genesis.validators[0], chain.genesis.hash());
    let (a, b, peer) = (Address([1; 32]), Address([2; 32]), entry.network_key);
    let table = format!("Balances\n\nname;Address;amount\nfirst;{a};100\n\n\"x;y\"; \"{b}\" ;0\n");
    let lists = [table.into_bytes(), utf_16(&format!("{a},1\r\n{b},2\r\n"))];
    let keys = [
        written(|path| AccountKey::from_seed(&[1; 32]).write(path, None))?,
        written(|path| NetworkSecret::from_seed(&[1; 32]).write(path, None))?,
        written(|path| ValidatorSecret::from_seed(&[1; 32]).write(path, None))?,
        written(|path| AccountKey::from_seed(&[1; 32]).write(path, Some(&"a".to_owned().into())))?,
    ];
    let by_hand = format!(
        "[network]\nlisten = \"[::1]:7600\"\nopen = false\npeers = [\"{peer}@a.example:1\"]\n\
         addresses = {{ node1 = \"127.0.0.1:9\" }}\n[storage]\nkeep_blocks = 100000\n"
    );
    let configs = [toml::to_string(&Config::default())?, by_hand];
    let settings = ["storage.keep_blocks=100000".into(), format!("network.peers={peer}@[::1]:1")];
    let words =
        [a.to_string(), hash.to_string(), format!("{peer}@a.example:1"), "1,000,000.00".into()];
    let entries = [written(|path| validator::write(path, entry))?];
    let marks = [written(|path| MarkFile::open(path, hash).map(drop))?];

    Ok(crate::commands::with_files(Target::default(), chain)?
        .with(b'g', geneses(chain)?, in_file(genesis)?)
        .with(b'a', lists, in_file(|path| judge(&fhs_genesis::read_accounts_csv(path)))?)
        .with(b'v', entries, in_file(|path| judge(&validator::read(path)))?)
        .with(b'k', keys, in_file(key)?)
        .with(b'c', configs, in_file(|path| judge(&Config::read(path)))?)
        .with(b'm', marks, in_file(move |path| judge(&MarkFile::open(path, hash)))?)
        .with(b's', settings, as_text(setting))
        .with(
            b'j',
            [r#"{"limit": [7, "a"]}"#],
            as_text(|it| judge(&fhs_genesis::parse_settings(it))),
        )
        .with(b'w', words, as_text(word)))
}

fn as_text(parse: impl Fn(&str) -> Verdict) -> impl Fn(&[u8]) -> Verdict {
    move |input| str::from_utf8(input).map_or(Ok(false), &parse)
}

fn geneses(chain: &Chain) -> Result<[String; 2]> {
    // Each validator costs a pairing, so there are few.
    let mut small = chain.genesis.clone();
    small.validators.truncate(1);
    let mut rich = chain.genesis.clone();
    rich.validators.truncate(2);
    rich.settings = json!({"limit": 7, "names": ["a", null, true], "inner": {"sign": -1}});
    rich.accounts.push(Allocation { address: Address([3; 32]), balance: 0 });
    Ok([serde_json::to_string_pretty(&small)?, serde_json::to_string(&rich)?])
}

fn genesis(path: &Path) -> Verdict {
    let read = Genesis::read(path);
    if let Ok(genesis) = &read {
        let saved = serde_json::to_string(genesis).map_err(target::text)?;
        let again = text::parse_json::<Genesis>(path, &saved, GENESIS_VERSION);
        require(again.is_ok_and(|again| again.hash() == genesis.hash()), "saving changes it")?;
    }
    judge(&read)
}

/// Nothing is decrypted, since a file may ask for a gigabyte to derive its key in.
fn key(path: &Path) -> Verdict {
    let read = KeyFile::read(path);
    if let Ok(file) = &read {
        judge(&AccountKey::open(file, None))?;
        judge(&NetworkSecret::open(file, None))?;
        judge(&ValidatorSecret::open(file, None))?;
    }
    judge(&read)
}

/// What `--set` and the environment give.
fn setting(text: &str) -> Verdict {
    let ((name, value), mut config) =
        (text.split_once('=').unwrap_or((text, "")), Config::default());
    judge(&config.set_from_environment([(name.to_owned(), value.to_owned())]))?;
    Ok(judge(&config.set(name, value))? && judge(&config.check())?)
}

fn word(text: &str) -> Verdict {
    Ok(reads_back::<Address>(text)?
        | reads_back::<Hash>(text)?
        | reads_back::<PeerEntry>(text)?
        | judge(&text.parse::<BlockId>())?
        | judge(&amount::parse(text))?)
}

/// A value must print as something that reads as the same value.
fn reads_back<T: FromStr<Err: Display> + Display + PartialEq>(text: &str) -> Verdict {
    let read = text.parse::<T>();
    if let Ok(value) = &read {
        let again = value.to_string().parse::<T>();
        require(again.is_ok_and(|again| again == *value), "printing changes it")?;
    }
    judge(&read)
}

fn utf_16(text: &str) -> Vec<u8> {
    [0xfeff].into_iter().chain(text.encode_utf16()).flat_map(u16::to_le_bytes).collect()
}

fn written<E>(write: impl Fn(&Path) -> Result<(), E>) -> Result<Vec<u8>>
where
    anyhow::Error: From<E>,
{
    let directory = TempDir::with_prefix("fhs-fuzz-")?;
    let path = directory.path().join("sample");
    write(&path)?;
    Ok(fs::read(path)?)
}
