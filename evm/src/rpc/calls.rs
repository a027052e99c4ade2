//! Runs a call that nobody has signed: for its result, its gas, or its access list.

use std::collections::BTreeMap;
use std::time::SystemTime;

use alloy_primitives::{Address, B256, Bytes, U64, U128, U256};
use fhs_ledger::{Rejection, State};
use revm::context::TxEnv;
use revm::context::result::{EVMError, ExecutionResult, InvalidTransaction, ResultAndState};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use super::chain::Reader;
use super::error::{Error, Result};
use super::objects::Access;
use super::params::{Arguments, BlockId, quantity};
use super::sandbox::{ReadBudget, Sandbox};
use crate::Evm;
use crate::fault::Fault;
use crate::machine::{Machine, Moment, Run};
use crate::state::{self, Account};
use crate::tracer::failure;

/// An estimate stops once it is within this share of the least that would do.
const ESTIMATE_SLACK: u64 = 64;
/// What a call that carries value gives its recipient for free.
const STIPEND: u64 = 2300;
/// Precompiles lie below this address.
const FIRST_ORDINARY_ADDRESS: u64 = 0x200;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", expecting = "a transaction object")]
pub(super) struct UnsignedCall {
    from: Option<Address>,
    to: Option<Address>,
    gas: Option<U64>,
    gas_price: Option<U128>,
    max_fee_per_gas: Option<U128>,
    max_priority_fee_per_gas: Option<U128>,
    value: Option<U256>,
    input: Option<Bytes>,
    data: Option<Bytes>,
    chain_id: Option<U64>,
    access_list: Option<Vec<Access>>,
    blob_versioned_hashes: Option<Vec<IgnoredAny>>,
    authorization_list: Option<Vec<IgnoredAny>>,
}

impl UnsignedCall {
    fn into_environment(self, chain_id: u64, max_gas: u64) -> Result<TxEnv> {
        let foreign = [&self.blob_versioned_hashes, &self.authorization_list];
        if foreign.into_iter().flatten().any(|list| !list.is_empty()) {
            return Err(Rejection::from(Fault::UnsupportedType).into());
        }
        if self.chain_id.is_some_and(|id| id != chain_id) {
            return Err(Rejection::WrongChain.into());
        }
        if self.input.is_some() && self.data.is_some() && self.input != self.data {
            return Err(Error::invalid("both \"data\" and \"input\" are set and not equal"));
        }
        let price = self.max_fee_per_gas.or(self.gas_price).unwrap_or_default();
        let tip = self.max_fee_per_gas.map(|_| self.max_priority_fee_per_gas.unwrap_or_default());
        Ok(TxEnv {
            tx_type: if tip.is_some() { 2 } else { 1 },
            caller: self.from.unwrap_or_default(),
            gas_limit: self
                .gas
                .filter(|gas| !gas.is_zero())
                .map_or(max_gas, |it| max_gas.min(it.to())),
            gas_price: price.to(),
            gas_priority_fee: tip.map(|tip| tip.to()),
            kind: self.to.into(),
            value: self.value.unwrap_or_default(),
            data: self.input.or(self.data).unwrap_or_default(),
            chain_id: Some(chain_id),
            access_list: Access::into_list(self.access_list.unwrap_or_default()),
            ..TxEnv::default()
        })
    }
}

/// What a call is to find in an account, in place of what is there.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(super) struct Override {
    balance: Option<U256>,
    nonce: Option<U64>,
    code: Option<Bytes>,
    /// All of its storage.
    state: Option<BTreeMap<U256, U256>>,
    /// Some of its storage.
    state_diff: Option<BTreeMap<U256, U256>>,
}

pub(super) type Overrides = BTreeMap<Address, Override>;

impl Override {
    fn apply(self, state: &mut dyn State, address: Address) {
        let mut account = Account::read(state, address);
        account.balance = self.balance.unwrap_or(account.balance);
        account.nonce = self.nonce.map_or(account.nonce, |nonce| nonce.to());
        account.incarnation += u64::from(self.state.is_some());
        if let Some(code) = self.code {
            account.set_code(state, &code);
        }
        account.write(state, address);
        for (slot, word) in self.state.into_iter().chain(self.state_diff).flatten() {
            state::write_word(state, &state::storage_key(address, account.incarnation, slot), word);
        }
    }
}

/// A call, ready to run as often as need be.
pub(super) struct Trial<'a> {
    pub(super) machine: Machine<'a>,
    pub(super) call: TxEnv,
    budget: &'a ReadBudget,
}

