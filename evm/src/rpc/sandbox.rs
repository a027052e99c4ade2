//! A copy of the state for calls and traces to write on, and the bounds on their work.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::time::{Duration, Instant};

use fhs_ledger::{State, StateRead};

use super::error::{Error, Result};

pub(super) const TIME_LIMIT: Duration = Duration::from_secs(5);
const MAX_READ_BYTES: usize = 32 << 20;
const ENTRY_OVERHEAD_BYTES: usize = 128;

/// Gas bounds what one run computes. This bounds what it reads, and how many runs there are.
pub(super) struct ReadBudget {
    deadline: Instant,
    bytes_left: Cell<usize>,
}

impl ReadBudget {
    pub(super) fn new() -> Self {
        Self { deadline: Instant::now() + TIME_LIMIT, bytes_left: MAX_READ_BYTES.into() }
    }

    /// Once this fails, reads have come up empty, and whatever was computed must be discarded.
    pub(super) fn check(&self) -> Result<()> {
        if self.bytes_left.get() == 0 {
            return Err(Error::limit("execution aborted: it read more than 32 MiB of state"));
        }
        if Instant::now() > self.deadline {
            return Err(Error::refused(format_args!(
                "execution aborted (timeout = {TIME_LIMIT:?})"
            )));
        }
        Ok(())
    }
}

pub(super) struct Sandbox<'a> {
    base: &'a dyn StateRead,
    budget: &'a ReadBudget,
    /// What has been read or written.
    entries: RefCell<HashMap<Vec<u8>, Option<Vec<u8>>>>,
}

impl<'a> Sandbox<'a> {
    pub(super) fn new(base: &'a dyn StateRead, budget: &'a ReadBudget) -> Self {
        Self { base, budget, entries: RefCell::default() }
    }
}

impl StateRead for Sandbox<'_> {
    fn get(&self, key: &[u8]) -> Option<Cow<'_, [u8]>> {
        if let Some(value) = self.entries.borrow().get(key) {
            return value.clone().map(Cow::from);
        }
        self.budget.check().ok()?;
        let value = self.base.get(key).map(Cow::into_owned);
        let bytes = ENTRY_OVERHEAD_BYTES + value.as_ref().map_or(0, Vec::len);
        self.budget.bytes_left.update(|left| left.saturating_sub(bytes));
        self.entries.borrow_mut().insert(key.to_vec(), value.clone());
        value.map(Cow::from)
    }
}

impl State for Sandbox<'_> {
    fn put(&mut self, key: &[u8], value: &[u8]) {
        self.entries.get_mut().insert(key.to_vec(), Some(value.to_vec()));
    }

    fn delete(&mut self, key: &[u8]) {
        self.entries.get_mut().insert(key.to_vec(), None);
    }
}
