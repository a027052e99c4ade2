//! What consensus knows of a chain as of one block: a pure fold over its blocks.

use std::sync::Arc;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::error::{at_most, ensure};
use crate::limits::MAX_EXECUTION_LAG;
use crate::{
    Anchor, Blacklist, Block, Cause, Epoch, EpochId, Evidence, ExecutionResult, Hash, Header,
    Height, Invalid, Round, SystemCall, SystemTransaction, Transition, ValidatorIndex, View,
};

/// How far ahead of the chain the view of a provable offence may be.
const EVIDENCE_LEAD_VIEWS: u64 = 1024;

/// A [`ChainState`] without its epochs' bulk. The state root covers it, so a snapshot or a light
/// client can trust it.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ChainSummary {
    /// The last block's hash.
    pub block: Hash,
    /// Its height.
    pub height: Height,
    /// Its view.
    pub view: View,
    /// Its time.
    pub time_us: u64,
    /// The execution result in its header.
    pub executed: ExecutionResult,
    /// The last height that held a transaction.
    pub last_busy: Height,
    /// The epoch that the next block belongs to.
    pub epoch: EpochId,
    /// The epoch before that one.
    pub previous_epoch: Option<EpochId>,
    /// The blacklist after the last block.
    pub blacklist: Arc<Blacklist>,
    /// The highest block that this chain commits once the last block has a QC.
    pub settled_height: Height,
    /// The blacklist after that block. It picks the next block's primary: every replica that holds
    /// the QC agrees on it, whatever else each has committed.
    pub settled_blacklist: Arc<Blacklist>,
}

impl ChainSummary {
    /// What the state root covers.
    pub fn hash(&self) -> Hash {
        Hash::tagged("fhs/v1/chain", self)
    }
}

/// The validators, blacklist and position of a chain after one block. Cheap to clone.
#[derive(Clone, Debug)]
pub struct ChainState {
    summary: ChainSummary,
    epoch: Arc<Epoch>,
    previous: Option<Arc<Epoch>>,
    /// Set from a change block on, until that block commits.
    next: Option<Arc<Epoch>>,
}

impl ChainState {
    /// The state at block 0.
    pub fn genesis(epoch: Arc<Epoch>, time_us: u64) -> Self {
        let summary = ChainSummary {
            block: epoch.anchor().block,
            height: Height(0),
            view: View(0),
            time_us,
            executed: ExecutionResult::default(),
            last_busy: Height(0),
            epoch: epoch.id(),
            previous_epoch: None,
            blacklist: Arc::default(),
            settled_height: Height(0),
            settled_blacklist: Arc::default(),
        };
        Self { summary, epoch, previous: None, next: None }
    }

    /// Rebuilds a committed state from its summary, its epoch and the epoch before.
    pub fn restore(
        summary: ChainSummary,
        epoch: Arc<Epoch>,
        previous: Option<Arc<Epoch>>,
    ) -> Result<Self, Invalid> {
        let matches = summary.epoch == epoch.id()
            && summary.previous_epoch == previous.as_ref().map(|epoch| epoch.id());
        ensure(matches, Invalid::malformed("chain state", "the epochs are not its own"))?;
        Ok(Self { summary, epoch, previous, next: None })
    }

    /// Everything but the epochs.
    pub fn summary(&self) -> &ChainSummary {
        &self.summary
    }

    /// The last block's height.
    pub fn height(&self) -> Height {
        self.summary.height
    }

    /// The epoch that the next block belongs to.
    pub fn epoch(&self) -> &Arc<Epoch> {
        &self.epoch
    }

    /// The epoch before, whose offences can still be proved.
    pub fn previous_epoch(&self) -> Option<&Arc<Epoch>> {
        self.previous.as_ref()
    }

    /// Who may propose a child of the last block in `view`.
    pub fn primary(&self, view: View) -> ValidatorIndex {
        self.summary.settled_blacklist.primary(&self.epoch, view)
    }

    /// The state once `block`, which must be final, has committed on top of this one.
    pub fn commit(&self, block: &Block) -> Result<Self, Invalid> {
        ensure(block.header().transition != Transition::Seal, Invalid::NotFinal)?;
        Ok(self.extend(block)?.committed())
    }

    /// Whether a block of `view` on this chain may hold `transaction`, signatures included.
    pub fn verify_system(
        &self,
        transaction: &SystemTransaction,
        view: View,
    ) -> Result<(), Invalid> {
        self.check_system(transaction, view)?;
        self.verify_system_signatures(transaction)
    }

