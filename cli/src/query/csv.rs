//! An account's history as a file that a spreadsheet opens safely.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use anyhow::Context;
use fhs_genesis::Address;
use fhs_rpc::Client;
use serde_json::{Value, json};

use crate::answers::pruning_note;
use crate::exit::Exit;
use crate::input::STDIN;
use crate::output::Output;

const COLUMNS: [&str; 13] = [
    "time",
    "height",
    "position",
    "hash",
    "status",
    "kind",
    "sender",
    "recipient",
    "amount",
    "fee",
    "nonce",
    "summary",
    "reason",
];

/// A spreadsheet rounds a number that has more.
const EXACT_DIGITS: usize = 15;

pub(super) async fn save_history(
    address: Address,
    path: &Path,
    client: &Client,
    out: &Output,
) -> anyhow::Result<()> {
    let (rows, oldest_height) = if path == STDIN {
        if out.is_json() {
            return Err(Exit::Usage.error("give either --csv - or --json"));
        }
        write_history(address, client, |bytes| out.write(bytes)).await?
    } else {
        let failed = || format!("cannot write {}", path.display());
        let mut file = File::create_new(path).with_context(failed)?;
        let written =
            write_history(address, client, |bytes| file.write_all(bytes).with_context(failed));
        // Part of a history must not pass for the whole.
        written.await.inspect_err(|_| drop(fs::remove_file(path)))?
    };
    if let Some(oldest) = oldest_height {
        out.note(format_args!("warning: {}", pruning_note(oldest)));
    }
    if path == STDIN {
        return Ok(());
    }
    let path = path.display();
    out.print(
        &json!({ "path": path.to_string(), "rows": rows, "oldest_height": oldest_height }),
        format_args!("Saved {rows} transactions in {path}."),
    )
}

/// Gives the number of rows, and the height at which pruning cut them, if it did.
async fn write_history(
    address: Address,
    client: &Client,
    mut write: impl FnMut(&[u8]) -> anyhow::Result<()>,
) -> anyhow::Result<(usize, Option<u64>)> {
    // Without the byte-order mark, Excel takes UTF-8 for the system's code page.
    write(format!("\u{feff}{}\r\n", COLUMNS.join(",")).as_bytes())?;
    let (mut rows, mut cursor) = (0, None);
    loop {
        let page = client.account_history(address, cursor, Some(1000)).await?;
        let mut writer =
            csv::WriterBuilder::new().terminator(csv::Terminator::CRLF).from_writer(Vec::new());
        for item in page.items.iter().map(|item| json!(item)) {
            writer.write_record(COLUMNS.map(|column| cell(&item[column])))?;
        }
        write(&writer.into_inner().map_err(io::Error::other)?)?;
        (rows, cursor) = (rows + page.items.len(), page.next);
        if cursor.is_none() {
            return Ok((rows, page.oldest_height));
        }
    }
}

/// Puts an apostrophe before whatever a spreadsheet would run as a formula, or round.
fn cell(value: &Value) -> String {
    let text = match value {
        Value::Null => return String::new(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    };
    let visible =
        |c: char| if c.is_control() { c.escape_default().collect() } else { c.to_string() };
    let text: String = text.chars().map(visible).collect();
    let guard = |part: &str| {
        let start = part.trim_start_matches(|c: char| c.is_whitespace() || c == '"');
        let is_formula = start.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
        let is_long = part.len() > EXACT_DIGITS && part.bytes().all(|byte| byte.is_ascii_digit());
        if is_formula || is_long { format!("'{part}") } else { part.to_owned() }
    };
    // Where the list separator is a semicolon, a spreadsheet starts a new cell after each.
    text.split(';').map(guard).collect::<Vec<_>>().join(";")
}
