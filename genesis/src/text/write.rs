//! Writes that leave either the whole file or none of it.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use serde::Serialize;

use crate::Error;

const PUBLIC: u32 = 0o644;
const OWNER_ONLY: u32 = 0o600;

/// Writes a new file, and any missing directory above it. An existing file is an error.
pub fn create(path: &Path, text: &str) -> Result<(), Error> {
    write(path, text, PUBLIC, false)
}

/// Writes a file, in place of any that is there.
pub fn replace(path: &Path, text: &str) -> Result<(), Error> {
    write(path, text, PUBLIC, true)
}

/// Like [`create`], and at no moment can another user read the file.
pub fn create_secret(path: &Path, text: &str) -> Result<(), Error> {
    write(path, text, OWNER_ONLY, false)
}

/// Indented JSON with a final newline.
pub(crate) fn pretty(value: &impl Serialize) -> String {
    serde_json::to_string_pretty(value).expect("our files have only string keys") + "\n"
}

fn write(path: &Path, text: &str, mode: u32, may_replace: bool) -> Result<(), Error> {
    let directory = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    let directory = directory.unwrap_or(Path::new("."));
    let attempt = || {
        fs::create_dir_all(directory)?;
        let mut partial = tempfile::Builder::new()
            .prefix(".partial-")
            .permissions(Permissions::from_mode(mode))
            .tempfile_in(directory)?;
        partial.write_all(text.as_bytes())?;
        partial.as_file().sync_all()?;
        if may_replace { partial.persist(path) } else { partial.persist_noclobber(path) }?;
        File::open(directory)?.sync_all()
    };
    attempt().map_err(|cause: io::Error| match cause.kind() {
        io::ErrorKind::AlreadyExists if path.symlink_metadata().is_ok() => {
            Error::Exists { path: path.to_owned() }
        }
        _ => Error::Write { path: path.to_owned(), cause },
    })
}
