//! What a validator must not forget: [`Voting`] in the database, and the [`MarkFile`] outside it.

mod mark;
mod places;
mod record;
mod uncommitted;

pub use self::mark::MarkFile;
pub use self::places::MarkPlaces;
pub use self::record::Save;
pub(super) use self::record::{Saved, Voting};
pub(super) use self::uncommitted::Uncommitted;
