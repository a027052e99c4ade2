//! The `evm` application: Solidity contracts, and Ethereum's JSON-RPC.
//!
//! [`Evm`] runs Ethereum's transactions on revm, over the node's own state tree. A genesis file
//! gives it its [`Settings`], and a quorum of validators can later make a [`Change`]. [`state`]
//! names the keys that proofs need, and an [`Outcome`] is a transaction's Ethereum receipt.
//! [`rpc`] has the `eth_`, `net_`, `web3_` and `debug_` methods.

mod alloc;
mod application;
mod change;
mod fault;
mod import;
mod machine;
mod memo;
mod outcome;
mod recovery;
pub mod rpc;
mod settings;
pub mod state;
#[cfg(test)]
mod tests;
#[doc(hidden)]
pub mod token;
mod tracer;
mod transaction;

pub use alloy_primitives as primitives;

pub use self::alloc::{Alloc, GenesisAccount, parse_address, parse_number};
pub use self::application::{Evm, padded};
pub use self::change::{Change, ListChange};
pub use self::outcome::Outcome;
pub use self::settings::{Hardfork, Settings};
pub use self::transaction::{Call, Wallet};
