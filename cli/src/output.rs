//! Results go to standard output, as text or as one JSON value. All else goes to standard error.

use std::fmt::Display;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Context;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

/// Where a command's result goes.
pub(crate) struct Output {
    is_json: bool,
    has_printed: AtomicBool,
}

impl Output {
    pub(crate) fn new(is_json: bool) -> Self {
        Self { is_json, has_printed: AtomicBool::new(false) }
    }

    pub(crate) fn is_json(&self) -> bool {
        self.is_json
    }

    pub(crate) fn has_printed(&self) -> bool {
        self.has_printed.load(Ordering::Relaxed)
    }

    /// Prints the command's result: `value` with `--json`, and otherwise `text`.
    pub(crate) fn print(&self, value: &impl Serialize, text: impl Display) -> anyhow::Result<()> {
        let text = if self.is_json {
            serde_json::to_string_pretty(value)?
        } else {
            printable(text.to_string().trim_end())
        };
        self.write((text + "\n").as_bytes())
    }

    /// Writes bytes as they are. A reader that has gone, such as `head`, is no error.
    pub(crate) fn write(&self, bytes: &[u8]) -> anyhow::Result<()> {
        self.has_printed.store(true, Ordering::Relaxed);
        let mut stdout = io::stdout().lock();
        match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            outcome => outcome.context("cannot write to standard output"),
        }
    }

    /// Tells the user something that is not the result.
    pub(crate) fn note(&self, text: impl Display) {
        // There is nowhere left to report that standard error is closed.
        let _ = writeln!(io::stderr(), "{}", printable(&text.to_string()));
    }

    /// A bar of `total` steps. It shows only on a terminal, and goes when it is dropped.
    pub(crate) fn progress(&self, what: &str, total: u64) -> ProgressBar {
        let template = "{prefix} {wide_bar} {human_pos}/{human_len} {eta} left {msg}";
        let style = ProgressStyle::with_template(template).expect("the template is valid");
        let bar = ProgressBar::new(total).with_style(style).with_prefix(what.to_owned());
        bar.with_finish(ProgressFinish::AndClear)
    }
}

/// Text from a chain or a file must not drive the terminal.
fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        let reorders = matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if reorders || (c.is_control() && c != '\n' && c != '\t') {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    shown
}

/// Lines of cells in aligned columns.
pub(crate) fn table<R, C>(rows: impl IntoIterator<Item = R>) -> String
where
    R: IntoIterator<Item = C>,
    C: Display,
{
    let cells = |row: R| row.into_iter().map(|cell| cell.to_string()).collect::<Vec<_>>();
    let rows: Vec<Vec<String>> = rows.into_iter().map(cells).collect();
    let width =
        |column: usize| rows.iter().filter_map(|row| Some(row.get(column)?.chars().count())).max();
    let widths: Vec<usize> = (0..).map_while(width).collect();
    let line = |row: &Vec<String>| {
        let pad = |(cell, width): (&String, &usize)| {
            format!("{cell}{}", " ".repeat(width + 2 - cell.chars().count()))
        };
        row.iter().zip(&widths).map(pad).collect::<String>().trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

/// One aligned line for each name and value.
pub(crate) fn fields(fields: &[(&str, &dyn Display)]) -> String {
    table(fields.iter().map(|(name, value)| [name.to_string(), value.to_string()]))
}

/// The path by which this program was called. It works again, whether or not it is on the PATH.
pub(crate) fn program_path() -> PathBuf {
    std::env::args_os().next().map_or("fhs".into(), PathBuf::from)
}

/// What this program is called: `fhs`, unless it was built around another application.
pub(crate) fn program_name() -> String {
    program_path().file_name().map_or("fhs".into(), |name| name.to_string_lossy().into())
}

/// A path as one word of a shell command that the user may paste.
pub(crate) fn shell_word(path: &Path) -> String {
    let text = path.to_string_lossy();
    if text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-+:@".contains(c)) {
        text.into_owned()
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}
