//! Connections: who may open one, and how requests and answers travel on it.

mod access;
mod frames;
mod http;
mod socket;
mod websocket;

use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::Semaphore;

pub(super) use self::access::Access;
use self::http::Front;
use super::caller::{Caller, Services};
use super::dispatch::Dispatcher;
use super::quota::Resource;

/// Connections over the limit that are being told so. Any more are just closed.
const MAX_REFUSALS: usize = 32;

/// Lets the rest of the node free a file descriptor.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// Runs for as long as the server does.
pub(super) async fn accept(
    listener: TcpListener,
    access: Access,
    dispatcher: Dispatcher,
    services: Arc<Services>,
) {
    let front = Arc::new(Front { access, dispatcher: Arc::new(dispatcher) });
    let refusals = Arc::new(Semaphore::new(MAX_REFUSALS));
    loop {
        let (stream, address) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::debug!(%error, "cannot accept a JSON-RPC connection");
                tokio::time::sleep(ACCEPT_RETRY).await;
                continue;
            }
        };
        let caller = Caller { quota: services.quotas.of(address.ip()), services: services.clone() };
        match caller.quota.lease(Resource::Connections, 1) {
            Ok(slot) => drop(tokio::spawn(http::serve(stream, slot, front.clone(), caller))),
            Err(error) => {
                if let Ok(turn) = refusals.clone().try_acquire_owned() {
                    tokio::spawn(async move {
                        http::turn_away(stream, error).await;
                        drop(turn);
                    });
                }
            }
        }
    }
}
