//! System transactions that are waiting for a block: one change, and one proof per offender.

use super::Replica;
use crate::limits::MAX_SYSTEM_TRANSACTIONS;
use crate::sabotage::Rule;
use crate::{
    Action, ChainState, Evidence, Invalid, Message, Notice, Now, Recipient, Round, SystemCall,
    SystemTransaction, ValidatorIndex,
};

/// Whom `transaction` accuses, and of an offence in which round; `None` for a change.
fn accusation<'a>(
    state: &'a ChainState,
    transaction: &SystemTransaction,
) -> Option<(&'a str, Round)> {
    match transaction.call() {
        SystemCall::Ban(evidence) => Some((state.offender(evidence).ok()?, evidence.round())),
        SystemCall::Change(_) => None,
    }
}

impl Replica {
    /// Checks a system transaction from a client, keeps it for a block, and shares it.
    pub fn submit(
        &mut self,
        transaction: SystemTransaction,
        now: Now,
    ) -> Result<Vec<Action>, Invalid> {
        self.now = now;
        if !self.pending.contains(&transaction) {
            self.check_wanted(&transaction)?;
            self.admit(transaction.clone())?;
        }
        self.send(Recipient::Validators, Message::System(transaction));
        Ok(self.settle())
    }

    /// The system transactions that are waiting for a block.
    pub fn pending(&self) -> &[SystemTransaction] {
        &self.pending
    }

    /// The round of the offence that waiting proof convicts `name` of.
    fn accused_in(&self, name: &str) -> Option<Round> {
        let mut accusations = self.pending.iter().filter_map(|t| accusation(self.tree.root(), t));
        accusations.find_map(|(accused, round)| (accused == name).then_some(round))
    }

    /// Whether proof against this validator of the current set is waiting for a block.
    pub(super) fn is_accused(&self, index: ValidatorIndex) -> bool {
        self.term.epoch.validator(index).is_ok_and(|v| self.accused_in(&v.name).is_some())
    }

    /// Whether we would keep proof that this validator of the current set offended in `round`.
    pub(super) fn could_convict(&self, index: ValidatorIndex, round: Round) -> bool {
        self.term
            .epoch
            .validator(index)
            .is_ok_and(|v| self.check_accusation(&v.name, round).is_ok())
    }

    /// An offender can hand in proof against itself that is about to expire, so proof that will
    /// last longer takes its place. It must be much better, or the offender could have us check one
    /// proof after another: of a later epoch, good for twice as long, or the first of this view.
    fn check_accusation(&self, name: &str, round: Round) -> Result<(), Invalid> {
        let (root, now) = (self.tree.root(), self.round());
        root.check_offence(name, round, now.view)?;
        let views_left = |round| root.views_to_prove(round, now.view);
        let is_better = |held: Round| {
            held.epoch < round.epoch
                || 2 * views_left(held) <= views_left(round)
                || (held < now && now <= round)
        };
        match self
            .accused_in(name)
            .is_none_or(|held| is_better(held) && self.enforces(Rule::BetterProof))
        {
            true => Ok(()),
            false => Err(Invalid::AlreadyAccused { name: name.to_owned() }),
        }
    }

    /// Whether we would keep the transaction if its signatures were good. This checks none.
    fn check_wanted(&self, transaction: &SystemTransaction) -> Result<(), Invalid> {
        let root = self.tree.root();
        root.check_system(transaction, self.view())?;
        match accusation(root, transaction) {
            Some((name, round)) => self.check_accusation(name, round),
            None if self.pending.iter().any(|t| t.change().is_some()) => {
                Err(Invalid::ChangePending)
            }
            None => Ok(()),
        }
    }

    /// Keeps and shares proof of what we witnessed, unless it fails or adds nothing.
    pub(super) fn accuse(&mut self, evidence: Evidence) {
        drop(self.on_system(SystemTransaction::new(SystemCall::Ban(evidence))));
    }

    /// Fails only if the transaction is false. New proof is passed on, since it may have been shown
    /// to us alone, and could expire before our own turn.
    pub(super) fn on_system(&mut self, transaction: SystemTransaction) -> Result<(), Invalid> {
        if self.check_wanted(&transaction).is_ok() {
            self.admit(transaction.clone())?;
            if transaction.change().is_none() && self.enforces(Rule::InformedPrimary) {
                self.send(Recipient::Validators, Message::System(transaction));
            }
        }
        Ok(())
    }

    /// Verifies a wanted transaction, and keeps it in place of any other against the same offender.
    fn admit(&mut self, transaction: SystemTransaction) -> Result<(), Invalid> {
        let root = self.tree.root();
        root.verify_system_signatures(&transaction)?;
        let accused = |transaction: &_| accusation(root, transaction).map(|(name, _)| name);
        let name = accused(&transaction).map(str::to_owned);
        self.pending.retain(|other| accused(other) != name.as_deref());
        self.pending.push(transaction.clone());
        self.actions.push(Action::StorePending(self.pending.clone()));
        if let Some(validator) = name {
            self.notice(Notice::Accused { validator, transaction });
        }
        Ok(())
    }

    /// Drops what has committed, or never can.
    pub(super) fn prune_pending(&mut self) {
        let (root, view, before) = (self.tree.root(), self.term.current.view, self.pending.len());
        self.pending.retain(|transaction| root.check_system(transaction, view).is_ok());
        if self.pending.len() < before {
            self.actions.push(Action::StorePending(self.pending.clone()));
        }
    }

    /// What a child of `parent` could hold in this view: evidence first, then the change.
    pub(super) fn includable_system(&self, parent: &ChainState) -> Vec<SystemTransaction> {
        let fits = |transaction: &&SystemTransaction| {
            !parent.is_sealing() && parent.check_system(transaction, self.view()).is_ok()
        };
        let mut system: Vec<_> = self.pending.iter().filter(fits).cloned().collect();
        system.sort_by_key(|transaction| transaction.change().is_some());
        system.truncate(MAX_SYSTEM_TRANSACTIONS);
        system
    }
}