    /// The part of [`ChainState::verify_system`] on which all nodes agree, whatever their state.
    pub(crate) fn verify_system_signatures(
        &self,
        transaction: &SystemTransaction,
    ) -> Result<(), Invalid> {
        match transaction.call() {
            SystemCall::Ban(evidence) => evidence.verify(self.epoch_of(evidence)?),
            SystemCall::Change(change) => change.verify(&self.epoch),
        }
    }

    /// The part of [`ChainState::verify_system`] that changes as the chain grows.
    pub(crate) fn check_system(&self, call: &SystemTransaction, view: View) -> Result<(), Invalid> {
        match call.call() {
            SystemCall::Ban(evidence) => {
                self.check_offence(self.offender(evidence)?, evidence.round(), view)
            }
            SystemCall::Change(change) => change.check_follows(&self.epoch),
        }
    }

    /// The view that an offence in `round` counts from. One in the last epoch is no later than
    /// this epoch's start.
    fn view_of_offence(&self, round: Round) -> View {
        let is_current = round.epoch == self.epoch.number();
        if is_current { round.view } else { round.view.min(self.epoch.anchor().view) }
    }

    /// In how many views, from `view` on, a block may still hold proof of an offence in `round`.
    pub(crate) fn views_to_prove(&self, round: Round, view: View) -> u64 {
        (self.view_of_offence(round) + self.epoch.params().evidence_views + 1).since(view)
    }

    /// Whether a block of `view` may hold true proof that `name` offended in `round`.
    pub(crate) fn check_offence(
        &self,
        name: &str,
        round: Round,
        view: View,
    ) -> Result<(), Invalid> {
        let (params, happened) = (self.epoch.params(), self.view_of_offence(round));
        // A conviction answers for every offence up to its own. One from far ahead would shield
        // the offender after its ban.
        let is_near = happened.since(view) <= EVIDENCE_LEAD_VIEWS.min(params.ban_views);
        ensure(is_near, Invalid::EvidenceTooEarly { round })?;
        let is_recent = view.since(happened) <= params.evidence_views;
        ensure(is_recent, Invalid::EvidenceTooOld { round })?;
        if self.summary.blacklist.has_answered(name, round, view) {
            return Err(Invalid::AlreadyBanned { name: name.to_owned() });
        }
        Ok(())
    }

    fn epoch_of(&self, evidence: &Evidence) -> Result<&Epoch, Invalid> {
        let round = evidence.round();
        match [&self.epoch].into_iter().chain(&self.previous).find(|e| e.number() == round.epoch) {
            Some(epoch) => Ok(epoch),
            None if round.epoch > self.epoch.number() => Err(Invalid::EvidenceTooEarly { round }),
            None => Err(Invalid::EvidenceTooOld { round }),
        }
    }

    /// The name of the validator that `evidence` accuses.
    pub fn offender(&self, evidence: &Evidence) -> Result<&str, Invalid> {
        Ok(&self.epoch_of(evidence)?.validator(evidence.offender())?.name)
    }

    /// Whether this chain holds a change, so that only seals may follow.
    pub(crate) fn is_sealing(&self) -> bool {
        self.next.is_some()
    }

    /// Rule 3: the heights that a child's execution result may be for.
    pub(crate) fn result_heights(&self) -> (Height, Height) {
        let ChainSummary { executed, settled_height, .. } = &self.summary;
        let oldest = Height(settled_height.0.saturating_sub(MAX_EXECUTION_LAG));
        (executed.height.max(oldest), *settled_height)
    }

