//! How a follower gets system transactions to the validators.

use fhs_consensus::Transaction;

use super::Driver;
use crate::traffic::Traffic;
use crate::{Effect, Host};

/// How many of the validators are sent something.
pub(super) enum Reach {
    /// For what is new. Proof may expire before a second try, and any one may be the offender.
    All,
    /// A different one each beat.
    One,
}

impl Driver {
    /// A follower passes on its system transactions once a beat, until a block holds them.
    pub(super) fn repeat_system(&mut self, host: &mut dyn Host) {
        let Traffic { circle, tempo, .. } = &self.traffic;
        if circle.is_validator() || self.replica.pending().is_empty() {
            self.repeat_us = None;
        } else if *self.repeat_us.get_or_insert(tempo.now.us + tempo.beat_us) <= tempo.now.us {
            self.repeat_us = Some(tempo.now.us + tempo.beat_us);
            let pending = self.replica.pending().iter().map(|it| it.transaction().clone());
            self.send_inward(pending.collect(), Reach::One, host);
        }
    }

    /// Sends to validators, or failing that to every follower.
    pub(super) fn send_inward(
        &self,
        transactions: Vec<Transaction>,
        reach: Reach,
        host: &mut dyn Host,
    ) {
        let Traffic { circle, tempo, .. } = &self.traffic;
        let validators: Vec<_> = circle.takers(true).collect();
        let turn = ((tempo.now.us / tempo.beat_us) as usize).checked_rem(validators.len());
        let peers = match (turn, reach) {
            (Some(_), Reach::All) => validators,
            (Some(turn), Reach::One) => vec![validators[turn]],
            (None, _) => circle.takers(false).collect(),
        };
        peers
            .into_iter()
            .for_each(|peer| host.perform(Effect::Forward(peer, transactions.clone())));
    }
}
