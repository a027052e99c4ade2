//! The `fhs` command as a library, so that a node with an application of your own has every
//! command that `fhs` has.
//!
//! ```no_run
//! # use fhs_ledger::Log as Registry;
//! #[global_allocator]
//! static ALLOCATOR: fhs_cli::Allocator = fhs_cli::Allocator;
//!
//! fn main() {
//!     fhs_cli::Program::new().application(Registry).run()
//! }
//! ```
//!
//! An [`Application`](fhs_ledger::Application) says what transactions mean, and that is enough to
//! run a chain. A [`Plugin`] brings more with it, such as JSON-RPC methods, genesis settings,
//! a devnet's accounts and a load for `bench`.
//! `docs/tutorial.md` builds such a program from an empty crate.

mod answers;
mod applications;
mod args;
mod bench;
mod builtin;
mod db;
mod devnet;
mod doctor;
mod exit;
#[doc(hidden)]
pub mod fuzzing;
mod genesis;
mod health;
mod init;
mod input;
mod key;
mod logging;
mod memory;
mod output;
mod passphrase;
pub mod plugin;
mod program;
mod proof;
mod query;
mod recover;
mod report;
mod roster;
mod run;
mod settings;
mod signals;
mod signer;
mod tx;
mod validators;
mod version;

/// The memory allocator that the node is tuned for. Make it your program's `#[global_allocator]`.
pub use mimalloc::MiMalloc as Allocator;
pub use plugin::Plugin;
pub use program::Program;
