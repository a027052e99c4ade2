//! The operator's jobs, which `fhs db` runs.

mod backup;
mod export;
mod lending;
mod peek;
mod rebuild;
mod recovery;
mod verify;

pub use self::backup::Restored;
pub use self::lending::{BackupServer, Inspection};
pub use self::recovery::{Holdings, Plan, Recovery};
pub use self::verify::Audited;
