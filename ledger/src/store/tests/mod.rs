//! The store on a real disk, under a chain with real signatures and no node.

mod chain;
mod crashes;
mod maintenance;
mod mark;
mod model;
mod outputs;
mod recoveries;
mod snapshots;
mod speed;
