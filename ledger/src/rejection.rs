//! Why a transaction is refused, or fails.

use borsh::{BorshDeserialize, BorshSerialize};

/// The longest message that [`Rejection::custom`] keeps.
const MAX_MESSAGE_BYTES: usize = 256;

/// Why a transaction is refused at admission, or fails in a block.
///
/// Receipts hold these, so a variant's number and fields never change.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error, BorshSerialize, BorshDeserialize)]
#[borsh(use_discriminant = true)]
#[repr(u8)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's message is its documentation")]
pub enum Rejection {
    #[error("malformed transaction: the bytes are not in the format of this chain's application")]
    Malformed = 1,
    #[error("transaction format version {found} is not one that this node knows")]
    UnknownVersion { found: u8 } = 2,
    #[error("the transaction is too large: {size} bytes, over the limit of {limit}")]
    Oversized { size: u64, limit: u64 } = 3,
    #[error("the transaction was signed for another chain")]
    WrongChain = 4,
    #[error("bad signature: it does not match the sender and the transaction")]
    BadSignature = 5,
    #[error("the sender is a key of small order, for which anyone can sign")]
    WeakKey = 6,
    #[error("the transaction expired at {expiry_us} microseconds since 1970")]
    Expired { expiry_us: u64 } = 7,
    #[error("the sender has no account; it needs to receive a transfer first")]
    UnknownSender = 8,
    #[error("nonce {nonce} is already used; the sender's next nonce is {next}")]
    UsedNonce { nonce: u64, next: u64 } = 9,
    #[error("nonce {nonce} is ahead of the sender's next nonce, {next}")]
    NonceGap { nonce: u64, next: u64 } = 10,
    #[error("insufficient balance: the transaction costs {cost}, and the sender has {balance}")]
    Overdraft { cost: u128, balance: u128 } = 11,
    #[error("a balance or nonce would overflow")]
    Overflow = 12,
    #[error("the same bytes are already in the chain")]
    Duplicate = 13,
    #[error("{message} (application code {code})")]
    #[non_exhaustive]
    Custom { code: u32, message: String } = 14,
    #[error("the block has no room left for the transaction's work")]
    BlockFull = 15,
}

impl Rejection {
    /// A reason of the application's own, with `message` cut to 256 bytes. In a receipt both are
    /// hashed, so every node must word it alike.
    pub fn custom(code: u32, message: &str) -> Self {
        let message = message[..message.floor_char_boundary(MAX_MESSAGE_BYTES)].to_owned();
        Self::Custom { code, message }
    }

    /// A stable number for the kind of reason, from 1. It is the first byte of the encoding.
    pub fn code(&self) -> u8 {
        self.identity().0
    }

    /// A stable name for the kind of reason, such as `used_nonce`.
    pub fn name(&self) -> &'static str {
        self.identity().1
    }

    /// Whether the transaction only came too early, so that a later block may yet take it.
    pub fn is_premature(&self) -> bool {
        matches!(self, Self::NonceGap { .. } | Self::BlockFull)
    }

    fn identity(&self) -> (u8, &'static str) {
        match self {
            Self::Malformed => (1, "malformed"),
            Self::UnknownVersion { .. } => (2, "unknown_version"),
            Self::Oversized { .. } => (3, "oversized"),
            Self::WrongChain => (4, "wrong_chain"),
            Self::BadSignature => (5, "bad_signature"),
            Self::WeakKey => (6, "weak_key"),
            Self::Expired { .. } => (7, "expired"),
            Self::UnknownSender => (8, "unknown_sender"),
            Self::UsedNonce { .. } => (9, "used_nonce"),
            Self::NonceGap { .. } => (10, "nonce_gap"),
            Self::Overdraft { .. } => (11, "overdraft"),
            Self::Overflow => (12, "overflow"),
            Self::Duplicate => (13, "duplicate"),
            Self::Custom { .. } => (14, "custom"),
            Self::BlockFull => (15, "block_full"),
        }
    }
}
