//! The `log` application: an ordering service.

use fhs_consensus::Transaction;
use fhs_genesis::Address;

use crate::{Application, Context, Envelope, Receipt, Rejection, State};

/// Orders opaque byte strings, each at most once. It has no senders, fees or state of its own: the
/// blocks are the log.
#[derive(Clone, Copy, Debug, Default)]
pub struct Log;

impl Application for Log {
    fn name(&self) -> &str {
        "log"
    }

    fn inspect(&self, _: &Context, transaction: &Transaction) -> Result<Envelope, Rejection> {
        if transaction.bytes().is_empty() {
            return Err(Rejection::Malformed);
        }
        Ok(Envelope::default())
    }

    fn execute(
        &self,
        context: &Context,
        _: &mut dyn State,
        transaction: &Transaction,
        _: &mut Vec<Address>,
    ) -> Receipt {
        self.inspect(context, transaction).map_or_else(Receipt::from, |_| Receipt::SUCCESS)
    }

    fn at_most_once(&self) -> bool {
        true
    }
}
