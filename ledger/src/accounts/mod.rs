//! The `accounts` application: signed transfers, and records in each sender's own key space.
//!
//! Build a transaction with [`Unsigned::sign`] and take one apart with [`Signed::parse`]. The
//! functions here read the application's state, and name its keys for proofs.

mod signature;
mod state;
mod transaction;

use fhs_consensus::{Hash, Transaction};
use fhs_genesis::{Address, Genesis};

pub use self::state::{
    BURNED_KEY, account, account_key, burned, decode_account, decode_burned, parse_account_key,
    parse_record_key, record, record_key,
};
pub use self::transaction::{Call, MAX_KEY_BYTES, Signed, Unsigned, VERSION};
use crate::{
    Account, Application, Context, Description, Envelope, Receipt, Rejection, State, StateRead,
};

/// The `accounts` application. Balances and burned fees always add up to the genesis supply.
#[derive(Clone, Copy, Debug, Default)]
pub struct Accounts;

impl Application for Accounts {
    fn name(&self) -> &str {
        "accounts"
    }

    fn genesis(&self, genesis: &Genesis, state: &mut dyn State) {
        for funded in &genesis.accounts {
            let account = Account { balance: funded.balance, nonce: 0 };
            state::put_account(state, &funded.address, account);
        }
    }

    fn inspect(&self, context: &Context, transaction: &Transaction) -> Result<Envelope, Rejection> {
        let signed = Signed::parse(transaction.bytes())?;
        signed.check_chain(&context.genesis_hash)?;
        let Unsigned { nonce, expiry_us, call } = signed.unsigned;
        let cost = context.fee(transaction.bytes().len()).saturating_add(call.amount());
        Ok(Envelope::sequenced(signed.sender, nonce, cost).expiring(expiry_us))
    }

    fn authenticate(
        &self,
        genesis_hash: &Hash,
        transactions: &[&Transaction],
    ) -> Vec<Result<(), Rejection>> {
        signature::verify_all(genesis_hash, transactions)
    }

    fn account(&self, state: &dyn StateRead, address: &Address) -> Option<Account> {
        account(state, address)
    }

    fn execute(
        &self,
        context: &Context,
        state: &mut dyn State,
        transaction: &Transaction,
        touched: &mut Vec<Address>,
    ) -> Receipt {
        execute(context, state, transaction.bytes(), touched).unwrap_or_else(Receipt::from)
    }

    fn foresee(&self, transaction: &Transaction, note: &mut dyn FnMut(&[u8])) {
        let Ok(Signed { sender, unsigned, .. }) = Signed::parse(transaction.bytes()) else {
            return;
        };
        note(&account_key(&sender));
        if let Call::Transfer { to, .. } = unsigned.call {
            note(&account_key(&to));
        }
    }

    fn describe(&self, transaction: &Transaction) -> Option<Description> {
        let Signed { sender, unsigned, .. } = Signed::parse(transaction.bytes()).ok()?;
        let description = match unsigned.call {
            Call::Transfer { to, amount } => {
                Description::new("transfer").recipient(to).amount(amount)
            }
            Call::Put { key, .. } => Description::new("put").quoting(key),
            Call::Delete { key } => Description::new("delete").quoting(key),
        };
        Some(description.sender(sender).nonce(unsigned.nonce))
    }
}

/// An error means that the transaction is out of sequence, and that nothing was written.
fn execute(
    context: &Context,
    state: &mut dyn State,
    bytes: &[u8],
    touched: &mut Vec<Address>,
) -> Result<Receipt, Rejection> {
    let signed = Signed::parse(bytes)?;
    let (address, nonce) = (signed.sender, signed.unsigned.nonce);
    let mut sender = account(state, &address).ok_or(Rejection::UnknownSender)?;
    if nonce < sender.nonce {
        return Err(Rejection::UsedNonce { nonce, next: sender.nonce });
    }
    if nonce > sender.nonce {
        return Err(Rejection::NonceGap { nonce, next: sender.nonce });
    }

    // From here on a failure still takes the nonce and the fee, so that the sender's later
    // transactions go on, and so that failing is not a free way to fill blocks.
    sender.nonce = nonce.checked_add(1).ok_or(Rejection::Overflow)?;
    touched.push(address);
    let full_fee = context.fee(bytes.len());
    let fee = full_fee.min(sender.balance);
    let outcome = context
        .check_expiry(signed.unsigned.expiry_us)
        .and_then(|()| check_funds(sender.balance, full_fee, signed.unsigned.call.amount()))
        .and_then(|()| carry_out(state, &signed, touched));
    sender.balance -= fee + outcome.as_ref().unwrap_or(&0);
    state::put_account(state, &address, sender);
    state::burn(state, fee);
    Ok(match outcome {
        Ok(_) => Receipt::Success { fee },
        Err(reason) => Receipt::Failed { fee, reason },
    })
}

fn check_funds(balance: u128, fee: u128, amount: u128) -> Result<(), Rejection> {
    match fee.checked_add(amount) {
        Some(cost) if cost <= balance => Ok(()),
        cost => Err(Rejection::Overdraft { cost: cost.unwrap_or(u128::MAX), balance }),
    }
}

/// Does all that the call asks but debit the sender, and returns the amount to debit.
fn carry_out(
    state: &mut dyn State,
    signed: &Signed<'_>,
    touched: &mut Vec<Address>,
) -> Result<u128, Rejection> {
    match signed.unsigned.call {
        Call::Transfer { to, .. } if to == signed.sender => {}
        Call::Transfer { to, amount } => {
            let mut recipient = account(state, &to).unwrap_or_default();
            recipient.balance = recipient.balance.checked_add(amount).ok_or(Rejection::Overflow)?;
            state::put_account(state, &to, recipient);
            touched.push(to);
            return Ok(amount);
        }
        Call::Put { key, value } => state.put(&record_key(&signed.sender, key), value),
        Call::Delete { key } => state.delete(&record_key(&signed.sender, key)),
    }
    Ok(0)
}
