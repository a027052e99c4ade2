//! What a node tells its operator: Prometheus metrics, a health verdict, and the files that set up
//! Prometheus and Grafana to watch them.
//!
//! Every part of a node records into one [`Metrics`]. [`Health`] judges those same figures, so a
//! probe and a dashboard never disagree. [`serve`] publishes both over HTTP, and [`write_config`]
//! writes the scrape config, alert rules and dashboards.
//!
//! The metrics' names are a stable interface. This crate's items, which serve only this project's
//! node, are not.

#![doc(hidden)]

mod client;
mod config;
mod health;
pub mod log;
mod metrics;
mod server;
mod signer;
#[cfg(test)]
mod tests;

pub use client::ask;
pub use config::{ConfigError, Target, write_config};
pub use health::{Code, Findings, Health, Pulse, Reason, Verdict, some_of};
pub use metrics::{
    By, Channel, Complaints, Direction, MempoolMetrics, MethodMetrics, Metrics, NetworkMetrics,
    NodeInfo, Outcome, PeerFault, PeerTraffic, Refusal, RpcLimit, RpcMetrics, SignerLinkMetrics,
    Stage, StoreMetrics, SyncMetrics, TransferMetrics,
};
pub use server::{MAX_CONNECTIONS, Monitored, ServeError, Server, serve, serve_at_most};
pub use signer::SignerHealth;
