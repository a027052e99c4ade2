//! A light client that starts from the user's genesis file.

use std::path::Path;

use anyhow::{Context, ensure};
use clap::Args;
use fhs_consensus::Hash;
use fhs_genesis::Genesis;
use fhs_ledger::LightClient;
use fhs_ledger::proof::{EpochProof, Proof, ProofBundle};
use jiff::{SignedDuration, Timestamp};

use super::{Fact, Subject, facts};

/// What the user asks of a proof, beyond that it traces back to genesis.
#[derive(Args)]
pub(crate) struct Trust {
    /// Also require the epoch that starts from this block, and distrust all keys before it
    #[arg(long, global = true, value_name = "HASH")]
    checkpoint: Option<Hash>,
    /// Take this recovery block as final, though no quorum signed it. Repeat it for each recovery
    #[arg(long, global = true, value_name = "HASH")]
    trust_recovery: Vec<Hash>,
    /// Refuse a state, or a latest block, that is older than this, such as 90s or 10m
    #[arg(long, global = true, value_name = "SPAN")]
    max_age: Option<SignedDuration>,
}

impl Trust {
    pub(crate) fn is_set(&self) -> bool {
        self.checkpoint.is_some() || self.max_age.is_some() || !self.trust_recovery.is_empty()
    }
}

pub(crate) struct Verifier {
    genesis: Genesis,
    light: LightClient,
    epochs: Vec<EpochProof>,
    /// Its checkpoint and recoveries are cleared as they are reached.
    trust: Trust,
}

impl Verifier {
    pub(crate) fn new(genesis: &Path, mut trust: Trust) -> anyhow::Result<Self> {
        let genesis = Genesis::read(genesis)?.trusting(trust.trust_recovery.clone());
        let first = genesis.chain_state()?.epoch().clone();
        trust.checkpoint.take_if(|trusted| *trusted == first.anchor().block);
        Ok(Self { genesis, light: LightClient::new(first), epochs: Vec::new(), trust })
    }

    pub(crate) fn genesis(&self) -> &Genesis {
        &self.genesis
    }

    pub(crate) fn genesis_hash(&self) -> Hash {
        self.light.latest().spec().genesis_hash()
    }

    /// The number of the first epoch that is not verified yet.
    pub(crate) fn next_epoch(&self) -> u64 {
        self.light.latest().number() + 1
    }

    pub(crate) fn advance(&mut self, proof: EpochProof) -> anyhow::Result<()> {
        let number = self.next_epoch();
        let epoch = self.light.advance(&proof).with_context(|| format!("epoch {number}"))?.clone();
        self.trust.trust_recovery.retain(|trusted| *trusted != epoch.anchor().block);
        if self.trust.checkpoint.take_if(|trusted| *trusted == epoch.anchor().block).is_some() {
            self.light = LightClient::new(epoch);
        }
        self.epochs.push(proof);
        Ok(())
    }

    /// The light client, once the epochs have passed through the checkpoint and the recoveries.
    pub(crate) fn light(&self) -> anyhow::Result<&LightClient> {
        // The validators that a recovery replaced may have come back, and gone on by themselves.
        if let Some(trusted) = self.trust.trust_recovery.first() {
            anyhow::bail!("this chain does not pass through the recovery {trusted}");
        }
        match self.trust.checkpoint {
            Some(trusted) => anyhow::bail!("no epoch starts from the checkpoint {trusted}"),
            None => Ok(&self.light),
        }
    }

    /// The proof that `epoch` began. Epoch 0 needs none.
    pub(crate) fn epoch_proof(&self, epoch: u64) -> Option<Proof> {
        self.epochs.iter().find(|proof| proof.config.number == epoch).cloned().map(Proof::Epoch)
    }

    /// What `proof` shows about `subject`.
    pub(crate) fn verify(&self, subject: &Subject, proof: &Proof) -> anyhow::Result<Fact> {
        let fact = facts::establish(self.light()?, &self.genesis, subject, proof)?;
        if let (Some(max_age), Some(time_us)) = (self.trust.max_age, fact.time_us) {
            let now_us = Timestamp::now().as_microsecond().unsigned_abs();
            let age = SignedDuration::from_micros(now_us.saturating_sub(time_us) as i64);
            ensure!(age <= max_age, "the answer is {age:#} old");
        }
        Ok(fact)
    }

    /// `proof` with every epoch verified, so that a later check knows where its own epoch ended.
    pub(crate) fn bundle(&self, proof: Proof) -> ProofBundle {
        ProofBundle { genesis_hash: self.genesis_hash(), epochs: self.epochs.clone(), proof }
    }
}
