//! Asking peers for batches that an outline or a report names, and that we lack.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use fhs_consensus::{Hash, NetworkKey};

use crate::circle::Circle;
use crate::parse::MAX_NAMED_BATCHES;
use crate::tempo::{Tempo, earliest};
use crate::{Effect, Host, Note};

/// The share of a beat for which a batch that an outline names may still be on its way. That is
/// longer if other batches are coming from its carrier, or if only a report names it.
const NEEDED_DIVISOR: u64 = 10;
const RUMOUR_DIVISOR: u64 = 4;

/// The share of a beat that a peer first has to answer in. It grows with each attempt.
const ANSWER_DIVISOR: u64 = 5;

/// How many batches one peer's bare word may have us look for.
const MAX_RUMOURS: usize = 128;

const MAX_ATTEMPTS: usize = 8;
const MAX_WITNESSES: usize = 4;

/// How many batches that came by asking are remembered, in case their carrier sends them after all.
const REMEMBERED_ANSWERS: usize = 256;

struct Missing {
    /// Peers that say that they hold it. The first is charged for this entry.
    witnesses: Vec<NetworkKey>,
    /// Set if an outline names it. A quorum then holds it, so any validator is worth asking.
    carrier: Option<NetworkKey>,
    asked: Option<NetworkKey>,
    attempts: usize,
    due_us: u64,
}

#[derive(Default)]
pub(crate) struct Search {
    missing: BTreeMap<Hash, Missing>,
    charged: BTreeMap<NetworkKey, usize>,
    /// Carriers whose batches we have had to ask others for. We do not wait for their next.
    withholding: BTreeSet<NetworkKey>,
    /// Batches that came by asking, each with its carrier and when it came.
    answered: VecDeque<(Hash, NetworkKey, u64)>,
    /// When each carrier last pushed a batch to us.
    pushed_us: BTreeMap<NetworkKey, u64>,
    /// Peers that left our last request unanswered.
    mute: BTreeSet<NetworkKey>,
    pub(crate) due_us: Option<u64>,
}

impl Search {
    /// Notes that `witness` says that it holds a batch.
    pub(crate) fn hear_of(&mut self, name: Hash, witness: NetworkKey, tempo: &Tempo) {
        if self.charged.get(&witness).is_none_or(|charged| *charged < MAX_RUMOURS) {
            self.add(name, witness, tempo.now.us + tempo.beat_us / RUMOUR_DIVISOR);
        }
    }

    /// Notes that an outline from `witness` names a batch of `carrier`'s.
    pub(crate) fn need(
        &mut self,
        name: Hash,
        (witness, carrier): (NetworkKey, NetworkKey),
        circle: &Circle,
        tempo: &Tempo,
    ) {
        let is_old = |it: &mut (_, _, u64)| tempo.now.us - it.2 > tempo.beat_us / RUMOUR_DIVISOR;
        while let Some((_, carrier, _)) = self.answered.pop_front_if(is_old) {
            self.withholding.insert(carrier);
        }
        let is_coming = circle.dialect(&carrier).is_some() && !self.withholding.contains(&carrier);
        let is_flowing = |at_us: &u64| tempo.now.us - at_us < tempo.beat_us / NEEDED_DIVISOR;
        let wait_us = match self.pushed_us.get(&carrier).is_some_and(is_flowing) {
            _ if !is_coming => 0,
            true => tempo.beat_us / RUMOUR_DIVISOR,
            false => tempo.beat_us / NEEDED_DIVISOR,
        };
        if let Some(missing) = self.add(name, witness, tempo.now.us + wait_us) {
            missing.carrier = Some(carrier);
        }
    }

    fn add(&mut self, name: Hash, witness: NetworkKey, due_us: u64) -> Option<&mut Missing> {
        if !self.missing.contains_key(&name) {
            let charged = self.charged.entry(witness).or_default();
            if *charged >= 2 * MAX_NAMED_BATCHES {
                return None;
            }
            *charged += 1;
        }
        let new =
            || Missing { witnesses: Vec::new(), carrier: None, asked: None, attempts: 0, due_us };
        let missing = self.missing.entry(name).or_insert_with(new);
        if missing.witnesses.len() < MAX_WITNESSES && !missing.witnesses.contains(&witness) {
            missing.witnesses.push(witness);
        }
        if missing.asked.is_none() {
            missing.due_us = missing.due_us.min(due_us);
        }
        self.due_us = earliest(self.due_us, Some(missing.due_us));
        Some(missing)
    }

