//! revm, set up for one block over the state.

use std::collections::HashMap;
use std::convert::Infallible;

use alloy_primitives::{Address, B256, KECCAK256_EMPTY, U256};
use fhs_ledger::{Context, State};
use parking_lot::Mutex;
use revm::bytecode::{Bytecode, opcode};
use revm::context::result::{EVMError, ResultAndState};
use revm::context::{BlockEnv, CfgEnv, TxEnv};
use revm::handler::MainnetContext;
use revm::interpreter::instructions::contract;
use revm::interpreter::interpreter::EthInterpreter;
use revm::interpreter::{
    Instruction, InstructionContext, InstructionExecResult, InstructionResult,
};
use revm::state::{AccountInfo, EvmState};
use revm::{Database, ExecuteEvm, InspectEvm, MainBuilder, MainnetEvm};

use crate::memo::Memo;
use crate::settings::MAX_TRANSACTION_GAS;
use crate::state::{self, Account, Gas, Role, Rules};
use crate::tracer::{Frame, Tracer};

/// Analysed code of up to twice this size stays in memory.
const CODE_MEMO_BYTES: usize = 16 << 20;
const CODE_OVERHEAD_BYTES: usize = 256;

/// What all machines of one chain share.
pub(crate) struct Engine {
    pub(crate) config: CfgEnv,
    code: Mutex<Memo<B256, Bytecode>>,
}

impl Engine {
    pub(crate) fn new(chain_id: u64, hardfork: crate::Hardfork) -> Self {
        let mut config = CfgEnv::new_with_spec(hardfork.spec()).with_chain_id(chain_id);
        config.tx_gas_limit_cap = Some(MAX_TRANSACTION_GAS);
        Self { config, code: Mutex::new(Memo::new(CODE_MEMO_BYTES)) }
    }
}

/// The block that a machine runs in.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Moment {
    pub(crate) number: u64,
    pub(crate) time_us: u64,
    pub(crate) parent: B256,
}

impl Moment {
    pub(crate) fn of(context: &Context) -> Self {
        Self { number: context.height.0, time_us: context.time_us, parent: context.parent.0.into() }
    }

    pub(crate) fn timestamp(&self) -> u64 {
        self.time_us / 1_000_000
    }
}

/// The state, as revm reads it.
struct World<'a> {
    state: &'a mut dyn State,
    engine: &'a Engine,
    rules: Rules,
    /// Of the accounts read so far, those that have ever been wiped.
    incarnations: HashMap<Address, u64>,
}

impl World<'_> {
    fn incarnation(&self, address: Address) -> u64 {
        self.incarnations.get(&address).copied().unwrap_or_default()
    }
}

impl Database for World<'_> {
    type Error = Infallible;

    fn basic(&mut self, address: Address) -> Result<Option<AccountInfo>, Infallible> {
        let account = Account::read(self.state, address);
        if account.incarnation > 0 {
            self.incarnations.insert(address, account.incarnation);
        }
        let code_hash = account.code_hash().unwrap_or(KECCAK256_EMPTY);
        let Account { nonce, balance, .. } = account;
        let info = AccountInfo { balance, nonce, code_hash, account_id: None, code: None };
        Ok((!info.is_empty()).then_some(info))
    }

    fn code_by_hash(&mut self, hash: B256) -> Result<Bytecode, Infallible> {
        if let Some(code) = self.engine.code.lock().get(&hash) {
            return Ok(code);
        }
        // A read that failed must not be remembered.
        let Some(bytes) = self.state.get(&state::code_key(hash)) else {
            return Ok(Bytecode::default());
        };
        let code = Bytecode::new_legacy(bytes.into_owned().into());
        self.engine.code.lock().insert(hash, code.clone(), code.len() + CODE_OVERHEAD_BYTES);
        Ok(code)
    }

    fn storage(&mut self, address: Address, slot: U256) -> Result<U256, Infallible> {
        let key = state::storage_key(address, self.incarnation(address), slot);
        Ok(state::decode_word(self.state.get(&key).as_deref()))
    }

    /// revm asks only for the last 256.
    fn block_hash(&mut self, number: u64) -> Result<B256, Infallible> {
        Ok(state::decode_word(self.state.get(&state::block_hash_key(number)).as_deref()).into())
    }
}

