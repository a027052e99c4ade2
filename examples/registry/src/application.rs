//! A registry of names: the transaction `NAME=VALUE` binds a name that is still free, for ever.

use fhs_consensus::Transaction;
use fhs_genesis::{Address, Genesis};
use fhs_ledger::{Account, Application, Context, Envelope, Receipt, Rejection, State, StateRead};

pub(crate) struct Registry;

/// A claim's name and value.
fn parse(transaction: &Transaction) -> Result<(&str, &str), Rejection> {
    let claim = str::from_utf8(transaction.bytes()).ok().and_then(|text| text.split_once('='));
    claim.filter(|(name, _)| (1..=64).contains(&name.len())).ok_or(Rejection::Malformed)
}

/// The same, if nobody has the name yet.
fn parse_free<'a>(
    state: &dyn StateRead,
    transaction: &'a Transaction,
) -> Result<(&'a str, &'a str), Rejection> {
    let (name, value) = parse(transaction)?;
    match state.get(name.as_bytes()) {
        Some(_) => Err(Rejection::custom(1, "the name is taken")),
        None => Ok((name, value)),
    }
}

impl Application for Registry {
    fn name(&self) -> &str {
        "registry"
    }

    fn genesis(&self, genesis: &Genesis, state: &mut dyn State) {
        if let Some(name) = genesis.settings["reserved"].as_str() {
            state.put(name.as_bytes(), b"reserved");
        }
    }

    fn inspect(&self, _: &Context, transaction: &Transaction) -> Result<Envelope, Rejection> {
        parse(transaction).map(|_| Envelope::default())
    }

    /// Spares blocks the claims that are sure to fail. Two rivals can still get past it together,
    /// so `execute` checks again.
    fn admit(
        &self,
        state: &dyn StateRead,
        transaction: &Transaction,
        _: &Envelope,
    ) -> Result<Option<Account>, Rejection> {
        parse_free(state, transaction).map(|_| None)
    }

    fn execute(
        &self,
        _: &Context,
        state: &mut dyn State,
        transaction: &Transaction,
        _: &mut Vec<Address>,
    ) -> Receipt {
        match parse_free(state, transaction) {
            Ok((name, value)) => {
                state.put(name.as_bytes(), value.as_bytes());
                Receipt::SUCCESS
            }
            Err(reason) => reason.into(),
        }
    }
}
