//! System transactions that are waiting for a block: one change, and one proof per offender.

use super::Replica;
use crate::limits::MAX_SYSTEM_TRANSACTIONS;
use crate::{
    Action, ChainState, Evidence, Invalid, Message, Notice, Now, Recipient, SystemCall,
    SystemTransaction, ValidatorIndex,
};

/// Whom `transaction` accuses; `None` for a change.
fn accused<'a>(state: &'a ChainState, transaction: &SystemTransaction) -> Option<&'a str> {
    match transaction.call() {
        SystemCall::Ban(evidence) => state.offender(evidence).ok(),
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
        self.admit(transaction.clone())?;
        self.send(Recipient::Validators, Message::System(transaction));
        Ok(self.settle())
    }

    /// The system transactions that are waiting for a block.
    pub fn pending(&self) -> &[SystemTransaction] {
        &self.pending
    }

    /// Whether proof against this validator of the current set is waiting for a block.
    pub(super) fn is_accused(&self, index: ValidatorIndex) -> bool {
        let name = self.term.epoch.validator(index).ok().map(|validator| validator.name.as_str());
        let mut names = self.pending.iter().filter_map(|proof| accused(self.tree.root(), proof));
        names.any(|accused| Some(accused) == name)
    }

    /// Keeps and shares proof of what we witnessed, unless it fails or adds nothing.
    pub(super) fn accuse(&mut self, evidence: Evidence) {
        let transaction = SystemTransaction::new(SystemCall::Ban(evidence));
        if self.admit(transaction.clone()) == Ok(true) {
            self.send(Recipient::Validators, Message::System(transaction));
        }
    }

    /// Says whether the transaction is new. The cheap refusals come before any signature check.
    pub(super) fn admit(&mut self, transaction: SystemTransaction) -> Result<bool, Invalid> {
        if self.pending.contains(&transaction) {
            return Ok(false);
        }
        let root = self.tree.root();
        root.check_system(&transaction, self.view())?;
        let name = accused(root, &transaction).map(str::to_owned);
        if self.pending.iter().any(|other| accused(root, other) == name.as_deref()) {
            return Err(
                name.map_or(Invalid::ChangePending, |name| Invalid::AlreadyAccused { name })
            );
        }
        root.verify_system(&transaction, self.view())?;
        self.pending.push(transaction.clone());
        self.actions.push(Action::StorePending(self.pending.clone()));
        if let Some(validator) = name {
            self.notice(Notice::Accused { validator, transaction });
        }
        Ok(true)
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
