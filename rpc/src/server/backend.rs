//! The parts of a node that the server uses.

use std::sync::Arc;

use fhs_genesis::Genesis;
use fhs_ledger::{Application, Executor, Store};
use fhs_monitoring::Metrics;

use super::node::Node;

/// What the server answers from.
#[derive(Clone)]
pub struct Backend {
    /// The running node.
    pub node: Arc<dyn Node>,
    /// Its committed chain.
    pub store: Arc<Store>,
    /// For dry runs.
    pub executor: Executor,
    /// The chain's application.
    pub application: Arc<dyn Application>,
    /// The chain's genesis.
    pub genesis: Arc<Genesis>,
    /// Where calls and refusals are counted.
    pub metrics: Arc<Metrics>,
}
