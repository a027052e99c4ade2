//! Why a file cannot be used.

use std::io;
use std::path::{Path, PathBuf};

/// A file could not be read, written or understood.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message is its documentation")]
pub enum Error {
    #[error("cannot read {}: {cause}", path.display())]
    Read { path: PathBuf, cause: io::Error },
    #[error("cannot write {}: {cause}", path.display())]
    Write { path: PathBuf, cause: io::Error },
    #[error("{} already exists, and is never overwritten", path.display())]
    Exists { path: PathBuf },
    #[error("{}: {problem}", path.display())]
    Content { path: PathBuf, problem: Problem },
    #[error(
        "{}: its format version is {found}, newer than the {known} that this program knows; \
         upgrade fhs",
        path.display()
    )]
    NewerVersion { path: PathBuf, found: u64, known: u64 },
    #[error("{} is encrypted, and no passphrase was given", path.display())]
    PassphraseNeeded { path: PathBuf },
    #[error("{}: wrong passphrase, or the file is damaged", path.display())]
    WrongPassphrase { path: PathBuf },
}

/// What is wrong with some content, and where in it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}{cause}", place.as_ref().map(|place| format!("{place}: ")).unwrap_or_default())]
pub struct Problem {
    place: Option<String>,
    cause: String,
}

impl Problem {
    /// A problem whose cause says where it is, or that has no one place.
    pub fn new(cause: impl ToString) -> Self {
        Self { place: None, cause: cause.to_string() }
    }

    /// A problem at a line or a key.
    pub fn at(place: impl ToString, cause: impl ToString) -> Self {
        Self { place: Some(place.to_string()), cause: cause.to_string() }
    }

    /// Names the file that has the problem.
    pub fn in_file(self, path: &Path) -> Error {
        Error::Content { path: path.to_owned(), problem: self }
    }

    /// What is wrong, without the place.
    pub fn cause(&self) -> &str {
        &self.cause
    }
}
