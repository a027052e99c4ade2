//! Stopping once exactly one chosen block is executed, as for an upgrade that all make together.

use std::time::Duration;

use fhs_consensus::{Commit, Height};
use fhs_ledger::Store;
use tokio::time::{sleep, timeout};

use crate::network::Network;

const POLL: Duration = Duration::from_millis(10);

/// How long a halted node goes on serving blocks to peers that are not there yet.
const LINGER: Duration = Duration::from_secs(10);

/// Takes the blocks above `last` out of `commit`, and says whether there were any. Their headers
/// move into the proof, which then shows that the last block left is final.
pub(crate) fn trim(commit: &mut Commit, last: Option<Height>) -> bool {
    let Commit { blocks, proof } = commit;
    let kept = blocks.partition_point(|it| last.is_none_or(|last| it.block.height() <= last));
    if kept == blocks.len() {
        return false;
    }
    // The proof starts with the header of the commit's last block already.
    let between = &blocks[kept.saturating_sub(1)..blocks.len() - 1];
    proof.headers.splice(..0, between.iter().map(|it| it.block.header().clone()));
    blocks.truncate(kept);
    true
}

/// Resolves once the block at `last` is executed, and never if there is no such height.
pub(crate) async fn reached(store: &Store, last: Option<Height>) -> Height {
    let Some(last) = last else { return std::future::pending().await };
    while store.height() < last {
        sleep(POLL).await;
    }
    last
}

/// Waits for the peers to commit `last` too. If all who have it left at once, a peer that missed
/// its certificate could never halt.
pub(crate) async fn wait_for_peers(network: &Network, last: Height) {
    let all_there = async {
        while network.peers().iter().any(|peer| peer.height < last) {
            sleep(POLL).await;
        }
    };
    let _ = timeout(LINGER, all_there).await;
}
