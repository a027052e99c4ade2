//! Reading and writing one connection's streams.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fhs_consensus::Message;
use fhs_monitoring::{Channel, PeerFault};
use futures::AsyncWriteExt;
use futures::io::BufWriter;
use libp2p::Stream;
use tokio::time::{sleep, timeout};

use super::link::Outgoing;
use super::wire::{self, Control, Lane};
use super::{Fault, Full, Link, Role, Shared, proposals, status};
use crate::sync::{Server, serve};

/// How long a frame may take once it has begun.
const FRAME_TIMEOUT: Duration = Duration::from_secs(60);

/// Gathers small frames into one write. Larger ones go past it.
const WRITE_BUFFER_BYTES: usize = 16 << 10;

/// How long a stream rests each time the driver has no room, and how often before we give up.
const BUSY_PAUSE: Duration = Duration::from_millis(5);
const BUSY_ATTEMPTS: usize = 200;

const MAX_EARLY_MESSAGES: usize = 8;
const MAX_EARLY_MESSAGE_BYTES: usize = 16 << 10;

/// Why a stream ended, and its connection with it: `None` if the peer is not to blame.
pub(super) type End = Option<Fault>;

fn blame(lane: Lane) -> impl Fn(io::Error) -> End {
    move |error| {
        let is_malformed = error.kind() == io::ErrorKind::InvalidData;
        is_malformed.then(|| Fault::invalid(format!("on {}: {error}", lane.protocol())))
    }
}

async fn in_time<T>(lane: Lane, step: impl Future<Output = io::Result<T>>) -> Result<T, End> {
    match timeout(FRAME_TIMEOUT, step).await {
        Ok(result) => result.map_err(blame(lane)),
        Err(_) => Err(Some(Fault::new(PeerFault::Slow, format!("{} stalled", lane.protocol())))),
    }
}

pub(super) async fn write(
    shared: Arc<Shared>,
    lane: Lane,
    stream: Stream,
    mut frames: Outgoing,
) -> Result<(), End> {
    let mut stream = BufWriter::with_capacity(WRITE_BUFFER_BYTES, stream);
    while let Some((frame, _share)) = frames.recv().await {
        in_time(lane, wire::write_frame(&mut stream, &frame)).await?;
        shared.metrics.network.sent_bytes[lane.channel()].inc_by(frame.len() as u64);
        if frames.is_empty() {
            in_time(lane, stream.flush()).await?;
        }
    }
    Ok(())
}

pub(super) async fn read(
    shared: Arc<Shared>,
    link: Arc<Link>,
    lane: Lane,
    mut stream: Stream,
) -> Result<(), End> {
    let mut served = Server::bucket(&shared.config);
    loop {
        let length = wire::read_length(&mut stream, lane).await.map_err(blame(lane))?;
        let frame = in_time(lane, wire::read_body(&mut stream, length)).await?;
        shared.metrics.network.received_bytes[lane.channel()].inc_by(length as u64);
        link.state().silent_ticks = 0;
        match lane {
            Lane::Control => {
                status::count_frame(&link)?;
                match borsh::from_slice(&frame).map_err(blame(lane))? {
                    Control::Status(status) => status::receive(&shared, &link, status),
                    Control::Consensus(message) => {
                        on_message(&shared, &link, message, length).await
                    }
                }
            }
            Lane::Proposals => proposals::receive(&shared, &link, frame, None)?,
            Lane::Transactions => on_transactions(&shared, &link, frame).await?,
            Lane::Requests => {
                let request = borsh::from_slice(&frame).map_err(blame(lane))?;
                let response = serve(&shared, link.key, request, &mut served).await;
                link.respond(response).await;
            }
            Lane::Responses => {
                let mut state = link.state();
                let unasked = || Fault::invalid("it answered what we did not ask");
                // Whoever asked may have stopped waiting.
                drop(state.awaited.pop_front().ok_or_else(unasked)?.send(frame));
            }
        }
        // A full window of tiny frames must not keep the other connections waiting.
        tokio::task::consume_budget().await;
    }
}

async fn on_message(shared: &Shared, link: &Link, message: Message, size_bytes: usize) {
    {
        // Held throughout, so that a message is never set aside just after the epoch has changed.
        let roster = shared.roster();
        let mut state = link.state();
        if roster.role(&link.key) != Role::Validator {
            if size_bytes <= MAX_EARLY_MESSAGE_BYTES {
                state.early.push_back(message);
                let excess = state.early.len().saturating_sub(MAX_EARLY_MESSAGES);
                state.early.drain(..excess);
            }
            return;
        }
        // Dropped, not delayed: what follows is more use than what is old.
        if !state.messages.try_take(shared.height()) {
            return shared.metrics.network.throttled[Channel::Consensus].inc();
        }
    }
    if let Some(inbox) = shared.inbox() {
        offer(shared, link, Channel::Consensus, || inbox.message(link.key, message.clone())).await;
    }
}

async fn on_transactions(shared: &Shared, link: &Link, frame: Bytes) -> Result<(), End> {
    let mut batch = Some(wire::decode_batch(&frame).map_err(blame(Lane::Transactions))?);
    if let Some(inbox) = shared.inbox() {
        let deliver = || {
            let batch = batch.take().or_else(|| wire::decode_batch(&frame).ok());
            inbox.transactions(link.key, batch.unwrap_or_default())
        };
        offer(shared, link, Channel::Transactions, deliver).await;
    }
    Ok(())
}

/// Delivers something, leaving its stream unread while the driver has no room.
async fn offer(
    shared: &Shared,
    link: &Link,
    channel: Channel,
    mut deliver: impl FnMut() -> Result<(), Full>,
) {
    for attempt in 0..BUSY_ATTEMPTS {
        if deliver().is_ok() {
            return;
        }
        if attempt == 0 {
            shared.metrics.network.throttled[channel].inc();
        }
        link.state().silent_ticks = 0;
        sleep(BUSY_PAUSE).await;
    }
    shared.metrics.network.dropped_messages[channel].inc();
}
