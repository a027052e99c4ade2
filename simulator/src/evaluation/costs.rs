//! What real signatures cost on this machine.

use std::collections::BTreeMap;
use std::hint::black_box;

use anyhow::{Context, ensure};
use cpu_time::ThreadTime;
use fhs_consensus::{
    AggQc, Ballot, Epoch, Hash, NewView, Params, Phase, Protocol, Qc, Rotation, Spec, View, Vote,
    encode,
};

use super::threshold::Shares;
use crate::keys::{Identity, Signatures};
use crate::prices::Prices;

const ROUNDS: usize = 15;
const ROUND_US: u128 = 2_000;

/// The median CPU time of `work`, in microseconds. Other load on the machine barely moves it.
fn cpu_us<T>(mut work: impl FnMut() -> T) -> f64 {
    let mut round = || {
        let (start, mut calls) = (ThreadTime::now(), 0.0);
        while start.elapsed().as_micros() < ROUND_US {
            black_box(work());
            calls += 1.0;
        }
        start.elapsed().as_secs_f64() * 1e6 / calls
    };
    let mut rounds: Vec<_> = (0..ROUNDS).map(|_| round()).collect();
    rounds.sort_by(f64::total_cmp);
    rounds[ROUNDS / 2]
}

/// What a view change costs at one network size. Times are in microseconds.
pub(super) struct ViewChange {
    /// The AggQC and the one QC beside it.
    pub(super) bytes: usize,
    /// Checking both, when the signers name one highQC view, two, and f + 1.
    pub(super) check: [f64; 3],
    /// Checking a QC from each member of a quorum instead.
    pub(super) check_every_qc: f64,
    /// Summing a quorum's signatures.
    pub(super) aggregate: f64,
    /// Interpolating a threshold signature from as many shares.
    pub(super) interpolate: f64,
}

/// A set of validators with real keys, and a quorum's votes on one ballot.
pub(super) struct Committee {
    identities: Vec<Identity>,
    epoch: Epoch,
    votes: Vec<Vote>,
}

impl Committee {
    pub(super) fn new(size: usize) -> anyhow::Result<Self> {
        let identities: Vec<_> = (0..size).map(|n| Signatures::Bls.identity(n, 0, 1)).collect();
        let validators = identities.iter().map(|identity| identity.entry.clone()).collect();
        let spec = Spec::new(Hash::default(), Protocol::Pipelined, Rotation::RoundRobin);
        let epoch = Epoch::first(spec, validators, Params::default())?;
        let ballot =
            Ballot { epoch: 0, view: View(1_000), phase: Phase::Prepare, block: Hash::of(b"b") };
        let quorum = (0..).zip(&identities[..epoch.quorum() as usize]);
        let votes =
            quorum.map(|(i, voter)| Vote::sign(&epoch, ballot, i, &*voter.signer)).collect();
        Ok(Self { identities, epoch, votes })
    }

    fn qc(&self) -> Option<Qc> {
        Qc::aggregate(&self.epoch, self.votes[0].ballot, &self.votes.iter().collect::<Vec<_>>())
    }

    /// An AggQC whose signers name `distinct` different views.
    fn agg_qc(&self, distinct: usize) -> anyhow::Result<AggQc> {
        let view = self.votes[0].ballot.view;
        let part = |vote: &Vote| {
            let number = usize::from(vote.signer);
            let claim = View(view.0 - (number % distinct) as u64);
            let keys = &*self.identities[number].signer;
            (vote.signer, (claim, NewView::sign(&self.epoch, view + 1, claim, keys)))
        };
        let parts: BTreeMap<_, _> = self.votes.iter().map(part).collect();
        let agg_qc = AggQc::aggregate(&self.epoch, view + 1, &parts).context("no AggQC")?;
        agg_qc.verify(&self.epoch)?;
        Ok(agg_qc)
    }

    pub(super) fn prices(&self) -> anyhow::Result<Prices> {
        let (epoch, keys, message) = (&self.epoch, &*self.identities[0].signer, Hash::of(b"m"));
        let (qc, signers) = (self.qc().context("no QC")?, self.votes.len() as f64);
        let (uniform, varied) = (self.agg_qc(1)?, self.agg_qc(self.votes.len())?);
        let (signature, megabyte) = (keys.sign_proposal(&message), vec![7; 1_000_000]);
        let check = cpu_us(|| self.votes[0].verify(epoch));
        let extra_messages = cpu_us(|| varied.verify(epoch)) - cpu_us(|| uniform.verify(epoch));
        Ok(Prices {
            sign_proposal: cpu_us(|| keys.sign_proposal(&message)),
            check_proposal: cpu_us(|| epoch.keyring().verify_proposal(0, &message, &signature)),
            sign_vote: cpu_us(|| keys.sign_vote(&message)),
            check,
            extra_message: extra_messages / (signers - 1.0),
            add_key: (cpu_us(|| qc.verify(epoch)) - check).max(0.0) / signers,
            add_signature: cpu_us(|| self.qc()) / signers,
            hash_megabyte: cpu_us(|| Hash::of(&megabyte)),
        })
    }

    pub(super) fn view_change(&self) -> anyhow::Result<ViewChange> {
        let (epoch, qc) = (&self.epoch, self.qc().context("no QC")?);
        qc.verify(epoch)?;
        let faulty = (self.identities.len() - 1) / 3;
        let agg_qcs = [self.agg_qc(1)?, self.agg_qc(2)?, self.agg_qc(faulty + 1)?];
        let shares = Shares::deal(self.identities.len(), self.votes.len())?;
        ensure!(shares.is_signature(&shares.interpolate()), "interpolation went wrong");
        Ok(ViewChange {
            bytes: encode(&(&agg_qcs[0], &qc)).len(),
            check: agg_qcs.map(|agg_qc| cpu_us(|| (agg_qc.verify(epoch), qc.verify(epoch)))),
            check_every_qc: cpu_us(|| self.votes.iter().all(|_| qc.verify(epoch).is_ok())),
            aggregate: cpu_us(|| self.qc()),
            interpolate: cpu_us(|| shares.interpolate()),
        })
    }
}

#[cfg(test)]
#[test]
fn an_agg_qc_and_its_qc_fit_a_kilobyte_at_a_hundred_validators() {
    let committee = Committee::new(100).unwrap();
    assert!(encode(&(committee.agg_qc(34).unwrap(), committee.qc().unwrap())).len() <= 1_000);
}
