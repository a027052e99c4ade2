//! The work behind commits: writing runs and pruning. [`Upkeep`] is the way in.

mod jobs;
mod pruning;

pub(super) use self::jobs::Upkeep;
