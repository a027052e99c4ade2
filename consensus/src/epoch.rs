//! A chain's fixed rules, and one epoch's validators and parameters.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::crypto::{Bls, Keyring, Scheme};
use crate::error::ensure;
use crate::sabotage::Rule;
use crate::{
    Hash, Height, Invalid, NetworkKey, Params, Protocol, Rotation, Round, Schedule, Validator,
    ValidatorIndex, View, validator,
};

/// What never changes over a chain's life.
#[derive(Clone, Debug)]
pub struct Spec {
    genesis_hash: Hash,
    protocol: Protocol,
    schedule: Arc<dyn Schedule>,
    scheme: Arc<dyn Scheme>,
    recoveries: Arc<[Hash]>,
    #[cfg(feature = "sabotage")]
    switched_off: Option<Rule>,
}

impl Spec {
    /// A chain with real signatures.
    pub fn new(genesis_hash: Hash, protocol: Protocol, rotation: Rotation) -> Self {
        Self::simulated(genesis_hash, protocol, Arc::new(rotation), Arc::new(Bls))
    }

    /// A chain with a scripted schedule or stand-in signatures.
    pub fn simulated(
        genesis_hash: Hash,
        protocol: Protocol,
        schedule: Arc<dyn Schedule>,
        scheme: Arc<dyn Scheme>,
    ) -> Self {
        Self {
            genesis_hash,
            protocol,
            schedule,
            scheme,
            recoveries: Arc::default(),
            #[cfg(feature = "sabotage")]
            switched_off: None,
        }
    }

    /// The same chain, for someone who takes the recovery blocks with these hashes as final.
    pub fn trusting(self, recoveries: &[Hash]) -> Self {
        Self { recoveries: recoveries.into(), ..self }
    }

    /// The recovery blocks that are trusted.
    pub fn recoveries(&self) -> &[Hash] {
        &self.recoveries
    }

    /// The hash that every signature is bound to. It also stands for block 0.
    pub fn genesis_hash(&self) -> Hash {
        self.genesis_hash
    }

    /// The protocol variant.
    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    pub(crate) fn pick(&self, view: View, candidates: &[(ValidatorIndex, u64)]) -> ValidatorIndex {
        self.schedule.pick(&self.genesis_hash, view, candidates)
    }

    /// What a key signs to say `value`: bound to a kind of message, this chain and an epoch.
    pub(crate) fn signed_bytes(&self, tag: &str, epoch: u64, value: &impl BorshSerialize) -> Hash {
        Hash::tagged(tag, &(self.genesis_hash, epoch, value))
    }

    /// The same chain with `rule` switched off.
    #[cfg(feature = "sabotage")]
    pub fn without(self, rule: Rule) -> Self {
        Self { switched_off: Some(rule), ..self }
    }

    #[cfg(feature = "sabotage")]
    pub(crate) fn enforces(&self, rule: Rule) -> bool {
        self.switched_off != Some(rule)
    }

    #[cfg(not(feature = "sabotage"))]
    pub(crate) fn enforces(&self, _: Rule) -> bool {
        true
    }
}

/// What genesis, or a validator change, decides for an epoch.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct EpochConfig {
    /// 0 at genesis, and one more with each change.
    pub number: u64,
    /// The validators, in the order that bitmaps use.
    pub validators: Vec<Validator>,
    /// The chain parameters.
    pub params: Params,
}

impl EpochConfig {
    /// The hash by which a header announces this epoch.
    pub fn hash(&self) -> Hash {
        Hash::tagged("fhs/v1/epoch", self)
    }

    /// Checks names, weights, addresses and parameters. [`Epoch::new`] checks the keys as well.
    pub fn check(&self) -> Result<(), Invalid> {
        validator::check_set(&self.validators)?;
        self.params.check()
    }
}

/// The block that an epoch starts from: genesis, or the block that holds its change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Anchor {
    /// The block's hash.
    pub block: Hash,
    /// Its height.
    pub height: Height,
    /// Its view. The epoch's first view is the next.
    pub view: View,
}

