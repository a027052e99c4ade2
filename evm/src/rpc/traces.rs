//! Runs a transaction again, or a call for the first time, and gives its tree of calls.

use alloy_primitives::B256;
use fhs_consensus::Height;
use revm::context::result::ResultAndState;
use serde::Deserialize;

use super::calls::{Overrides, Trial};
use super::chain::Reader;
use super::error::{Error, Result};
use super::params::{Arguments, quantity};
use super::sandbox::{ReadBudget, Sandbox};
use crate::Evm;
use crate::change::Approved;
use crate::machine::Machine;
use crate::tracer::{Frame, MAX_TRACE_BYTES, MAX_TRACE_DEPTH, Tracer};
use crate::transaction::Signed;

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct Options {
    tracer: Option<String>,
    tracer_config: TracerConfig,
    state_overrides: Overrides,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct TracerConfig {
    only_top_call: bool,
}

impl Options {
    fn tracer(&self) -> Result<Tracer> {
        match self.tracer.as_deref() {
            None | Some("callTracer") => Ok(Tracer::new(self.tracer_config.only_top_call)),
            Some(_) => Err(Error::unsupported("the only tracer is callTracer")),
        }
    }
}

/// The outermost call counts the transaction's intrinsic gas and its refund too.
fn finish(root: Option<Frame>, gas_limit: u64, run: &ResultAndState) -> Result<Frame> {
    let mut root = root.ok_or_else(|| {
        Error::limit(format_args!(
            "the trace is over {MAX_TRACE_BYTES} bytes or {MAX_TRACE_DEPTH} calls deep; \
             ask for tracerConfig.onlyTopCall"
        ))
    })?;
    (root.gas, root.gas_used) = (quantity(gas_limit), quantity(run.result.tx_gas_used()));
    Ok(root)
}

pub(super) fn call(evm: &Evm, reader: &Reader<'_>, arguments: &Arguments<'_>) -> Result<Frame> {
    let options: Options = arguments.or_default(2)?;
    let tracer = options.tracer()?;
    let asked = (arguments.get(0)?, arguments.or_default(1)?, options.state_overrides);
    Trial::with((evm, reader), asked, |trial| {
        let (run, root) = trial.machine.trace(trial.call.clone(), tracer);
        finish(root, trial.call.gas_limit, &trial.accept(run)?)
    })
}

/// Starts from the state before its block, and replays all that had an effect ahead of it.
pub(super) fn transaction(
    evm: &Evm,
    reader: &Reader<'_>,
    arguments: &Arguments<'_>,
) -> Result<Frame> {
    let (hash, tracer) = (arguments.get::<B256>(0)?, arguments.or_default::<Options>(1)?.tracer()?);
    let (head, target) =
        reader.find(hash)?.ok_or_else(|| Error::refused("transaction not found"))?;
    let (number, height) = (head.moment.number, Height(head.moment.number));
    let damaged = || Error::damaged(number);
    let block = reader.committed.block(height)?.ok_or_else(damaged)?;
    let receipts = reader.committed.receipts(height)?.ok_or_else(damaged)?;
    let mut senders = reader.mined(number)?.into_iter().map(|mined| mined.outcome.from);
    let earlier = block.body().all().zip(receipts).take(target.position as usize);
    let earlier = earlier.skip(block.body().system.len()).filter(|(_, it)| it.had_effect());
    let traced = reader.signed(number, &target)?.environment(target.outcome.from);

    reader.state(number - 1, |state| {
        let budget = ReadBudget::new();
        let mut sandbox = Sandbox::new(state, &budget);
        let mut machine = Machine::new(&evm.engine, &mut sandbox, head.moment);
        for (transaction, _) in earlier {
            if let Some(approved) = Approved::parse(transaction.bytes()) {
                let change = approved?.change;
                machine.change_rules(|state| change.apply(state, number));
                continue;
            }
            let sender = senders.next().ok_or_else(damaged)?;
            let run = machine.run(Signed::parse(transaction.bytes())?.environment(sender));
            budget.check()?;
            machine.commit(run.map_err(|_| damaged())?.state);
        }
        let gas_limit = traced.gas_limit;
        let (run, root) = machine.trace(traced, tracer);
        budget.check()?;
        finish(root, gas_limit, &run.map_err(|_| damaged())?)
    })?
}
