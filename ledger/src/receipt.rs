//! What became of a transaction in a block.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::Rejection;

/// The outcome of one transaction at one place in the chain.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Receipt {
    /// It did what it asked.
    Success {
        /// What was burned.
        fee: u128,
    },
    /// It failed for good, and used up its nonce.
    Failed {
        /// What was burned.
        fee: u128,
        /// Why it failed.
        reason: Rejection,
    },
    /// It changed nothing. The same bytes may have, or have had, an effect elsewhere in the chain.
    NoEffect {
        /// Why it was passed over.
        reason: Rejection,
    },
}

impl Receipt {
    /// Success with no fee, which is every system transaction's receipt.
    pub const SUCCESS: Self = Self::Success { fee: 0 };

    /// Whether the transaction did what it asked.
    pub fn is_success(&self) -> bool {
        matches!(self, Self::Success { .. })
    }

    /// Whether the transaction took effect, if only on its nonce. It can do so only once.
    pub fn had_effect(&self) -> bool {
        !matches!(self, Self::NoEffect { .. })
    }

    /// What was burned.
    pub fn fee(&self) -> u128 {
        match self {
            Self::Success { fee } | Self::Failed { fee, .. } => *fee,
            Self::NoEffect { .. } => 0,
        }
    }

    /// Why it did not succeed.
    pub fn reason(&self) -> Option<&Rejection> {
        match self {
            Self::Success { .. } => None,
            Self::Failed { reason, .. } | Self::NoEffect { reason } => Some(reason),
        }
    }
}

/// A rejection by itself changes nothing.
impl From<Rejection> for Receipt {
    fn from(reason: Rejection) -> Self {
        Self::NoEffect { reason }
    }
}
