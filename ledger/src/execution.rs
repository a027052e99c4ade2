//! Executing a block as a whole, and what a transaction can leave behind besides its receipt.

use borsh::{BorshDeserialize, BorshSerialize};
use fhs_consensus::{Hash, Transaction};
use fhs_genesis::Address;

use crate::Receipt;

/// An application at work on one block. [`begin_block`](crate::Application::begin_block) makes it.
pub trait BlockExecution {
    /// Carries out the block's next authentic transaction, under the rules of
    /// [`execute`](crate::Application::execute). `details` starts out empty.
    fn execute(&mut self, transaction: &Transaction, details: &mut Details) -> Receipt;
}

/// What an application says of a transaction besides its receipt.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Details {
    /// Each address whose history should show it, once.
    pub touched: Vec<Address>,
    /// Its output. Only a transaction that had an effect can have one.
    pub output: Option<Output>,
    /// The [work](crate::Envelope::work) that it really took, for the metrics.
    pub work: u64,
}

/// A transaction's results in the application's own format, such as its logs.
///
/// The receipts root covers outputs, so they can be proved. They are pruned with their blocks.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub struct Output {
    /// A second hash by which the transaction can be looked up. No two may share one.
    pub alias: Option<Hash>,
    /// The results.
    pub data: Vec<u8>,
}

impl Output {
    /// An output from its parts.
    pub fn new(alias: Option<Hash>, data: Vec<u8>) -> Self {
        Self { alias, data }
    }
}
