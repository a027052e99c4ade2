//! `fhs tx`: signs transactions and sends them.

mod entry;
mod fresh;
mod lines;
mod sending;
mod signing;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use clap::{ArgGroup, Args, Subcommand};
use fhs_consensus::{SystemTransaction, Transaction};
use fhs_genesis::{Address, amount};
use fhs_ledger::accounts::{Call, MAX_KEY_BYTES, Signed};
use fhs_rpc::Client;

use self::entry::log_entry;
pub(crate) use self::lines::count_lines;
use self::sending::Sending;
use self::signing::Signing;
use crate::args::Rpc;
use crate::exit::Exit;
use crate::input::{self, Encoding, MAX_VALUE_BYTES, STDIN};
use crate::output::Output;

#[derive(Args)]
pub(crate) struct Tx {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    sending: Sending,
    #[command(flatten)]
    rpc: Rpc,
}

#[derive(Subcommand)]
enum Command {
    /// Move part of the key's balance to an address
    Transfer {
        #[command(flatten)]
        signing: Signing,
        /// The recipient; its account is made if there is none
        #[arg(long, value_name = "ADDRESS")]
        to: Address,
        /// How much
        #[arg(long, value_name = "N", value_parser = amount::parse, allow_negative_numbers = true)]
        amount: u128,
    },
    /// Set one of the key's records
    #[command(allow_negative_numbers = true)]
    Put {
        #[command(flatten)]
        signing: Signing,
        #[command(flatten)]
        record: RecordKey,
        /// The record's value, or - to read it from standard input
        value: Option<OsString>,
        /// Take the value from a file, byte for byte
        #[arg(long, value_name = "FILE")]
        value_file: Option<PathBuf>,
    },
    /// Remove one of the key's records
    Delete {
        #[command(flatten)]
        signing: Signing,
        #[command(flatten)]
        record: RecordKey,
    },
    /// Send a transaction that was signed earlier
    Send {
        /// A file with what --sign-only printed, or with base64; - for standard input
        #[arg(value_name = "FILE", default_value = STDIN)]
        source: PathBuf,
        /// The file holds the transaction's bytes themselves
        #[arg(long)]
        raw: bool,
    },
    /// Append to a chain that runs the log application
    #[command(group = ArgGroup::new("entries").required(true), allow_negative_numbers = true)]
    Log {
        /// One entry, or - to read it from standard input
        #[arg(group = "entries")]
        entry: Option<OsString>,
        /// Take one entry from a file, byte for byte
        #[arg(long, value_name = "FILE", group = "entries")]
        file: Option<PathBuf>,
        /// Take an entry from each line of a text file that is not blank; - for standard input
        #[arg(long, value_name = "FILE", group = "entries")]
        lines: Option<PathBuf>,
        /// How the argument or the lines are spelled
        #[arg(long, value_enum, default_value_t, conflicts_with = "file")]
        encoding: Encoding,
    },
}

/// Names one of an account's records.
#[derive(Args)]
pub(crate) struct RecordKey {
    /// The record's key, of 1 to 255 bytes
    #[arg(value_name = "KEY", required_unless_present = "record_key_file")]
    record_key: Option<OsString>,
    /// Take the record's key from a file, byte for byte; - for standard input
    #[arg(long, value_name = "FILE")]
    record_key_file: Option<PathBuf>,
    /// How the arguments are spelled
    #[arg(long, value_enum, default_value_t)]
    encoding: Encoding,
}

impl RecordKey {
    pub(crate) fn read(&self) -> anyhow::Result<Vec<u8>> {
        let key = match (&self.record_key, &self.record_key_file) {
            (Some(key), None) => self.encoding.argument("KEY", key)?,
            (None, Some(path)) => input::read(path, MAX_VALUE_BYTES)?,
            _ => return Err(Exit::Usage.error("give either KEY or --record-key-file")),
        };
        let length = key.len();
        let fits = (1..=MAX_KEY_BYTES).contains(&length);
        ensure!(fits, "a record's key has 1 to {MAX_KEY_BYTES} bytes, and this one has {length}");
        Ok(key)
    }
}

impl Tx {
    pub(crate) async fn run(self, out: &Output) -> anyhow::Result<()> {
        let (client, sending) = (&self.rpc.client()?, &self.sending);
        match self.command {
            Command::Transfer { signing, to, amount } => {
                signing.run(Call::Transfer { to, amount }, client, sending, out).await
            }
            Command::Put { signing, mut record, mut value, value_file } => {
                // With the key in a file, the first argument is the value.
                if record.record_key_file.is_some() && value.is_none() {
                    value = record.record_key.take();
                }
                let is_stdin = |path: Option<&Path>| path.is_some_and(|path| path == STDIN);
                if is_stdin(record.record_key_file.as_deref())
                    && is_stdin(value_file.as_deref().or(value.as_ref().map(Path::new)))
                {
                    return Err(
                        Exit::Usage.error("the key and the value cannot both be on standard input")
                    );
                }
                let (key, value) =
                    (record.read()?, read_value(value, value_file, record.encoding)?);
                signing.run(Call::Put { key: &key, value: &value }, client, sending, out).await
            }
            Command::Delete { signing, record } => {
                signing.run(Call::Delete { key: &record.read()? }, client, sending, out).await
            }
            Command::Send { source, raw } => {
                sending.run(&read_signed(&source, raw)?, client, out).await
            }
            Command::Log { lines: Some(path), encoding, .. } => {
                require_log(client).await?;
                lines::run(&path, encoding, client, sending, out).await
            }
            Command::Log { entry, file, encoding, .. } => {
                let entry = log_entry(read_value(entry, file, encoding)?)?;
                require_log(client).await?;
                sending.run(&entry, client, out).await
            }
        }
    }
}

fn read_value(
    argument: Option<OsString>,
    file: Option<PathBuf>,
    encoding: Encoding,
) -> anyhow::Result<Vec<u8>> {
    match (argument, file) {
        (Some(argument), None) if argument == STDIN => {
            let spelled = input::read(STDIN.as_ref(), 2 * MAX_VALUE_BYTES)?;
            encoding.decode(&spelled).context("cannot read standard input")
        }
        (Some(argument), None) => encoding.argument("the value", &argument),
        (None, Some(path)) => input::read(&path, MAX_VALUE_BYTES),
        _ => Err(Exit::Usage.error("give either VALUE or --value-file")),
    }
}

fn read_signed(source: &Path, raw: bool) -> anyhow::Result<Transaction> {
    if raw {
        return input::read(source, MAX_VALUE_BYTES).map(Transaction::new);
    }
    // The base64 itself will do as well, but a mistyped file name must not pass for it.
    let pasted = input::unwrap_base64(source.as_os_str().as_encoded_bytes()).ok();
    let is_known =
        |bytes: &Vec<u8>| Signed::parse(bytes).is_ok() || SystemTransaction::is_system(bytes);
    if let Some(bytes) = pasted.filter(is_known) {
        return Ok(Transaction::new(bytes));
    }
    let text = input::read_text(source, 4 * MAX_VALUE_BYTES)?;
    let bytes = input::unwrap_base64(&text).with_context(|| input::name(source))?;
    Ok(Transaction::new(bytes))
}

async fn require_log(client: &Client) -> anyhow::Result<()> {
    match client.status().await?.application {
        application if application == "log" => Ok(()),
        other => Err(Exit::Refused.error(format!("this chain runs {other:?}, not \"log\""))),
    }
}