    /// Whether `block`, justified and signed, is a valid child of the last block. What depends on
    /// the voter, its clock and its own execution, is left for the vote. Signatures are checked
    /// last, and not in the system transactions that are `verified` already.
    pub(crate) fn check_child(
        &self,
        block: &Block,
        verified: &[SystemTransaction],
    ) -> Result<(), Invalid> {
        let (header, body, params) = (block.header(), block.body(), self.epoch.params());
        let (author, view) = (header.author, header.view);
        self.check_link(header)?;
        ensure(author == self.primary(view), Invalid::NotPrimary { author, view })?;
        ensure(header.time_us > self.summary.time_us, Invalid::TimeNotRising)?;
        let (found, (least, most)) = (header.executed.height, self.result_heights());
        ensure((least..=most).contains(&found), Invalid::ExecutionHeight { found, least, most })?;

        let mut size = 0;
        for transaction in &body.transactions {
            let bytes = transaction.bytes();
            at_most("a transaction's size", bytes.len(), params.max_transaction_bytes as usize)?;
            if SystemTransaction::is_system(bytes) {
                return Err(Invalid::malformed("block", "a system transaction is out of place"));
            }
            size += transaction.block_bytes();
        }
        at_most("the body's size", size, params.max_block_bytes as usize)?;

        ensure(header.transition == self.transition(&body.system), Invalid::Transition)?;
        ensure(!self.is_sealing() || body.is_empty(), Invalid::Transition)?;
        let mut accused = Vec::new();
        for (position, transaction) in body.system.iter().enumerate() {
            match transaction.call() {
                SystemCall::Change(_) => {
                    ensure(position + 1 == body.system.len(), Invalid::Transition)?
                }
                SystemCall::Ban(evidence) => {
                    let name = self.offender(evidence)?;
                    ensure(!accused.contains(&name), Invalid::AlreadyBanned { name: name.into() })?;
                    accused.push(name);
                }
            }
            self.check_system(transaction, view)?;
        }
        let mut unverified = body.system.iter().filter(|other| !verified.contains(other));
        unverified.try_for_each(|transaction| self.verify_system_signatures(transaction))
    }

    /// The transition of a child that holds these system transactions.
    pub(crate) fn transition(&self, system: &[SystemTransaction]) -> Transition {
        match system.last().and_then(SystemTransaction::change) {
            _ if self.is_sealing() => Transition::Seal,
            Some(change) => Transition::Change(change.next.hash()),
            None => Transition::None,
        }
    }

    fn check_link(&self, header: &Header) -> Result<(), Invalid> {
        self.epoch.require_same(header.epoch)?;
        let tip = &self.summary;
        let linked = (header.parent.block(), header.parent.view()) == (tip.block, tip.view)
            && header.height == tip.height + 1;
        ensure(linked, Invalid::Unlinked { height: header.height })
    }

    /// The state after `block`, which must be checked or certified, while it is uncommitted.
    pub(crate) fn extend(&self, block: &Block) -> Result<Self, Invalid> {
        let (header, before) = (block.header(), &self.summary);
        self.check_link(header)?;
        let mut next = self.next.clone();
        let mut blacklist = Blacklist::clone(&before.blacklist);
        blacklist.note_block(&self.epoch, header, &before.settled_blacklist);
        for transaction in &block.body().system {
            match transaction.call() {
                SystemCall::Ban(evidence) => {
                    let offence = evidence.offence();
                    let cause = Cause::Banned { offence, transaction: transaction.hash() };
                    blacklist.ban(
                        &self.epoch,
                        header,
                        self.offender(evidence)?,
                        evidence.round(),
                        cause,
                    );
                }
                SystemCall::Change(change) => {
                    let anchor =
                        Anchor { block: block.hash(), height: header.height, view: header.view };
                    let epoch = Epoch::new(self.epoch.spec().clone(), change.next.clone(), anchor)?;
                    next = Some(Arc::new(epoch));
                }
            }
        }
        let mut summary = ChainSummary {
            block: block.hash(),
            height: header.height,
            view: header.view,
            time_us: header.time_us,
            executed: header.executed,
            last_busy: if block.body().is_empty() { before.last_busy } else { header.height },
            blacklist: Arc::new(blacklist),
            ..before.clone()
        };
        if header.commits_parent(&self.epoch) {
            summary.settled_height = before.height;
            summary.settled_blacklist = before.blacklist.clone();
        }
        Ok(Self { summary, epoch: self.epoch.clone(), previous: self.previous.clone(), next })
    }

    /// This state once its block commits: a change then takes effect.
    pub(crate) fn committed(mut self) -> Self {
        if let Some(next) = self.next.take() {
            let summary = &mut self.summary;
            Arc::make_mut(&mut summary.blacklist).enter_epoch(&self.epoch, &next);
            summary.settled_height = summary.height;
            summary.settled_blacklist = summary.blacklist.clone();
            summary.previous_epoch = Some(summary.epoch);
            summary.epoch = next.id();
            self.previous = Some(std::mem::replace(&mut self.epoch, next));
        }
        self
    }
}
