//! The [`Application`]: which transactions are valid, and how a block of them runs.

use alloy_primitives::{Address, U256, keccak256};
use fhs_consensus::{Hash, Transaction};
use fhs_genesis::{Genesis, Problem};
use fhs_ledger::{
    Application, BlockExecution, Context, Description, Details, Envelope, Receipt, Rejection,
    State, StateRead,
};
use parking_lot::Mutex;
use revm::context::result::{ExecutionResult, HaltReason};
use revm::context::{Cfg, TxEnv};
use revm::handler::validation::validate_initial_tx_gas_with_gas_params;

use crate::change::Approved;
use crate::fault::Fault;
use crate::machine::{Engine, Machine, Moment};
use crate::memo::Memo;
use crate::outcome::MAX_REVERT_BYTES;
use crate::settings::MAX_TRANSACTION_GAS;
use crate::state::{self, Account, Gas, Role, Rules};
use crate::transaction::Signed;
use crate::{Outcome, Settings, recovery};

/// More than a mempool holds by default, and as many as fit a table of 2^18 slots.
const REMEMBERED_SENDERS: usize = 229_376;

/// The `evm` application, for one chain.
pub struct Evm {
    pub(crate) engine: Engine,
    allows_unprotected: bool,
    /// A sender is recovered once on each node, and is then found here by the transaction's hash.
    senders: Mutex<Memo<Hash, Address>>,
}

impl Evm {
    /// The name by which a genesis file asks for it.
    pub const NAME: &str = "evm";

    /// The application for the chain that `genesis` defines. It checks the [`Settings`].
    pub fn new(genesis: &Genesis) -> Result<Self, Problem> {
        let settings = Settings::of(genesis)?;
        Ok(Self {
            engine: Engine::new(settings.chain_id, settings.hardfork),
            allows_unprotected: settings.allow_unprotected,
            senders: Mutex::new(Memo::new(REMEMBERED_SENDERS)),
        })
    }

    /// The number that its transactions are signed for.
    pub(crate) fn chain_id(&self) -> u64 {
        self.engine.config.chain_id
    }

    fn sender(&self, transaction: &Transaction, signed: &Signed) -> Result<Address, Rejection> {
        if let Some(sender) = self.senders.lock().get(&transaction.hash()) {
            return Ok(sender);
        }
        let sender = signed.recover()?;
        self.senders.lock().insert(transaction.hash(), sender, 1);
        Ok(sender)
    }

    /// The checks that need neither the sender nor the state.
    fn check_form(&self, transaction: &TxEnv) -> Result<(), Rejection> {
        let (config, cap) = (&self.engine.config, MAX_TRANSACTION_GAS);
        let (spec, prices) = (config.spec, &config.gas_params);
        match transaction.chain_id {
            Some(id) if id != config.chain_id => return Err(Rejection::WrongChain),
            None if !self.allows_unprotected => return Err(Fault::Unprotected.into()),
            _ if transaction.nonce == u64::MAX => return Err(Rejection::Overflow),
            _ => {}
        }
        let is_long = transaction.data.len() > config.max_initcode_size();
        ensure(transaction.gas_limit <= cap, Fault::GasLimit)?;
        ensure(transaction.gas_priority_fee <= Some(transaction.gas_price), Fault::TipAboveFeeCap)?;
        ensure(!(is_long && transaction.kind.is_create()), Fault::InitcodeSize)?;
        let intrinsic = validate_initial_tx_gas_with_gas_params(
            transaction,
            spec,
            prices,
            false,
            false,
            cap,
            None,
        );
        ensure(intrinsic.is_ok(), Fault::IntrinsicGas)
    }
}

fn ensure(holds: bool, fault: Fault) -> Result<(), Rejection> {
    if holds { Ok(()) } else { Err(fault.into()) }
}

/// The checks against the state, which admission and execution share. A nonce that is ahead passes.
fn check_standing(
    state: &dyn StateRead,
    (rules, gas): (&Rules, Gas),
    signed: &Signed,
    sender: Address,
) -> Result<Account, Rejection> {
    let (account, unsigned) = (Account::read(state, sender), &*signed.unsigned);
    if unsigned.nonce() < account.nonce {
        return Err(Rejection::UsedNonce { nonce: unsigned.nonce(), next: account.nonce });
    }
    ensure(rules.allows(state, Role::Sender, sender), Fault::NotSender)?;
    ensure(
        !unsigned.is_create() || rules.allows(state, Role::Deployer, sender),
        Fault::NotDeployer,
    )?;
    ensure(account.code_hash().is_none(), Fault::SenderHasCode)?;
    ensure(unsigned.gas_limit() <= gas.block_limit, Fault::GasLimit)?;
    ensure(unsigned.max_fee_per_gas() >= gas.price.into(), Fault::Underpriced)?;
    if signed.max_cost() > account.balance {
        let (cost, balance) = (signed.max_cost().saturating_to(), account.balance.saturating_to());
        return Err(Rejection::Overdraft { cost, balance });
    }
    // revm reckons fees in 128 bits.
    unsigned
        .max_fee_per_gas()
        .checked_mul(unsigned.gas_limit().into())
        .ok_or(Rejection::Overflow)?;
    Ok(account)
}