/// A contract may create another only if it, or the transaction's sender, may deploy. Otherwise
/// any factory would be a way round the list.
fn create<const SALTED: bool>(
    context: InstructionContext<'_, MainnetContext<World<'_>>, EthInterpreter>,
) -> InstructionExecResult {
    let World { state, rules, .. } = &context.host.journaled_state.database;
    let creators = [context.host.tx.caller, context.interpreter.input.target_address];
    if !creators.into_iter().any(|creator| rules.allows(&**state, Role::Deployer, creator)) {
        return Err(InstructionResult::Revert);
    }
    contract::create::<SALTED, _, _>(context)
}

pub(crate) type Run = Result<ResultAndState, EVMError<Infallible>>;

/// Runs transactions and calls. Nothing is written until [`Machine::commit`].
pub(crate) struct Machine<'a> {
    evm: MainnetEvm<MainnetContext<World<'a>>, Tracer>,
    gas: Gas,
}

impl<'a> Machine<'a> {
    /// Enters a block, on the state before it or after it.
    pub(crate) fn new(engine: &'a Engine, state: &'a mut dyn State, moment: Moment) -> Self {
        if let Some(parent) = moment.number.checked_sub(1) {
            state.put(&state::block_hash_key(parent), &moment.parent[..]);
        }
        let rules = Rules::read(state);
        let gas = rules.gas_in(moment.number);
        let block = BlockEnv {
            number: U256::from(moment.number),
            timestamp: U256::from(moment.timestamp()),
            gas_limit: gas.block_limit,
            basefee: gas.price,
            prevrandao: Some(moment.parent),
            ..BlockEnv::default()
        };
        let world = World { state, engine, rules, incarnations: HashMap::default() };
        let mut evm = MainnetContext::new(world, engine.config.spec)
            .with_cfg(engine.config.clone())
            .with_block(block)
            .build_mainnet_with_inspector(Tracer::default());
        evm.instruction.insert_instruction(opcode::CREATE, Instruction::new(create::<false>), 0);
        evm.instruction.insert_instruction(opcode::CREATE2, Instruction::new(create::<true>), 0);
        Self { evm, gas }
    }

    /// For calls, which anyone may make as anyone, with any nonce and at no price.
    pub(crate) fn relax(&mut self) {
        let config = &mut self.evm.ctx.cfg;
        (config.disable_nonce_check, config.disable_eip3607) = (true, true);
        config.disable_base_fee = true;
    }

    pub(crate) fn gas(&self) -> Gas {
        self.gas
    }

    pub(crate) fn rules(&self) -> &Rules {
        &self.evm.ctx.journaled_state.database.rules
    }

    pub(crate) fn state(&self) -> &dyn State {
        self.evm.ctx.journaled_state.database.state
    }

    /// Lets `change` write to the state and give the new rules.
    pub(crate) fn change_rules(&mut self, change: impl FnOnce(&mut dyn State) -> Rules) {
        let world = &mut self.evm.ctx.journaled_state.database;
        world.rules = change(world.state);
    }

    pub(crate) fn run(&mut self, transaction: TxEnv) -> Run {
        self.evm.transact(transaction)
    }

    /// Also gives the tree of calls, unless that grew too large.
    pub(crate) fn trace(&mut self, transaction: TxEnv, tracer: Tracer) -> (Run, Option<Frame>) {
        let run = self.evm.inspect(transaction, tracer);
        (run, std::mem::take(&mut self.evm.inspector).finish())
    }

    /// The order of these writes does not matter, since no two are to one key with different values.
    pub(crate) fn commit(&mut self, changes: EvmState) {
        let world = &mut self.evm.ctx.journaled_state.database;
        for (address, changed) in changes.into_iter().filter(|(_, it)| it.is_touched()) {
            let mut account = Account::default();
            account.incarnation = world.incarnation(address);
            if changed.is_selfdestructed() {
                // One that was made by this very transaction has stored nothing yet.
                account.incarnation += u64::from(!changed.is_created());
                account.write(world.state, address);
                continue;
            }
            (account.nonce, account.balance) = (changed.info.nonce, changed.info.balance);
            account.set_code_hash(changed.info.code_hash);
            let new_code = changed.info.code.as_ref().filter(|_| changed.is_created());
            if let (Some(hash), Some(code)) = (account.code_hash(), new_code) {
                world.state.put(&state::code_key(hash), code.original_byte_slice());
            }
            account.write(world.state, address);
            for (slot, word) in changed.changed_storage_slots() {
                let key = state::storage_key(address, account.incarnation, *slot);
                state::write_word(world.state, &key, word.present_value());
            }
        }
    }
}
