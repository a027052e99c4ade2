//! The data directory: its format, its genesis and its lock.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fhs_consensus::Hash;

use crate::store::error::{Result, StoreError};

/// The version of the database's format.
pub const FORMAT_VERSION: u32 = 1;

const FORMAT_FILE: &str = "FORMAT";
pub(crate) const LOCK_FILE: &str = "LOCK";
pub(crate) const DATABASE: &str = "db";
pub(crate) const SCRATCH: &str = "tmp";

/// A data directory that is ours until this and its clones are dropped.
#[derive(Clone)]
pub(crate) struct Directory {
    path: PathBuf,
    _lock: Option<Arc<File>>,
}

impl Directory {
    /// Checks and locks `path`, and sets it up if it is new. A refusal changes nothing.
    pub(crate) fn acquire(path: &Path, genesis_hash: Hash) -> Result<Self> {
        holds_database(path, genesis_hash)?;
        fs::create_dir_all(path).map_err(StoreError::at(path))?;
        let lock_path = path.join(LOCK_FILE);
        let file = File::options().create(true).append(true).open(&lock_path);
        let file = file.map_err(StoreError::at(&lock_path))?;
        lock(&file, path)?;
        if !holds_database(path, genesis_hash)? {
            write_format(path, genesis_hash)?;
        }
        let directory = Self { path: path.to_owned(), _lock: Some(Arc::new(file)) };
        let scratch = directory.scratch();
        discard(&scratch);
        fs::create_dir_all(&scratch).map_err(StoreError::at(&scratch))?;
        Ok(directory)
    }

    /// `path` as it is, for a reader that writes nothing.
    pub(super) fn unlocked(path: &Path) -> Self {
        Self { path: path.to_owned(), _lock: None }
    }

    /// Whether some process has acquired `path`.
    pub(crate) fn is_locked(path: &Path) -> bool {
        let file = File::open(path.join(LOCK_FILE));
        file.is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn database(&self) -> PathBuf {
        self.path.join(DATABASE)
    }

    /// For files that nothing needs after a restart.
    pub(crate) fn scratch(&self) -> PathBuf {
        self.path.join(SCRATCH)
    }
}

/// Whether `path` has been set up as a data directory. One that we cannot use is an error.
pub(crate) fn holds_database(path: &Path, expected: Hash) -> Result<bool> {
    let file = path.join(FORMAT_FILE);
    let text = match fs::read(&file) {
        Ok(bytes) => String::from_utf8_lossy(&bytes).into_owned(),
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            return Err(StoreError::at(&file)(error));
        }
        Err(_) if path.join(DATABASE).exists() => {
            return Err(StoreError::corrupt(format!("{} is missing", file.display())));
        }
        Err(_) => return Ok(false),
    };
    let unreadable = || StoreError::corrupt(format!("{} cannot be read", file.display()));
    let field = |name| text.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
    let found = field("version").and_then(|text| text.parse().ok()).ok_or_else(unreadable)?;
    if found > FORMAT_VERSION {
        return Err(StoreError::NewerFormat { path: path.into(), found, known: FORMAT_VERSION });
    }
    let found = field("genesis").and_then(|text| text.parse().ok()).ok_or_else(unreadable)?;
    if found != expected {
        return Err(StoreError::OtherGenesis { path: path.into(), found, expected });
    }
    Ok(true)
}

/// [`holds_database`], for jobs that have nothing to do without one.
pub(crate) fn require_database(path: &Path, genesis_hash: Hash) -> Result<()> {
    if holds_database(path, genesis_hash)? && path.join(DATABASE).exists() {
        return Ok(());
    }
    Err(StoreError::Missing { path: path.into() })
}

pub(crate) fn write_format(directory: &Path, genesis_hash: Hash) -> Result<()> {
    let (draft, file) = (directory.join("FORMAT.new"), directory.join(FORMAT_FILE));
    let write = || {
        let mut out = File::create(&draft)?;
        out.write_all(format!("version {FORMAT_VERSION}\ngenesis {genesis_hash}\n").as_bytes())?;
        out.sync_all()?;
        fs::rename(&draft, &file)
    };
    write().map_err(StoreError::at(&file))?;
    sync_parent(&file)?;
    sync_parent(directory)
}

/// Takes `file`'s lock, which the system releases however the process ends.
pub(crate) fn lock(file: &File, path: &Path) -> Result<()> {
    file.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => StoreError::Locked { path: path.into() },
        TryLockError::Error(error) => StoreError::at(path)(error),
    })
}

/// Makes the name of a new file survive a power cut.
pub(crate) fn sync_parent(path: &Path) -> Result<()> {
    let parent = path.parent().filter(|parent| parent != &"").unwrap_or(Path::new("."));
    File::open(parent).and_then(|directory| directory.sync_all()).map_err(StoreError::at(parent))
}

/// Removes a directory that is only in the way or taking up space.
pub(crate) fn discard(path: &Path) {
    if let Err(error) = fs::remove_dir_all(path)
        && error.kind() != io::ErrorKind::NotFound
    {
        tracing::warn!(path = %path.display(), %error, "cannot remove temporary files");
    }
}

/// A directory that is removed when this is dropped.
pub(crate) struct Temporary(pub(crate) PathBuf);

impl Temporary {
    pub(crate) fn keep(mut self) {
        self.0.clear();
    }
}

impl Drop for Temporary {
    fn drop(&mut self) {
        if !self.0.as_os_str().is_empty() {
            discard(&self.0);
        }
    }
}
