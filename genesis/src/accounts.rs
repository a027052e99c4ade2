//! The accounts that a chain starts with, and the CSV files that list them.

use std::collections::HashMap;
use std::path::Path;

use borsh::BorshSerialize;
use csv::{ReaderBuilder, StringRecord};
use serde::{Deserialize, Serialize};

use crate::{Address, Error, Problem, amount, text};

const DELIMITERS: [u8; 4] = *b",;\t|";
const BALANCE_TITLES: [&str; 2] = ["balance", "amount"];

/// An account's balance at genesis.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, Serialize, Deserialize,
)]
#[serde(deny_unknown_fields, expecting = "an account, with an address and a balance")]
pub struct Allocation {
    /// Whose it is.
    pub address: Address,
    /// What it holds. An account with nothing can still send, if there are no fees.
    #[serde(with = "amount")]
    pub balance: u128,
}

/// Reads accounts from a CSV file, in the file's order.
///
/// The header names the columns `address` and `balance` (or `amount`); other columns, empty rows
/// and titles above the header are ignored. A file of exactly those two columns needs no header.
/// Cells may be separated by commas, semicolons, tabs or bars, and the file may be in any code page.
pub fn read_accounts_csv(path: &Path) -> Result<Vec<Allocation>, Error> {
    parse(&text::read_any_code_page(path, text::LARGE_FILE_BYTES)?)
        .map_err(|problem| problem.in_file(path))
}

/// Where in a file the accounts are.
struct Layout {
    delimiter: u8,
    lines_above: usize,
    address: usize,
    balance: usize,
    /// Cells up to the header's last title.
    width: usize,
}

fn reader(text: &str, delimiter: u8) -> csv::Reader<&[u8]> {
    let mut builder = ReaderBuilder::new();
    builder.has_headers(false).flexible(true).delimiter(delimiter).from_reader(text.as_bytes())
}

/// A cell's text. The CSV reader leaves the quotes on when a space comes before them.
fn cell(row: &StringRecord, column: usize) -> &str {
    let cell = text::trim(row.get(column).unwrap_or_default());
    cell.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).map_or(cell, text::trim)
}

/// How many cells there are, up to the last that holds anything.
fn width(row: &StringRecord) -> usize {
    (0..row.len()).rfind(|&column| !cell(row, column).is_empty()).map_or(0, |last| last + 1)
}

fn find_layout(text: &str) -> Result<Layout, Problem> {
    const NEEDED: &str = "expected a header with the columns address and balance";
    for (index, line) in text.lines().enumerate() {
        let place = || format!("line {}", index + 1);
        let mut holds_address = false;
        for delimiter in DELIMITERS {
            let Some(Ok(row)) = reader(line, delimiter).records().next() else { continue };
            let columns = |is_wanted: &dyn Fn(&str) -> bool| -> Vec<usize> {
                (0..row.len()).filter(|&c| is_wanted(&cell(&row, c).to_lowercase())).collect()
            };
            let addresses = columns(&|title| title == "address");
            let balances = columns(&|title| BALANCE_TITLES.contains(&title));
            let width = width(&row);
            match (&addresses[..], &balances[..]) {
                (&[address], &[balance]) => {
                    let lines_above = index + 1;
                    return Ok(Layout { delimiter, lines_above, address, balance, width });
                }
                ([_, ..], [_, ..]) => {
                    let cause = "the header has more than one address column or balance column";
                    return Err(Problem::at(place(), cause));
                }
                _ => {}
            }
            let found = columns(&Address::has_prefix);
            let is_bare = |column| cell(&row, column).chars().all(char::is_alphanumeric);
            if let (&[address], 2) = (&found[..], width)
                && is_bare(address)
            {
                let balance = 1 - address;
                return Ok(Layout { delimiter, lines_above: index, address, balance, width });
            }
            holds_address |= !found.is_empty();
        }
        // Skipping it as a title would silently drop an account.
        if holds_address {
            return Err(Problem::at(place(), format!("{NEEDED} above the first account")));
        }
    }
    Err(Problem::new(format!("there are no accounts; {NEEDED}")))
}

