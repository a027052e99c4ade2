//! What a client allows a node.

use std::time::Duration;

pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Well above the time for which a node, by default, waits for a commit.
pub(super) const CALL_TIMEOUT: Duration = Duration::from_secs(60);

/// The most that a node can make its client hold for one answer.
pub(super) const MAX_MESSAGE_BYTES: u32 = 128 << 20;
