//! What can go wrong with the database.

use std::cell::OnceCell;
use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};

use fhs_consensus::{ExecutionResult, Hash, Height, Invalid};

pub(super) type Result<T, E = StoreError> = std::result::Result<T, E>;

/// Why the store could not do something. A node must stop after any failure to write.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the messages describe the variants")]
pub enum StoreError {
    #[error("the disk is full ({cause}); free some space and start again")]
    DiskFull { cause: String },
    #[error("the disk failed: {cause}")]
    Io { cause: String },
    #[error("the database is damaged: {cause}")]
    Corrupt { cause: String },
    #[error("{} is in use by another process", path.display())]
    Locked { path: PathBuf },
    #[error("there is no database in {}", path.display())]
    Missing { path: PathBuf },
    #[error("{} belongs to genesis {found}, but this node's genesis is {expected}", path.display())]
    OtherGenesis { path: PathBuf, found: Hash, expected: Hash },
    #[error(
        "{} has format version {found}, and this program knows only {known}; upgrade it",
        path.display()
    )]
    NewerFormat { path: PathBuf, found: u32, known: u32 },
    #[error(
        "the signing mark {} is damaged, so a lost vote could go unnoticed; restore it, or remove \
         it if the database is known to be whole and current",
        path.display()
    )]
    DamagedMark { path: PathBuf },
    #[error("height {height} has been pruned; the oldest height kept is {oldest}")]
    Pruned { height: Height, oldest: Height },
    #[error("height {height} is not committed yet; the latest height is {latest}")]
    NotYet { height: Height, latest: Height },
    #[error(
        "execution diverged at height {}: our state root is {} and receipts root {}, but the \
         validators certified state root {} and receipts root {}; `fhs db rebuild` computes the \
         state again from the blocks",
        ours.height, ours.state_root, ours.receipts_root,
        certified.state_root, certified.receipts_root
    )]
    Diverged { ours: Box<ExecutionResult>, certified: Box<ExecutionResult> },
    #[error("the snapshot is false: {cause}")]
    BadSnapshot { cause: String },
    #[error("{reason}")]
    Refused { reason: String },
    #[error(transparent)]
    Invalid(#[from] Invalid),
}

impl StoreError {
    pub(super) fn corrupt(cause: impl Display) -> Self {
        Self::Corrupt { cause: cause.to_string() }
    }

    pub(super) fn refused(reason: impl Display) -> Self {
        Self::Refused { reason: reason.to_string() }
    }

    pub(super) fn bad_snapshot(cause: impl Display) -> Self {
        Self::BadSnapshot { cause: cause.to_string() }
    }

    /// For `map_err`, where a file operation on `path` may fail.
    pub(super) fn at(path: &Path) -> impl Fn(io::Error) -> Self {
        move |error| Self::from_disk(format!("{}: {error}", path.display()))
    }

    /// RocksDB reports the system's error only as text.
    fn from_disk(cause: String) -> Self {
        let signs = ["No space left", "quota exceeded", "Quota exceeded", "File too large"];
        if signs.iter().any(|sign| cause.contains(sign)) {
            Self::DiskFull { cause }
        } else {
            Self::Io { cause }
        }
    }
}

impl From<rocksdb::Error> for StoreError {
    fn from(error: rocksdb::Error) -> Self {
        match error.kind() {
            rocksdb::ErrorKind::Corruption => Self::corrupt(error),
            _ => Self::from_disk(error.into_string()),
        }
    }
}

/// Holds the first failure among reads that cannot report one.
#[derive(Default)]
pub(super) struct Latch(OnceCell<StoreError>);

impl Latch {
    pub(super) fn note<T>(&self, result: Result<Option<T>>) -> Option<T> {
        result.unwrap_or_else(|error| {
            self.0.get_or_init(|| error);
            None
        })
    }

    /// Passes `value` on only if every read behind it succeeded.
    pub(super) fn release<T>(self, value: T) -> Result<T> {
        self.0.into_inner().map_or(Ok(value), Err)
    }
}