fn parse(text: &str) -> Result<Vec<Allocation>, Problem> {
    let layout = find_layout(text)?;
    let start = text.split_inclusive('\n').take(layout.lines_above).map(str::len).sum();
    let (above, rows) = text.split_at(start);
    check_titles(above)?;
    // The reader places a row at the first of any empty lines before it.
    let line_at = |offset: usize| {
        let blank = rows[offset..].len() - rows[offset..].trim_start_matches('\n').len();
        1 + text[..start + offset + blank].matches('\n').count()
    };

    let (mut reader, mut row) = (reader(rows, layout.delimiter), StringRecord::new());
    let (mut accounts, mut offsets, mut supply) = (Vec::new(), HashMap::new(), 0u128);
    while reader.read_record(&mut row).map_err(Problem::new)? {
        let offset = row.position().map_or(0, |position| position.byte() as usize);
        let problem = |cause: String| Problem::at(format!("line {}", line_at(offset)), cause);
        let spelled = rows.get(offset..reader.position().byte() as usize).unwrap_or_default();
        check_not_split(&row, spelled, &layout).map_err(problem)?;
        let Some(account) = parse_row(&row, &layout).map_err(problem)? else { continue };
        if let Some(first) = offsets.insert(account.address, offset) {
            return Err(problem(format!("{} is also on line {}", account.address, line_at(first))));
        }
        supply = supply
            .checked_add(account.balance)
            .ok_or_else(|| problem("the total supply overflows 128 bits here".into()))?;
        accounts.push(account);
    }
    if accounts.is_empty() {
        return Err(Problem::new("there are no accounts under the header"));
    }
    Ok(accounts)
}

/// With no header, an account whose address lost its start would pass for a title.
fn check_titles(above: &str) -> Result<(), Problem> {
    let is_key_like = |word: &str| word.len() >= 40;
    let suspect = |line: &str| line.split(|c: char| !c.is_ascii_alphanumeric()).any(is_key_like);
    above.lines().position(suspect).map_or(Ok(()), |index| {
        let cause = "this looks like an account, but an address starts with fhs1";
        Err(Problem::at(format!("line {}", index + 1), cause))
    })
}

/// In `250,000` the second half can pass for the next column. Quotes around either half settle it.
fn check_not_split(row: &StringRecord, spelled: &str, layout: &Layout) -> Result<(), String> {
    let (balance, next) = (cell(row, layout.balance), cell(row, layout.balance + 1));
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let group = next.split_once('.').map_or(next, |(whole, _)| whole);
    let joined = format!("{balance},{next}");
    let is_grouped = (1..=3).contains(&balance.len())
        && is_digits(balance)
        && !balance.starts_with('0')
        && group.len() == 3
        && is_digits(group);
    if layout.delimiter == b','
        && is_grouped
        && width(row) <= layout.width
        && spelled.contains(&joined)
    {
        return Err(format!(
            "{joined} could be one amount, or a balance of {balance} and the next column; write \
             the balance with digits only, and in quotes if it is {balance}"
        ));
    }
    Ok(())
}

fn parse_row(row: &StringRecord, layout: &Layout) -> Result<Option<Allocation>, String> {
    let cells = width(row);
    if cells == 0 {
        return Ok(None);
    }
    if cells > layout.width {
        let expected = layout.width;
        return Err(format!("{cells} cells, not {expected}; is there a separator in the amount?"));
    }
    // An unclosed quote swallows the rows below it, and in a column that we ignore, silently.
    if row.iter().any(|cell| cell.lines().skip(1).any(|line| line.contains("fhs1"))) {
        return Err("a quote is opened and not closed".into());
    }
    let text = cell(row, layout.address);
    if text.is_empty() {
        return Err("the address is empty".into());
    }
    let shown = || text.chars().take(70).collect::<String>();
    let address = text.parse().map_err(|cause| format!("{:?}: {cause}", shown()))?;
    let balance = amount::parse(cell(row, layout.balance));
    Ok(Some(Allocation { address, balance: balance.map_err(|cause| format!("balance {cause}"))? }))
}
