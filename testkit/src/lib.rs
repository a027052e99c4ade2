//! Drives real `fhs` processes, for tests and fault runs.
//!
//! ```ignore
//! let cluster = Cluster::builder(env!("CARGO_BIN_EXE_fhs")).protocol("basic").start();
//! cluster.node(3).kill();
//! let height = cluster.commit(0);
//! cluster.node(3).start();
//! cluster.node(3).wait_height(height);
//! cluster.assert_one_chain();
//! ```
//!
//! Everything blocks, and panics with the cause unless it returns a `Result`. A failing test prints
//! the end of each node's log. `FHS_TEST_KEEP=1` keeps its directory, and `FHS_TEST_SEED` repeats
//! its [`seed`].

mod clock;
mod cluster;
mod command;
mod evm;
pub mod faults;
pub mod hostile;
mod load;
#[cfg(test)]
mod manual;
mod metrics;
mod node;
mod ports;
mod proxy;
mod reaper;
mod rpc;
mod schema;
mod usage;
mod wait;
mod wallet;

pub use clock::Clock;
pub use cluster::{Builder, Cluster};
pub use command::{Fhs, Output};
pub use load::Load;
pub use metrics::Metrics;
pub use node::{Node, set_config};
pub use ports::Ports;
pub use proxy::{Condition, Proxy};
pub use reaper::Reaper;
pub use rpc::{CallError, Rpc, base64, http_get};
pub use rustix::process::Signal;
pub use schema::schema_faults;
pub use serde_json::{Value, json};
pub use wait::{PATIENCE, seed, steady_for, wait_for, wait_until, wait_within};
pub use wallet::Wallet;

/// Makes two tests of each named `fn(protocol: &str)`: `NAME::pipelined` and `NAME::basic`.
#[macro_export]
macro_rules! on_both_protocols {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            #[test]
            fn pipelined() {
                super::$test("pipelined");
            }

            #[test]
            fn basic() {
                super::$test("basic");
            }
        }
    )+};
}
