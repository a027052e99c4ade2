//! The reasons of this application's own for which a transaction is refused, or fails.

use fhs_ledger::Rejection;

/// Receipts hold each number and message, so neither ever changes. Ethereum's libraries recognise
/// an error by its words, so these start as geth's do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Fault {
    #[error("out of gas")]
    OutOfGas = 1,
    #[error("execution halted on an invalid operation")]
    Halted = 2,
    #[error("execution reverted")]
    Reverted = 3,
    #[error(
        "transaction type not supported: this chain takes legacy, access-list and EIP-1559 \
         transactions"
    )]
    UnsupportedType = 4,
    #[error("only replay-protected (EIP-155) transactions allowed")]
    Unprotected = 5,
    #[error("max priority fee per gas higher than max fee per gas")]
    TipAboveFeeCap = 6,
    #[error("intrinsic gas too low")]
    IntrinsicGas = 7,
    #[error("max initcode size exceeded")]
    InitcodeSize = 8,
    #[error("exceeds block gas limit, or the limit of 30000000 for one transaction")]
    GasLimit = 9,
    #[error("transaction underpriced: max fee per gas less than block base fee")]
    Underpriced = 10,
    #[error("sender not an eoa")]
    SenderHasCode = 11,
    #[error("sender account not authorized to send transactions")]
    NotSender = 12,
    #[error("sender account not authorized to deploy contracts")]
    NotDeployer = 13,
    #[error("the change is not the next one, or was approved in another epoch")]
    StaleChange = 14,
    #[error("the change lacks valid approvals by a quorum of the validators")]
    NoQuorum = 15,
}

impl From<Fault> for Rejection {
    fn from(fault: Fault) -> Self {
        Self::custom(fault as u32, &fault.to_string())
    }
}
