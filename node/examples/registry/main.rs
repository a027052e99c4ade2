//! A node with an application of its own. Run it with a node's home as its one argument.
//!
//! `docs/applications.md` shows how to make that home and use the chain.

mod application;
#[cfg(test)]
mod tests;

use std::error::Error;
use std::sync::Arc;

use fhs_genesis::{Genesis, Home};
use fhs_node::{Config, Launch, Node};
use tokio::signal::unix::{SignalKind, signal};

use crate::application::Registry;

async fn start(home: Home) -> Result<Node, Box<dyn Error>> {
    let genesis = Genesis::read(home.genesis_file())?;
    let config = Config::read(&home.config_file())?;
    let keys = home.keys(None)?;
    let application = Arc::new(Registry);
    Ok(Node::start(Launch { home, genesis, config, keys, application }).await?)
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let home = std::env::args_os().nth(1).ok_or("usage: registry HOME")?;
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let node = start(Home::new(home)).await?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let stop = async {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    };
    Ok(node.run_until(stop).await?)
}