    fn remove(&mut self, name: &Hash) -> Option<Missing> {
        let missing = self.missing.remove(name)?;
        let payer = missing.witnesses[0];
        let charged = self.charged.remove(&payer).unwrap_or(1) - 1;
        self.charged.extend((charged > 0).then_some((payer, charged)));
        Some(missing)
    }

    /// Notes that a batch has arrived, and says whether we were looking for it.
    pub(crate) fn on_batch(
        &mut self,
        name: Hash,
        from: NetworkKey,
        is_answer: bool,
        now_us: u64,
    ) -> bool {
        let missing = self.remove(&name);
        if !is_answer {
            self.pushed_us.insert(from, now_us);
            if let Some(position) = self.answered.iter().position(|it| (it.0, it.1) == (name, from))
            {
                self.answered.remove(position);
                self.withholding.remove(&from);
            }
        }
        if let Some(missing) = missing.as_ref().filter(|_| is_answer) {
            self.mute.remove(&from);
            self.answered.extend(missing.carrier.map(|carrier| (name, carrier, now_us)));
            self.answered.truncate(REMEMBERED_ANSWERS);
        }
        missing.is_some()
    }

    pub(crate) fn on_lack(&mut self, from: NetworkKey, names: &[Hash]) {
        for name in names {
            if let Some(missing) = self.missing.get_mut(name).filter(|it| it.asked == Some(from)) {
                (missing.asked, missing.due_us, self.due_us) = (None, 0, Some(0));
            }
        }
    }

    /// Gives a peer that has connected or gone a clean record.
    pub(crate) fn forget(&mut self, peer: &NetworkKey) {
        self.withholding.remove(peer);
        self.mute.remove(peer);
        self.pushed_us.remove(peer);
    }

    pub(crate) fn run(&mut self, circle: &Circle, tempo: &Tempo, host: &mut dyn Host) {
        if self.due_us.take_if(|due_us| *due_us <= tempo.now.us).is_none() {
            return;
        }
        let (mut wants, mut abandoned) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
        for (name, missing) in &mut self.missing {
            if missing.due_us <= tempo.now.us {
                self.mute.extend(missing.asked.filter(|peer| circle.dialect(peer).is_some()));
                let Some(peer) = missing.next_peer(name, &self.mute, circle) else {
                    abandoned.push(*name);
                    continue;
                };
                wants.entry(peer).or_default().push(*name);
                (missing.asked, missing.attempts) = (Some(peer), missing.attempts + 1);
                let wait_us = tempo.beat_us / ANSWER_DIVISOR * missing.attempts as u64;
                missing.due_us = tempo.now.us + wait_us;
            }
            self.due_us = earliest(self.due_us, Some(missing.due_us));
        }
        abandoned.iter().for_each(|name| drop(self.remove(name)));
        for (peer, names) in wants {
            for names in names.chunks(MAX_NAMED_BATCHES) {
                host.perform(Effect::Note(peer, Note::Want(names.to_vec())));
            }
        }
    }
}

impl Missing {
    /// Whom to ask next. What an outline names is asked of other validators and of its witnesses in
    /// turn, starting at a place that the name picks, so that no one uplink serves it all.
    fn next_peer(
        &self,
        name: &Hash,
        mute: &BTreeSet<NetworkKey>,
        circle: &Circle,
    ) -> Option<NetworkKey> {
        let Some(carrier) = self.carrier else { return self.witnesses.get(self.attempts).copied() };
        let (round, start) = (self.attempts / 2, usize::from(name.0[0]));
        let is_likely = |peer: &&NetworkKey| **peer != carrier && !mute.contains(peer);
        let others: Vec<_> = circle.modern.iter().filter(is_likely).collect();
        let peer = match (start + round).checked_rem(others.len()) {
            Some(turn) if self.attempts.is_multiple_of(2) => *others[turn],
            _ => self.witnesses[round % self.witnesses.len()],
        };
        (self.attempts < MAX_ATTEMPTS).then_some(peer)
    }
}
