//! All that a node decides around its [`Replica`](fhs_consensus::Replica), as a pure state machine:
//! inputs in, effects out. The node and the simulator both run it. It is not a stable interface.
//!
//! Transactions travel ahead of blocks. The validator that admits them seals them into a [`Batch`]
//! and sends that to the others, whatever the view. Each validator tells the coming primary which
//! batches it holds. The primary fills its block from those that a quorum holds, and proposes an
//! [`Outline`] that names them in place of their bytes. A replica rebuilds the very same block from
//! the outline, so the voting rules know nothing of any of this. `docs/network.md` has the reasons.
//!
//! | module | decides |
//! |---|---|
//! | `driver` | what the replica is told, and what becomes of its actions |
//! | `outbox` | the order of saving and sending |
//! | `intake` | how much a node may accept |
//! | `origin`, `handover` | whether our transactions go out in our batches, or through a helper |
//! | `spread` | when a batch is sent or reported to whom |
//! | `courier`, `window` | how fast batches enter each link |
//! | `shelf` | which batches are kept |
//! | `holders`, `sizing`, `assembly` | what our block holds |
//! | `rebuild`, `search` | how an outline becomes a block again |
//! | `omissions` | whether a primary left out what it was given |

mod assembly;
mod batch;
mod circle;
mod courier;
mod driver;
mod handover;
mod holders;
mod intake;
mod interface;
mod omissions;
mod origin;
mod outbox;
mod outline;
mod parse;
mod rebuild;
mod save;
mod search;
mod shelf;
mod sizing;
mod spread;
mod tempo;
mod traffic;
mod window;
mod wire;

pub use batch::{Batch, MAX_BATCH_TRANSACTIONS};
pub use driver::Driver;
pub(crate) use interface::Room;
pub use interface::{
    Backlog, Dialect, Effect, Fate, Host, Input, Link, Offer, Pick, Pool, Readings,
};
pub use outline::{MAX_OUTLINE_BYTES, Outline};
pub use parse::Malformed;
pub use save::{Release, Save};
pub use wire::{MAX_PIECE_BYTES, Note, Piece, Purpose, Willingness};
