//! One entry of a log.

use anyhow::ensure;
use fhs_consensus::{SystemTransaction, Transaction};

pub(super) fn log_entry(bytes: Vec<u8>) -> anyhow::Result<Transaction> {
    ensure!(!bytes.is_empty(), "an entry cannot be empty");
    ensure!(
        !SystemTransaction::is_system(&bytes),
        "an entry cannot start like a system transaction"
    );
    Ok(Transaction::new(bytes))
}