impl Trial<'_> {
    pub(super) fn with<T>(
        (evm, reader): (&Evm, &Reader<'_>),
        (request, block, overrides): (UnsignedCall, BlockId, Overrides),
        work: impl FnOnce(&mut Trial<'_>) -> Result<T>,
    ) -> Result<T> {
        let number = reader.require(block)?;
        let head = reader.head(number)?;
        let mut moment = head.moment;
        if block == BlockId::Pending {
            let now_us = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
            let time_us = now_us.max(moment.time_us);
            moment = Moment { number: number + 1, time_us, parent: head.hash };
        }
        reader.state(number, |state| {
            let budget = ReadBudget::new();
            let mut sandbox = Sandbox::new(state, &budget);
            overrides.into_iter().for_each(|(address, it)| it.apply(&mut sandbox, address));
            let mut machine = Machine::new(&evm.engine, &mut sandbox, moment);
            machine.relax();
            let mut call =
                request.into_environment(evm.chain_id(), machine.gas().transaction_limit())?;
            // A caller who names a price can have no more gas than they can pay for.
            let balance = Account::read(machine.state(), call.caller).balance;
            let affordable =
                balance.saturating_sub(call.value).checked_div(U256::from(call.gas_price));
            if let Some(gas) = affordable.filter(|gas| *gas >= 21_000) {
                call.gas_limit = call.gas_limit.min(gas.saturating_to());
            }
            work(&mut Trial { machine, call, budget: &budget })
        })?
    }

    fn run(&mut self, gas_limit: u64) -> Result<ResultAndState> {
        let run = self.machine.run(TxEnv { gas_limit, ..self.call.clone() });
        self.accept(run)
    }

    pub(super) fn accept(&self, run: Run) -> Result<ResultAndState> {
        self.budget.check()?;
        run.map_err(|error| match error {
            EVMError::Transaction(InvalidTransaction::LackOfFundForMaxFee { fee, balance }) => {
                let (cost, balance) = (fee.saturating_to(), balance.saturating_to());
                Rejection::Overdraft { cost, balance }.into()
            }
            EVMError::Transaction(
                InvalidTransaction::CallGasCostMoreThanGasLimit { .. }
                | InvalidTransaction::GasFloorMoreThanGasLimit { .. },
            ) => Rejection::from(Fault::IntrinsicGas).into(),
            other => Error::refused(other),
        })
    }

    /// Searches for the least gas with which the call succeeds.
    fn estimate(&mut self) -> Result<u64> {
        let mut enough = self.call.gas_limit;
        let result = self.run(enough)?.result;
        if let ExecutionResult::Halt { reason, .. } = &result
            && failure(reason.clone().into()) == "out of gas"
        {
            return Err(Error::refused(format_args!("gas required exceeds allowance ({enough})")));
        }
        // Refunds come only at the end, so a call needs more than it is charged for.
        let spent = result.gas().total_gas_spent().max(result.gas().floor_gas());
        output(result)?;
        // Most need just that, or what the calls within must hold back as well.
        let mut guesses = [spent, (spent + STIPEND) * 64 / 63].into_iter();
        let mut too_little = spent - 1;
        while enough - too_little > 1 {
            let guess = match guesses.find(|guess| (too_little + 1..enough).contains(guess)) {
                Some(guess) => guess,
                None if enough - too_little <= enough / ESTIMATE_SLACK => break,
                None => too_little.midpoint(enough).min(2 * too_little),
            };
            match self.run(guess)?.result.is_success() {
                true => enough = guess,
                false => too_little = guess,
            }
        }
        Ok(enough)
    }
}

fn output(result: ExecutionResult) -> Result<Bytes> {
    match result {
        ExecutionResult::Success { output, .. } => Ok(output.into_data()),
        ExecutionResult::Revert { output, .. } => Err(Error::reverted(&output)),
        ExecutionResult::Halt { reason, .. } => Err(Error::refused(failure(reason.into()))),
    }
}

pub(super) fn call(evm: &Evm, reader: &Reader<'_>, arguments: &Arguments<'_>) -> Result<Bytes> {
    let asked = (arguments.get(0)?, arguments.or_default(1)?, arguments.or_default(2)?);
    Trial::with((evm, reader), asked, |trial| output(trial.run(trial.call.gas_limit)?.result))
}

/// An idle chain's latest block may be a minute old, and the transaction will run in a new one.
fn upcoming(arguments: &Arguments<'_>) -> Result<(UnsignedCall, BlockId, Overrides)> {
    let block = Some(arguments.or_default(1)?).filter(|block| *block != BlockId::Latest);
    Ok((arguments.get(0)?, block.unwrap_or(BlockId::Pending), arguments.or_default(2)?))
}

pub(super) fn estimate_gas(
    evm: &Evm,
    reader: &Reader<'_>,
    arguments: &Arguments<'_>,
) -> Result<U64> {
    Trial::with((evm, reader), upcoming(arguments)?, |trial| trial.estimate().map(quantity))
}

pub(super) fn access_list(
    evm: &Evm,
    reader: &Reader<'_>,
    arguments: &Arguments<'_>,
) -> Result<Value> {
    Trial::with((evm, reader), upcoming(arguments)?, |trial| {
        let (from, to, gas) = (trial.call.caller, trial.call.kind.into_to(), trial.call.gas_limit);
        let mut list = Vec::new();
        for (address, account) in trial.run(gas)?.state {
            let is_precompile = U256::from_be_slice(&address[..]) < FIRST_ORDINARY_ADDRESS;
            let is_warm = address == from || Some(address) == to || account.is_created();
            let mut storage_keys = Vec::from_iter(account.storage.into_keys().map(B256::from));
            storage_keys.sort_unstable();
            if !storage_keys.is_empty() || !(is_warm || is_precompile) {
                list.push(Access { address, storage_keys });
            }
        }
        list.sort_unstable_by_key(|access| access.address);
        trial.call.access_list = Access::into_list(list.clone());
        let result = trial.run(gas)?.result;
        let mut answer = json!({ "accessList": list, "gasUsed": quantity(result.tx_gas_used()) });
        match result {
            ExecutionResult::Success { .. } => {}
            ExecutionResult::Revert { .. } => answer["error"] = json!("execution reverted"),
            ExecutionResult::Halt { reason, .. } => answer["error"] = json!(failure(reason.into())),
        }
        Ok(answer)
    })
}
