//! The running node: network, mempool, sync and the consensus driver.