/// All that it takes to recognise an epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct EpochId {
    /// Its number.
    pub number: u64,
    /// Its [`EpochConfig::hash`].
    pub config_hash: Hash,
    /// The block that it starts from.
    pub anchor: Anchor,
}

/// A checked [`EpochConfig`], ready to verify signatures.
#[derive(Debug)]
pub struct Epoch {
    spec: Spec,
    config: EpochConfig,
    config_hash: Hash,
    anchor: Anchor,
    total_weight: u64,
    keyring: Box<dyn Keyring>,
}

impl Epoch {
    /// Checks `config`, keys and proofs of possession included.
    pub fn new(spec: Spec, config: EpochConfig, anchor: Anchor) -> Result<Self, Invalid> {
        config.check()?;
        Ok(Self {
            keyring: spec.scheme.keyring(&config.validators)?,
            total_weight: config.validators.iter().map(|validator| validator.weight).sum(),
            config_hash: config.hash(),
            spec,
            config,
            anchor,
        })
    }

    /// Epoch 0, anchored at genesis.
    pub fn first(spec: Spec, validators: Vec<Validator>, params: Params) -> Result<Self, Invalid> {
        let anchor = Anchor { block: spec.genesis_hash, height: Height(0), view: View(0) };
        Self::new(spec, EpochConfig { number: 0, validators, params }, anchor)
    }

    /// The chain's fixed rules.
    pub fn spec(&self) -> &Spec {
        &self.spec
    }

    /// The validators and parameters.
    pub fn config(&self) -> &EpochConfig {
        &self.config
    }

    /// What a [`ChainSummary`](crate::ChainSummary) knows this epoch by.
    pub fn id(&self) -> EpochId {
        EpochId { number: self.number(), config_hash: self.config_hash, anchor: self.anchor }
    }

    /// The block that the epoch starts from.
    pub fn anchor(&self) -> Anchor {
        self.anchor
    }

    /// The epoch's number.
    pub fn number(&self) -> u64 {
        self.config.number
    }

    /// The chain parameters.
    pub fn params(&self) -> &Params {
        &self.config.params
    }

    /// The validators, by index.
    pub fn validators(&self) -> &[Validator] {
        &self.config.validators
    }

    /// The validator at `index`.
    pub fn validator(&self, index: ValidatorIndex) -> Result<&Validator, Invalid> {
        self.validators().get(usize::from(index)).ok_or(Invalid::UnknownValidator { index })
    }

    /// The index of the validator whose node has this key.
    pub fn index_of(&self, peer: &NetworkKey) -> Option<ValidatorIndex> {
        (0..)
            .zip(self.validators())
            .find_map(|(index, v)| (v.network_key == *peer).then_some(index))
    }

    /// W, the sum of all weights.
    pub fn total_weight(&self) -> u64 {
        self.total_weight
    }

    /// Rule 1: ⌊2W/3⌋ + 1, so that any two quorums share more than a third of the weight.
    pub fn quorum(&self) -> u64 {
        2 * self.total_weight / 3 + 1
    }

    /// The validators' public keys.
    pub fn keyring(&self) -> &dyn Keyring {
        &*self.keyring
    }

    /// A round of this epoch.
    pub(crate) fn round(&self, view: View) -> Round {
        Round { epoch: self.number(), view }
    }

    pub(crate) fn weight_of(&self, indices: impl IntoIterator<Item = ValidatorIndex>) -> u64 {
        indices.into_iter().filter_map(|index| self.validator(index).ok()).map(|v| v.weight).sum()
    }

    pub(crate) fn require_quorum(&self, signers: &[ValidatorIndex]) -> Result<(), Invalid> {
        let (weight, quorum) = (self.weight_of(signers.iter().copied()), self.quorum());
        ensure(weight >= quorum, Invalid::NoQuorum { weight, quorum })
    }

    pub(crate) fn require_same(&self, found: u64) -> Result<(), Invalid> {
        ensure(found == self.number(), Invalid::Epoch { found, expected: self.number() })
    }
}
