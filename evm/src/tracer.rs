//! Records a transaction's tree of calls, in the form of geth's `callTracer`.

use alloy_primitives::{Address, Bytes, U64, U256};
use revm::Inspector;
use revm::context::{ContextTr, CreateScheme};
use revm::interpreter::{
    CallInputs, CallOutcome, CallScheme, CreateInputs, CreateOutcome, InstructionResult,
    InterpreterResult,
};
use serde::Serialize;

/// A call can pass a megabyte on for a hundred gas, so gas alone does not bound a trace.
pub(crate) const MAX_TRACE_BYTES: usize = 4 << 20;
const FRAME_BYTES: usize = 256;

/// Writing and dropping a trace recurse, on a thread's small stack.
pub(crate) const MAX_TRACE_DEPTH: usize = 128;

/// One call, with those that it made.
#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Frame {
    #[serde(rename = "type")]
    kind: &'static str,
    from: Address,
    #[serde(skip_serializing_if = "Option::is_none")]
    to: Option<Address>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<U256>,
    pub(crate) gas: U64,
    pub(crate) gas_used: U64,
    input: Bytes,
    #[serde(skip_serializing_if = "<[u8]>::is_empty")]
    output: Bytes,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    revert_reason: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    calls: Vec<Frame>,
}

#[derive(Default)]
pub(crate) struct Tracer {
    /// The calls that have begun and not ended, outermost first.
    open: Vec<Frame>,
    root: Option<Frame>,
    depth: usize,
    bytes: usize,
    is_top_only: bool,
}

impl Tracer {
    pub(crate) fn new(is_top_only: bool) -> Self {
        Self { is_top_only, ..Self::default() }
    }

    pub(crate) fn finish(self) -> Option<Frame> {
        self.root.filter(|_| self.bytes <= MAX_TRACE_BYTES)
    }

    fn enter(&mut self, input_bytes: usize, frame: impl FnOnce() -> Frame) {
        self.depth += 1;
        if self.is_top_only && self.depth > 1 {
            return;
        }
        let size = if self.depth > MAX_TRACE_DEPTH { MAX_TRACE_BYTES } else { input_bytes };
        self.bytes = self.bytes.saturating_add(FRAME_BYTES + size);
        if self.bytes <= MAX_TRACE_BYTES {
            self.open.push(frame());
        }
    }

    fn leave(&mut self, result: &InterpreterResult, created: Option<Address>) {
        let is_recorded = self.open.len() == self.depth && self.bytes <= MAX_TRACE_BYTES;
        self.depth = self.depth.saturating_sub(1);
        let Some(mut frame) = self.open.pop_if(|_| is_recorded) else { return };
        self.bytes += result.output.len();
        frame.to = frame.to.or(created.filter(|_| result.is_ok()));
        frame.output = result.output.clone();
        let left = if result.is_ok() || result.is_revert() { result.gas.remaining() } else { 0 };
        frame.gas_used = frame.gas.saturating_sub(U64::from(left));
        frame.error = (!result.is_ok()).then(|| failure(result.result));
        frame.revert_reason = revert_reason(&result.output).filter(|_| result.is_revert());
        match self.open.last_mut() {
            Some(caller) => caller.calls.push(frame),
            None => self.root = Some(frame),
        }
    }
}

impl<C: ContextTr> Inspector<C> for Tracer {
    fn call(&mut self, context: &mut C, inputs: &mut CallInputs) -> Option<CallOutcome> {
        let (kind, from) = match inputs.scheme {
            CallScheme::Call => ("CALL", inputs.caller),
            CallScheme::StaticCall => ("STATICCALL", inputs.caller),
            CallScheme::CallCode => ("CALLCODE", inputs.target_address),
            CallScheme::DelegateCall => ("DELEGATECALL", inputs.target_address),
        };
        self.enter(inputs.input.len(), || Frame {
            kind,
            from,
            to: Some(inputs.bytecode_address),
            value: (!inputs.scheme.is_static_call()).then(|| inputs.call_value()),
            gas: U64::from(inputs.gas_limit),
            input: inputs.input.bytes(context),
            ..Frame::default()
        });
        None
    }

    fn call_end(&mut self, _: &mut C, _: &CallInputs, outcome: &mut CallOutcome) {
        self.leave(&outcome.result, None);
    }

    fn create(&mut self, _: &mut C, inputs: &mut CreateInputs) -> Option<CreateOutcome> {
        self.enter(inputs.init_code().len(), || Frame {
            kind: if inputs.scheme() == CreateScheme::Create { "CREATE" } else { "CREATE2" },
            from: inputs.caller(),
            value: Some(inputs.value()),
            gas: U64::from(inputs.gas_limit()),
            input: inputs.init_code().clone(),
            ..Frame::default()
        });
        None
    }

    fn create_end(&mut self, _: &mut C, _: &CreateInputs, outcome: &mut CreateOutcome) {
        self.leave(&outcome.result, outcome.address);
    }

    fn selfdestruct(&mut self, from: Address, to: Address, value: U256) {
        self.bytes += FRAME_BYTES;
        if let Some(caller) = self.open.last_mut().filter(|_| !self.is_top_only) {
            let (kind, to, value) = ("SELFDESTRUCT", Some(to), Some(value));
            caller.calls.push(Frame { kind, from, to, value, ..Frame::default() });
        }
    }
}

/// Why a call failed, in geth's words.
pub(crate) fn failure(result: InstructionResult) -> &'static str {
    use InstructionResult::*;
    match result {
        Revert => "execution reverted",
        OutOfGas | MemoryOOG | MemoryLimitOOG | PrecompileOOG | InvalidOperandOOG
        | ReentrancySentryOOG => "out of gas",
        OutOfFunds => "insufficient balance for transfer",
        CallTooDeep => "max call depth exceeded",
        OpcodeNotFound | InvalidFEOpcode | NotActivated => "invalid opcode",
        InvalidJump => "invalid jump destination",
        StackUnderflow => "stack underflow",
        StackOverflow => "stack limit reached",
        OutOfOffset => "return data out of bounds",
        CallNotAllowedInsideStatic | StateChangeDuringStaticCall => "write protection",
        CreateCollision => "contract address collision",
        CreateContractSizeLimit => "max code size exceeded",
        CreateInitCodeSizeLimit => "max initcode size exceeded",
        CreateContractStartingWithEF => "invalid code: must not begin with 0xef",
        PrecompileError => "precompile failed",
        _ => "execution halted",
    }
}

/// The text in Solidity's `Error(string)`, or the code in its `Panic(uint256)`.
pub(crate) fn revert_reason(data: &[u8]) -> Option<String> {
    let (selector, words) = data.split_first_chunk()?;
    let word = |at: usize| words.get(at..)?.get(..32).map(U256::from_be_slice);
    match selector {
        [0x08, 0xc3, 0x79, 0xa0] => {
            let start = usize::try_from(word(0)?).ok()?;
            let length = usize::try_from(word(start)?).ok()?;
            let text = words.get(start + 32..)?.get(..length)?;
            Some(String::from_utf8_lossy(text).into_owned())
        }
        [0x4e, 0x48, 0x7b, 0x71] => Some(format!("panic code {:#x}", word(0)?)),
        _ => None,
    }
}
