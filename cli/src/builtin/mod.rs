//! The plugins of the applications that come with `fhs`.

pub(crate) mod accounts;
#[cfg(feature = "evm")]
pub(crate) mod evm;
pub(crate) mod log;

#[cfg(feature = "evm")]
pub(crate) use self::evm::{explain_output, explain_state};

#[cfg(not(feature = "evm"))]
pub(crate) fn explain_output(_: &str, _: &fhs_ledger::Output) -> Option<serde_json::Value> {
    None
}

#[cfg(not(feature = "evm"))]
pub(crate) fn explain_state(_: &str, _: &[u8], _: Option<&[u8]>) -> Option<serde_json::Value> {
    None
}
