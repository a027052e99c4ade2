//! Our execution results, and the certified ones that they must match.

use std::collections::BTreeMap;

use crate::{ExecutionResult, Height};

pub(super) struct Results {
    ours: BTreeMap<Height, ExecutionResult>,
    /// Certified results for heights that we have yet to execute.
    expected: BTreeMap<Height, ExecutionResult>,
}

impl Results {
    pub(super) fn new(ours: Vec<ExecutionResult>) -> Self {
        let ours = ours.into_iter().map(|result| (result.height, result)).collect();
        Self { ours, expected: BTreeMap::new() }
    }

    pub(super) fn at(&self, height: Height) -> Option<ExecutionResult> {
        self.ours.get(&height).copied()
    }

    pub(super) fn latest_through(&self, height: Height) -> Option<ExecutionResult> {
        self.ours.range(..=height).next_back().map(|(_, result)| *result)
    }

    fn executed(&self) -> Option<Height> {
        self.ours.last_key_value().map(|(height, _)| *height)
    }

    /// Notes our result, and returns the certified one if that differs.
    pub(super) fn record(&mut self, ours: ExecutionResult) -> Option<ExecutionResult> {
        self.ours.insert(ours.height, ours);
        self.expected.remove(&ours.height).filter(|certified| *certified != ours)
    }

    /// Notes a certified result, and returns ours if that differs.
    pub(super) fn expect(&mut self, certified: ExecutionResult) -> Option<ExecutionResult> {
        if Some(certified.height) > self.executed() {
            self.expected.insert(certified.height, certified);
        }
        self.at(certified.height).filter(|ours| *ours != certified)
    }

    /// Forgets results that no later header can name, but never the latest.
    pub(super) fn forget_below(&mut self, height: Height) {
        self.ours = self.ours.split_off(&height.min(self.executed().unwrap_or_default()));
    }
}
