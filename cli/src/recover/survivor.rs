//! A stopped node's home, and the report in which it tells the others what it holds.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use fhs_consensus::{Hash, Mark, NetworkKey, encode};
use fhs_genesis::{Home, text};
use fhs_ledger::store::Holdings;
use fhs_ledger::{Application, Store};
use fhs_node::RoleFile;
use fhs_rpc::types::Base64;
use serde::{Deserialize, Serialize};

use crate::applications::Applications;
use crate::args::HomeArg;
use crate::key::public_key;
use crate::{db, settings};

/// The version of reports and of recovery files.
pub(super) const VERSION: u64 = 1;

/// Room for dozens of the largest blocks.
pub(super) const MAX_FILE_BYTES: u64 = 1 << 30;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct SurvivorReport {
    version: u64,
    genesis_hash: Hash,
    pub(super) network_key: NetworkKey,
    /// Its last committed block.
    pub(super) height: u64,
    pub(super) block: Hash,
    /// The last view that its keys signed in, going by its mark.
    pub(super) signed_view: u64,
    pub(super) has_every_vote: bool,
    holdings: Base64,
}

impl SurvivorReport {
    pub(super) fn read(path: &Path, genesis_hash: Hash) -> anyhow::Result<Self> {
        let report: Self = text::read_json(path, MAX_FILE_BYTES, VERSION)?;
        check_chain(path, report.genesis_hash, genesis_hash)?;
        Ok(report)
    }

    pub(super) fn holdings(&self) -> anyhow::Result<Holdings> {
        Holdings::decode(&self.holdings).context("its holdings are damaged")
    }
}

pub(super) fn check_chain(path: &Path, found: Hash, expected: Hash) -> anyhow::Result<()> {
    let path = path.display();
    ensure!(found == expected, "{path} is of the chain with genesis hash {found}, not {expected}");
    Ok(())
}

pub(super) struct Survivor {
    pub(super) home: Home,
    pub(super) store: Arc<Store>,
    pub(super) application: Arc<dyn Application>,
    pub(super) mark: Option<Mark>,
}

impl Survivor {
    /// The node must be stopped, or it could vote for more than it has reported.
    pub(super) fn open(
        home: &HomeArg,
        trusted: Option<Hash>,
        apps: &Applications,
    ) -> anyhow::Result<Self> {
        let home = home.existing()?;
        let genesis = home.read_genesis()?.trusting(trusted);
        let application = apps.of(&genesis)?;
        let store = db::open_stopped(&home, &genesis, &*application)?;
        let mark = settings::mark_places(&home)?.read(store.genesis_hash())?;
        Ok(Self { home, store, application, mark })
    }

    pub(super) fn report(&self) -> anyhow::Result<SurvivorReport> {
        let network_key = public_key(&self.home.network_key_file())?;
        let chain = self.store.chain();
        // With a standby, the blocks that the validator voted for may be on its other node.
        let is_alone =
            RoleFile::beside(settings::mark_places(&self.home)?.written()).read().is_none();
        Ok(SurvivorReport {
            version: VERSION,
            genesis_hash: self.store.genesis_hash(),
            network_key,
            height: chain.height().0,
            block: chain.summary().block,
            signed_view: self.mark.unwrap_or_default().signed.view.0,
            has_every_vote: is_alone && self.store.has_every_vote(network_key, self.mark)?,
            holdings: encode(&self.store.holdings()?).into(),
        })
    }
}
