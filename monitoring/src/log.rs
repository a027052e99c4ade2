//! A queue between those who log and standard error, so that a reader that stops holds nobody up.
//!
//! There is one for the process, as there is one standard error. Lines that do not fit are dropped
//! and counted, and [`Health`](crate::Health) says so.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

const MAX_QUEUED_BYTES: usize = 4 << 20;

/// A write that takes longer is worth a warning.
const LONGEST_WRITE: Duration = Duration::from_secs(5);

/// How soon to try again on a descriptor that somebody has made non-blocking.
const RETRY: Duration = Duration::from_millis(10);

struct Backlog {
    lines: VecDeque<Vec<u8>>,
    bytes: usize,
    writing_since: Option<Instant>,
    /// Why the last write failed, if it did.
    failure: Option<String>,
    dropped_lines: u64,
}

static STATE: Mutex<Backlog> = Mutex::new(Backlog {
    lines: VecDeque::new(),
    bytes: 0,
    writing_since: None,
    failure: None,
    dropped_lines: 0,
});
static QUEUED: Condvar = Condvar::new();
static DRAINED: Condvar = Condvar::new();

/// The queue's end for a logger. Each write must be a whole event. It never blocks or fails.
#[derive(Clone, Copy, Debug)]
pub struct Queue;

impl Write for Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let (copy, mut state) = (line.to_vec(), STATE.lock());
        if state.bytes + line.len() > MAX_QUEUED_BYTES {
            state.dropped_lines += 1;
        } else {
            state.bytes += line.len();
            state.lines.push_back(copy);
            QUEUED.notify_one();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Starts the thread that copies the queue to `sink`. Call it once.
pub fn start(sink: impl Write + Send + 'static) -> io::Result<()> {
    std::thread::Builder::new().name("log".into()).spawn(move || copy(sink)).map(drop)
}

fn copy(mut sink: impl Write) -> ! {
    let mut reported_lines = 0;
    loop {
        let line = {
            let mut state = STATE.lock();
            QUEUED.wait_while(&mut state, |state| state.lines.is_empty());
            state.writing_since = Some(Instant::now());
            state.lines.pop_front().unwrap_or_default()
        };
        let failure = write_patiently(&mut sink, &line).err().map(|error| error.to_string());
        let mut state = STATE.lock();
        state.bytes -= line.len();
        state.dropped_lines += u64::from(failure.is_some());
        (state.writing_since, state.failure) = (None, failure);
        if state.lines.is_empty() {
            DRAINED.notify_all();
            if state.failure.is_none() && state.dropped_lines > reported_lines {
                let lines = state.dropped_lines - reported_lines;
                reported_lines = state.dropped_lines;
                drop(state);
                tracing::warn!(lines, "the log has a gap, since standard error did not keep up");
            }
        }
    }
}

fn write_patiently(sink: &mut impl Write, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match sink.write(bytes) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => bytes = &bytes[written..],
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => std::thread::sleep(RETRY),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Waits for the queue to empty, but no longer than `limit`.
pub fn flush(limit: Duration) {
    DRAINED.wait_while_for(&mut STATE.lock(), |state| state.bytes > 0, limit);
}

pub(crate) fn dropped_lines() -> u64 {
    STATE.lock().dropped_lines
}

/// What is wrong with the log, if anything.
pub(crate) fn trouble(now: Instant) -> Option<String> {
    let state = STATE.lock();
    let waited = state.writing_since.map(|since| now - since).filter(|it| *it > LONGEST_WRITE);
    let stuck = waited.map(|it| format!("standard error has not been read for {} s", it.as_secs()));
    let failed = state.failure.as_ref().map(|it| format!("cannot write to standard error: {it}"));
    let cause = stuck.or(failed)?;
    Some(format!("{cause}; {} log lines have been dropped", state.dropped_lines))
}
