//! Lets another process read the database of a running node.
//!
//! The node holds the database's lock, so it makes a RocksDB checkpoint for whoever connects to a
//! Unix socket in the data directory. It answers with one line, `ok NAME` or `error CAUSE`, and
//! removes the checkpoint when the connection ends.

use std::fs::{self, File, Permissions};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use fhs_genesis::Genesis;
use rocksdb::checkpoint::Checkpoint;

use crate::store::disk::{DATABASE, SCRATCH, Temporary, write_format};
use crate::store::error::{Result, StoreError};
use crate::store::handle::Store;

const SOCKET: &str = "backup.sock";

/// Each checkpoint keeps files from being freed.
const MAX_CHECKPOINTS: usize = 4;

/// A node that is frozen never answers.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(120);

impl Store {
    /// Makes a data directory that shares its files with ours, as they are now.
    pub(crate) fn linked_copy(&self) -> Result<Temporary> {
        let name = format!("checkpoint-{:016x}", rand::random::<u64>());
        let copy = Temporary(self.db.directory.scratch().join(name));
        fs::create_dir_all(&copy.0).map_err(StoreError::at(&copy.0))?;
        Checkpoint::new(&self.db.rocks)?.create_checkpoint(copy.0.join(DATABASE))?;
        write_format(&copy.0, self.genesis_hash())?;
        Ok(copy)
    }

    /// Opens the database in `directory` for reading. If a node is running on it, this is a view of
    /// it as of now.
    pub fn inspect(directory: &Path, genesis: &Genesis) -> Result<Inspection> {
        let origin = genesis.chain_state()?;
        let locked = match Self::open_existing(directory, &origin) {
            Err(locked @ StoreError::Locked { .. }) => locked,
            opened => {
                return Ok(Inspection { store: opened?, _lease: None });
            }
        };
        let Ok(connection) = at_socket(directory, |path| UnixStream::connect(path)) else {
            return Err(locked);
        };
        let mut line = String::new();
        connection
            .set_read_timeout(Some(ANSWER_TIMEOUT))
            .and_then(|()| BufReader::new((&connection).take(4096)).read_line(&mut line))
            .map_err(|cause| StoreError::refused(format!("the node did not answer: {cause}")))?;
        let name = line.trim_end().strip_prefix("ok ").and_then(|name| Path::new(name).file_name());
        let Some(name) = name else {
            let cause = line.strip_prefix("error ").unwrap_or("it is stopping").trim_end();
            return Err(StoreError::refused(format!("the node made no checkpoint: {cause}")));
        };
        let copy = Temporary(directory.join(SCRATCH).join(name));
        let store = Self::open_existing(&copy.0, &origin)?;
        Ok(Inspection { store, _lease: Some((copy, connection)) })
    }
}

/// A store that was opened by [`Store::inspect`].
pub struct Inspection {
    store: Arc<Store>,
    /// A running node keeps its checkpoint for as long as this is held.
    _lease: Option<(Temporary, UnixStream)>,
}

impl Inspection {
    /// The store.
    pub fn store(&self) -> &Store {
        &self.store
    }
}

/// Serves [`Store::inspect`] to other processes of the same user, until it is dropped.
pub struct BackupServer {
    directory: PathBuf,
    is_stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl BackupServer {
    /// Starts to listen, on a thread of its own.
    pub fn start(store: Arc<Store>) -> Result<Self> {
        let directory = store.db.directory.path().to_owned();
        let socket = directory.join(SOCKET);
        // We hold the lock, so any socket here was left by a process that is gone.
        fs::remove_file(&socket).ok();
        let is_stopping = Arc::new(AtomicBool::new(false));
        let thread = at_socket(&directory, |path| UnixListener::bind(path)).and_then(|listener| {
            fs::set_permissions(&socket, Permissions::from_mode(0o600))?;
            let is_stopping = is_stopping.clone();
            let serve = move || serve(&store, &listener, &is_stopping);
            thread::Builder::new().name("fhs-backup".into()).spawn(serve)
        });
        Ok(Self { thread: Some(thread.map_err(StoreError::at(&socket))?), directory, is_stopping })
    }
}

impl Drop for BackupServer {
    fn drop(&mut self) {
        self.is_stopping.store(true, Ordering::Release);
        // Only a connection wakes the thread.
        if at_socket(&self.directory, |path| UnixStream::connect(path)).is_ok() {
            self.thread.take().map(JoinHandle::join);
        }
        fs::remove_file(self.directory.join(SOCKET)).ok();
    }
}

fn serve(store: &Store, listener: &UnixListener, is_stopping: &AtomicBool) {
    let mut leases: Vec<JoinHandle<()>> = Vec::new();
    for connection in listener.incoming().take_while(|_| !is_stopping.load(Ordering::Acquire)) {
        leases.retain(|lease| !lease.is_finished());
        match connection.and_then(|connection| lend(store, connection, leases.len())) {
            Ok(lease) => leases.extend(lease),
            Err(error) => {
                tracing::warn!(%error, "cannot serve a request for a checkpoint");
                // The cause may last, as when the process is out of file descriptors.
                thread::sleep(Duration::from_millis(100));
            }
        }
    }
}

fn lend(
    store: &Store,
    mut connection: UnixStream,
    lent: usize,
) -> io::Result<Option<JoinHandle<()>>> {
    let busy = || StoreError::refused(format!("{MAX_CHECKPOINTS} others are in use"));
    let copy = match if lent < MAX_CHECKPOINTS { store.linked_copy() } else { Err(busy()) } {
        Ok(copy) => copy,
        Err(error) => return writeln!(connection, "error {error}").map(|()| None),
    };
    writeln!(connection, "ok {}", copy.0.file_name().unwrap_or_default().display())?;
    let hold = move || {
        io::copy(&mut connection, &mut io::sink()).ok();
        drop(copy);
    };
    thread::Builder::new().name("fhs-checkpoint".into()).spawn(hold).map(Some)
}

/// A socket's path may be only about 100 bytes long. A longer one is reached through a descriptor.
fn at_socket<T>(directory: &Path, open: impl Fn(&Path) -> io::Result<T>) -> io::Result<T> {
    match open(&directory.join(SOCKET)) {
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
            let directory = File::open(directory)?;
            open(Path::new(&format!("/proc/self/fd/{}/{SOCKET}", directory.as_raw_fd())))
        }
        opened => opened,
    }
}
