//! Transactions: the system's, and those of the accounts application.

use std::collections::BTreeMap;

use anyhow::Result;
use fhs_consensus::{ChainState, SystemCall, SystemTransaction, Transaction, View};
use fhs_ledger::accounts::{self, Accounts};
use fhs_ledger::{Application, Context};

use crate::chain::Chain;
use crate::target::{Target, Verdict, canonical, require};

type State = BTreeMap<Vec<u8>, Vec<u8>>;

pub(crate) fn target(chain: &Chain) -> Result<Target<'_>> {
    let changes = chain.blocks.iter().flat_map(|block| &block.body().system);
    let changes = changes.filter_map(|one| one.change().cloned()).map(SystemCall::Change);
    let calls = chain.evidence.iter().cloned().map(SystemCall::Ban).chain(changes);
    let calls = calls.map(|call| SystemTransaction::new(call).transaction().bytes().to_vec());
    let signed = &chain.blocks[0].body().transactions;
    let (at_genesis, mut opening) = (chain.remembering_genesis()?, State::new());
    Accounts.genesis(&chain.genesis, &mut opening);
    let context = Context::after(&at_genesis, 1);
    Ok(Target::default().with(b's', calls, move |input| system(&at_genesis, input)).with(
        b'a',
        signed.iter().map(|one| one.bytes().to_vec()),
        move |input| account(&context, &opening, signed, &Transaction::new(input.to_vec())),
    ))
}

fn system(chain: &ChainState, input: &[u8]) -> Verdict {
    let again = SystemTransaction::parse(&Transaction::new(input.to_vec())).map(|system| {
        let _ = chain.verify_system(&system, View(2));
        SystemTransaction::new(system.call().clone()).transaction().bytes().to_vec()
    });
    canonical(input, again)
}

fn account(
    context: &Context,
    opening: &State,
    signed: &[Transaction],
    transaction: &Transaction,
) -> Verdict {
    // Execution must be total, and a faulty primary need not screen what it proposes.
    let (application, mut state): (&dyn Application, _) = (&Accounts, opening.clone());
    let receipt = application.execute(context, &mut state, transaction, &mut Vec::new());
    require(receipt.had_effect() || state == *opening, "a write with no effect")?;
    require(supply(&state) == supply(opening), "the supply changed")?;
    let _ = application.describe(transaction);
    let Ok(envelope) = application.screen(context, transaction) else { return Ok(false) };
    let _ = application.admit(opening, transaction, &envelope);
    let is_authentic = application.authenticate(&context.genesis_hash, &[transaction])[0].is_ok();
    require(is_authentic == signed.contains(transaction), "a changed transaction is authentic")?;
    Ok(true)
}

fn supply(state: &State) -> u128 {
    let accounts = state.iter().filter(|(key, _)| accounts::parse_account_key(key).is_some());
    let balances = accounts.filter_map(|(_, value)| accounts::decode_account(value));
    balances.map(|account| account.balance).sum::<u128>() + accounts::burned(state)
}