/// An account as the node knows it: its address is padded on the left, as in a log's topics.
pub fn padded(address: Address) -> fhs_genesis::Address {
    fhs_genesis::Address(address.into_word().0)
}

impl From<Account> for fhs_ledger::Account {
    fn from(account: Account) -> Self {
        Self { balance: account.balance.saturating_to(), nonce: account.nonce }
    }
}

impl Application for Evm {
    fn name(&self) -> &str {
        Self::NAME
    }

    fn genesis(&self, genesis: &Genesis, state: &mut dyn State) {
        let settings = Settings::of(genesis).expect("`Evm::new` has checked this genesis");
        let rules = Rules {
            restricts_senders: settings.senders.is_some(),
            restricts_deployers: settings.deployers.is_some(),
            gas: Gas { price: settings.gas_price, block_limit: settings.block_gas_limit },
            ..Rules::default()
        };
        rules.write(state);
        for (role, list) in [(Role::Sender, settings.senders), (Role::Deployer, settings.deployers)]
        {
            list.into_iter().flatten().for_each(|member| role.set(state, member, true));
        }
        for (address, first) in settings.alloc.0 {
            let mut account = Account::default();
            (account.nonce, account.balance) = (first.nonce, first.balance);
            account.set_code(state, &first.code);
            account.write(state, address);
            for (slot, word) in first.storage {
                state::write_word(state, &state::storage_key(address, 0, slot.into()), word.into());
            }
        }
    }

    fn inspect(&self, _: &Context, transaction: &Transaction) -> Result<Envelope, Rejection> {
        let mut envelope = Envelope::default();
        if let Some(approved) = Approved::parse(transaction.bytes()) {
            envelope.work = approved?.gas();
            return Ok(envelope);
        }
        let signed = Signed::parse(transaction.bytes())?;
        let form = signed.environment(Address::ZERO);
        self.check_form(&form)?;
        let sender = self.senders.lock().get(&transaction.hash());
        envelope.sequence = sender.map(|sender| (padded(sender), form.nonce));
        envelope.max_cost = signed.max_cost().saturating_to();
        (envelope.work, envelope.bid) = (form.gas_limit, form.gas_price);
        Ok(envelope)
    }

    fn authenticate(&self, _: &Hash, transactions: &[&Transaction]) -> Vec<Result<(), Rejection>> {
        let (mut places, mut seals) = (Vec::new(), Vec::new());
        let check = |(place, transaction): (usize, &&Transaction)| {
            // A change's approvals are checked against the epoch that it runs in.
            if let Some(approved) = Approved::parse(transaction.bytes()) {
                return approved.map(drop);
            }
            if self.senders.lock().get(&transaction.hash()).is_none() {
                seals.push(Signed::parse(transaction.bytes())?.seal());
                places.push(place);
            }
            Ok(())
        };
        let mut verdicts = Vec::from_iter(transactions.iter().enumerate().map(check));
        let (signers, mut senders) = (recovery::signers(&seals), self.senders.lock());
        for (place, signer) in places.into_iter().zip(signers) {
            verdicts[place] = signer.map(|it| senders.insert(transactions[place].hash(), it, 1));
        }
        verdicts
    }

    fn recover_sequence(&self, transaction: &Transaction) -> Option<(fhs_genesis::Address, u64)> {
        let signed = Signed::parse(transaction.bytes()).ok()?;
        Some((padded(self.sender(transaction, &signed).ok()?), signed.unsigned.nonce()))
    }

    fn admit_in(
        &self,
        context: &Context,
        state: &dyn StateRead,
        transaction: &Transaction,
        _: &Envelope,
    ) -> Result<Option<fhs_ledger::Account>, Rejection> {
        let rules = Rules::read(state);
        if let Some(approved) = Approved::parse(transaction.bytes()) {
            approved?.verify(context.epoch.as_deref(), &rules)?;
            return Ok(None);
        }
        let signed = Signed::parse(transaction.bytes())?;
        let sender = self.sender(transaction, &signed)?;
        Ok(Some(check_standing(state, (&rules, rules.gas), &signed, sender)?.into()))
    }

    fn work_limit(&self, state: &dyn StateRead) -> Option<u64> {
        Some(Rules::read(state).gas.block_limit)
    }

    fn account(
        &self,
        state: &dyn StateRead,
        address: &fhs_genesis::Address,
    ) -> Option<fhs_ledger::Account> {
        let own = Address::from_word(address.0.into());
        (padded(own) == *address).then(|| Account::read(state, own).into())
    }

    fn execute(
        &self,
        context: &Context,
        state: &mut dyn State,
        transaction: &Transaction,
        touched: &mut Vec<fhs_genesis::Address>,
    ) -> Receipt {
        let mut details = Details::default();
        let receipt = self.begin_block(context, state).execute(transaction, &mut details);
        touched.append(&mut details.touched);
        receipt
    }

