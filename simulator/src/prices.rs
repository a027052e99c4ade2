//! What signatures and hashing cost a simulated node.

use crate::keys::Usage;

/// Microseconds of one core for each operation.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Prices {
    pub(crate) sign_proposal: f64,
    pub(crate) check_proposal: f64,
    pub(crate) sign_vote: f64,
    pub(crate) check: f64,
    pub(crate) extra_message: f64,
    pub(crate) add_key: f64,
    pub(crate) add_signature: f64,
    pub(crate) hash_megabyte: f64,
}

impl Prices {
    /// Round figures for one core of a server, so that a seed gives the same run on any machine.
    pub(crate) const TYPICAL: Self = Self {
        sign_proposal: 25.0,
        check_proposal: 50.0,
        sign_vote: 250.0,
        check: 1_000.0,
        extra_message: 300.0,
        add_key: 2.0,
        add_signature: 20.0,
        hash_megabyte: 600.0,
    };

    /// Makes time count pairings, and nothing else.
    #[cfg(test)]
    pub(crate) fn of_pairings() -> Self {
        Self { check: 1.0, extra_message: 1.0, ..Self::default() }
    }

    pub(crate) fn of(&self, usage: Usage) -> u64 {
        let items = [
            (usage.proposals_signed, self.sign_proposal),
            (usage.proposals_checked, self.check_proposal),
            (usage.votes_signed, self.sign_vote),
            (usage.checks, self.check),
            (usage.extra_messages, self.extra_message),
            (usage.keys_added, self.add_key),
            (usage.signatures_added, self.add_signature),
        ];
        items.iter().map(|&(count, price)| f64::from(count) * price).sum::<f64>() as u64
    }

    pub(crate) fn of_hashing(&self, bytes: u64) -> u64 {
        (bytes as f64 / 1e6 * self.hash_megabyte) as u64
    }
}
