//! The `log` application on the command line.

use std::sync::Arc;

use bytes::Bytes;
use fhs_consensus::{Hash, Transaction};
use fhs_genesis::Genesis;
use fhs_ledger::{Application, Log};
use futures::FutureExt;
use futures::future::{self, LocalBoxFuture};
use sha2::{Digest, Sha256};

use crate::plugin::{Devnet, Load, Plugin, Workload, Workloads};

pub(crate) struct LogPlugin;

impl Plugin for LogPlugin {
    fn name(&self) -> &str {
        Log.name()
    }

    fn application(&self, _: &Genesis) -> anyhow::Result<Arc<dyn Application>> {
        Ok(Arc::new(Log))
    }

    fn devnet_advice(&self, devnet: &Devnet<'_>) -> String {
        devnet.suggest("tx log hello")
    }

    fn demo<'a>(&'a self, _: &'a Devnet<'_>) -> LocalBoxFuture<'a, anyhow::Result<Transaction>> {
        future::ok(Transaction::new(format!("hello at {}", jiff::Timestamp::now()))).boxed_local()
    }

    fn workloads<'a>(
        &'a self,
        load: &'a Load<'_>,
    ) -> LocalBoxFuture<'a, anyhow::Result<Workloads>> {
        let entries = |_| Box::new(Entries::new(load.size as usize)) as Box<dyn Workload>;
        future::ok(load.clients.iter().map(entries).collect()).boxed_local()
    }
}

/// Random bytes, drawn once, then a counter. Only the end of each entry has to be hashed.
struct Entries {
    prefix: Vec<u8>,
    hashed_prefix: Sha256,
    count: u64,
}

impl Entries {
    fn new(size: usize) -> Self {
        let prefix: Vec<u8> = (size_of::<u64>()..size).map(|_| rand::random()).collect();
        Self { hashed_prefix: Sha256::new_with_prefix(&prefix), prefix, count: 0 }
    }
}

impl Workload for Entries {
    fn next(&mut self) -> (Hash, Bytes) {
        self.count += 1;
        let counter = self.count.to_le_bytes();
        let hash = self.hashed_prefix.clone().chain_update(counter).finalize();
        (Hash(hash.into()), [&self.prefix[..], &counter].concat().into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_differ_and_have_their_size_and_hash() {
        for size in [16, 64, 70, 512] {
            let mut entries = Entries::new(size);
            let ((hash, bytes), (_, other)) = (entries.next(), entries.next());
            assert_eq!((hash, bytes.len()), (Hash::of(&bytes), size));
            assert_ne!(bytes, other);
        }
    }
}
