//! `fhs signer`: a validator's keys and safety record in a process of their own. `docs/signer.md`
//! is the manual. This crate is not a stable interface.
//!
//! Every decision is made in `consensus/src/guard`, which has no I/O. Read that first, with
//! `consensus/src/safety.rs`. This crate adds what surrounds it:
//!
//! | module | its job |
//! |---|---|
//! | `link` | who is at the other end, and how calls travel |
//! | `record` | keeping the record on disk |
//! | `server` | syncing each record before its reply leaves |
//! | `run` | starting and stopping |
//! | `home` | the settings and the list of nodes |
//! | `watch` | noticing new keys and nodes, and judging the signer's health |

#![doc(hidden)]

mod error;
mod home;
pub mod link;
mod record;
mod run;
mod server;
mod watch;

pub use error::Error;
pub use home::{Settings, SignerHome};
pub use record::RecordFile;
pub use run::run;
pub use watch::describe_wait;
