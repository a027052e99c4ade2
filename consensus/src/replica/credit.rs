//! Rule 11: how much checking each peer may cause.
//!
//! Work that moves the chain on is bounded by the chain itself. What a peer could repeat at will is
//! bounded here: one false signature or certificate costs it our trust for a while, and checks that
//! can at best convict it are paid for out of a small allowance.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Replica;
use crate::sabotage::Rule;
use crate::{Bucket, Epoch, Hash, Invalid, NetworkKey, Notice, ValidatorIndex, VoteSignature};

/// How long a validator stays discredited. It lapses, so that a passing fault in a machine does
/// not cost the chain that vote for good.
const DISCREDIT_US: u64 = 60_000_000;

/// An allowance holds 16 pairings, and regains one a second.
const ALLOWANCE: Bucket<Duration> = Bucket::new(1, 16);

/// What a stranger's false certificate takes from the allowance that all strangers share.
const STRANGER_FINE_PAIRINGS: u64 = 4;

/// One epoch's accounts. Anyone can make up a key, so those outside the set have one between them.
pub(super) struct Credit {
    discredited_until_us: BTreeMap<ValidatorIndex, u64>,
    allowances: BTreeMap<ValidatorIndex, Bucket<Duration>>,
    strangers: Bucket<Duration>,
}

impl Default for Credit {
    fn default() -> Self {
        Self {
            discredited_until_us: BTreeMap::new(),
            allowances: BTreeMap::new(),
            strangers: ALLOWANCE,
        }
    }
}

impl Replica {
    /// Whether this validator has sent nothing provably false of late.
    pub(super) fn trusts(&self, validator: ValidatorIndex) -> bool {
        let until_us = self.term.credit.discredited_until_us.get(&validator);
        until_us.is_none_or(|&until_us| self.is_due(until_us))
            || !self.enforces(Rule::BoundedChecking)
    }

    /// Whether to read the certificates that a validator, or else a stranger, sends.
    pub(super) fn listens_to(&self, sender: Option<ValidatorIndex>) -> bool {
        match sender {
            Some(validator) => self.trusts(validator),
            None => !self.term.credit.strangers.is_spent(Duration::from_micros(self.now.steady_us)),
        }
    }

    /// Takes `pairings` from the validator's allowance, unless that is spent.
    pub(super) fn spend_allowance(&mut self, validator: ValidatorIndex, pairings: u64) -> bool {
        let allowance = self.term.credit.allowances.entry(validator).or_insert(ALLOWANCE);
        let now = Duration::from_micros(self.now.steady_us);
        let has_any = !allowance.is_spent(now);
        if has_any {
            allowance.charge(pairings, now);
        }
        has_any
    }

    /// `peer` has sent or signed something that no honest node would, whatever its state.
    pub(super) fn discredit(&mut self, peer: NetworkKey, reason: Invalid) {
        let now_us = self.now.steady_us;
        match self.term.epoch.index_of(&peer) {
            Some(validator) if peer == self.identity || !self.trusts(validator) => return,
            Some(validator) => {
                self.term.credit.discredited_until_us.insert(validator, now_us + DISCREDIT_US);
            }
            None => {
                self.term
                    .credit
                    .strangers
                    .charge(STRANGER_FINE_PAIRINGS, Duration::from_micros(now_us));
            }
        }
        self.notice(Notice::Discredited { peer, reason });
    }
}

/// One validator's part of an aggregate signature.
pub(super) struct Share {
    pub(super) signer: ValidatorIndex,
    pub(super) message: Hash,
    pub(super) signature: VoteSignature,
}

/// Whose shares spoil the sum. Halving finds one culprit among n in about 2 log n checks.
pub(super) fn culprits(epoch: &Epoch, shares: &[Share]) -> Vec<ValidatorIndex> {
    let mut groups = BTreeMap::<Hash, Vec<_>>::new();
    shares.iter().for_each(|share| groups.entry(share.message).or_default().push(share.signer));
    let signatures: Vec<_> = shares.iter().map(|share| share.signature).collect();
    let sum = epoch.keyring().aggregate(&signatures);
    let is_true =
        sum.is_some_and(|sum| epoch.keyring().verify_votes(&Vec::from_iter(groups), &sum));
    match shares {
        _ if is_true => Vec::new(),
        [] | [_] => shares.iter().map(|share| share.signer).collect(),
        _ => {
            let (left, right) = shares.split_at(shares.len() / 2);
            [culprits(epoch, left), culprits(epoch, right)].concat()
        }
    }
}
