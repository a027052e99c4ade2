//! What the targets that read files share.

use std::fmt::Display;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::Result;
use tempfile::NamedTempFile;

use crate::target::{self, Verdict, require};

/// Puts the input in a file, as `read` expects.
pub(crate) fn in_file(read: impl Fn(&Path) -> Verdict) -> Result<impl Fn(&[u8]) -> Verdict> {
    let file = NamedTempFile::with_prefix("fhs-fuzz-")?;
    Ok(move |input: &[u8]| {
        file.as_file().write_all_at(input, 0).map_err(target::text)?;
        file.as_file().set_len(input.len() as u64).map_err(target::text)?;
        read(file.path())
    })
}

/// Whether `outcome` is a success. A refusal must not carry a file's control codes to the terminal.
pub(crate) fn judge<T>(outcome: &Result<T, impl Display>) -> Verdict {
    let message = outcome.as_ref().err().map(|error| format!("{error:#}")).unwrap_or_default();
    require(!message.contains('\u{1b}'), "an error message holds an escape code")?;
    Ok(outcome.is_ok())
}