    /// The summary is the Ethereum hash.
    fn describe(&self, transaction: &Transaction) -> Option<Description> {
        if Approved::parse(transaction.bytes()).is_some() {
            return Some(Description::new("change of rules"));
        }
        let signed = Signed::parse(transaction.bytes()).ok()?;
        let (unsigned, known) = (&signed.unsigned, self.senders.lock().get(&transaction.hash()));
        let sender = known.or_else(|| signed.recover().ok())?;
        let (kind, recipient) = match unsigned.to() {
            None => ("create", sender.create(unsigned.nonce())),
            Some(to) => (if unsigned.input().is_empty() { "transfer" } else { "call" }, to),
        };
        let mut description = Description::new(kind).sender(sender).recipient(recipient);
        description.amount = unsigned.value().try_into().ok();
        Some(description.nonce(unsigned.nonce()).summary(keccak256(transaction.bytes())))
    }

    fn begin_block<'a>(
        &'a self,
        context: &'a Context,
        state: &'a mut dyn State,
    ) -> Box<dyn BlockExecution + 'a> {
        let machine = Machine::new(&self.engine, state, Moment::of(context));
        let gas_left = machine.gas().block_limit;
        Box::new(Execution {
            evm: self,
            context,
            machine,
            gas_left,
            gas_used: 0,
            count: 0,
            logs: 0,
        })
    }
}

/// One block, as far as it has run.
struct Execution<'a> {
    evm: &'a Evm,
    context: &'a Context,
    machine: Machine<'a>,
    /// Checking a change draws on this too, even if it turns out false.
    gas_left: u64,
    /// These three count only Ethereum transactions that had an effect.
    gas_used: u64,
    count: u64,
    logs: u64,
}

impl BlockExecution for Execution<'_> {
    fn execute(&mut self, transaction: &Transaction, details: &mut Details) -> Receipt {
        let receipt = match Approved::parse(transaction.bytes()) {
            Some(approved) => approved.and_then(|approved| self.change(&approved)),
            None => self.transact(transaction, details),
        };
        receipt.unwrap_or_else(Receipt::from)
    }
}

impl Execution<'_> {
    fn change(&mut self, approved: &Approved) -> Result<Receipt, Rejection> {
        self.gas_left = self.gas_left.checked_sub(approved.gas()).ok_or(Rejection::BlockFull)?;
        approved.verify(self.context.epoch.as_deref(), self.machine.rules())?;
        self.machine.change_rules(|state| approved.change.apply(state, self.context.height.0));
        Ok(Receipt::SUCCESS)
    }

    /// An error means that nothing was written.
    fn transact(
        &mut self,
        transaction: &Transaction,
        details: &mut Details,
    ) -> Result<Receipt, Rejection> {
        let signed = Signed::parse(transaction.bytes())?;
        let from = self.evm.sender(transaction, &signed)?;
        let environment = signed.environment(from);
        self.evm.check_form(&environment)?;
        let (gas, nonce, to) = (self.machine.gas(), environment.nonce, environment.kind);
        let rules = (self.machine.rules(), gas);
        let next = check_standing(self.machine.state(), rules, &signed, from)?.nonce;
        if nonce > next {
            return Err(Rejection::NonceGap { nonce, next });
        }
        if environment.gas_limit > self.gas_left {
            return Err(Rejection::BlockFull);
        }
        // All that revm refuses has been refused above, in words that no new revm can change.
        let run = self.machine.run(environment).map_err(|_| Rejection::Malformed)?;
        self.machine.commit(run.state);

        let gas_used = run.result.tx_gas_used();
        let (fault, logs, revert_data) = match run.result {
            ExecutionResult::Success { logs, .. } => (None, logs, None),
            ExecutionResult::Revert { output, .. } => (Some(Fault::Reverted), vec![], Some(output)),
            ExecutionResult::Halt { reason: HaltReason::OutOfGas(_), .. } => {
                (Some(Fault::OutOfGas), vec![], None)
            }
            ExecutionResult::Halt { .. } => (Some(Fault::Halted), vec![], None),
        };
        self.gas_left = self.gas_left.saturating_sub(gas_used);
        self.gas_used += gas_used;
        let outcome = Outcome {
            index: self.count,
            transaction_type: signed.unsigned.ty(),
            from,
            nonce,
            to,
            is_success: fault.is_none(),
            gas_used,
            cumulative_gas_used: self.gas_used,
            gas_price: signed.unsigned.effective_gas_price(Some(gas.price)),
            first_log: self.logs,
            logs,
            revert_data: revert_data.filter(|it| it.len() <= MAX_REVERT_BYTES).unwrap_or_default(),
        };
        self.count += 1;
        self.logs += outcome.logs.len() as u64;
        (details.touched, details.work) = (outcome.subjects(), gas_used);
        details.output = Some(outcome.output(keccak256(transaction.bytes())));
        let fee = (U256::from(gas.price) * U256::from(gas_used)).saturating_to();
        Ok(fault.map_or(Receipt::Success { fee }, |it| Receipt::Failed { fee, reason: it.into() }))
    }
}
