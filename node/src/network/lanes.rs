//! Reading and writing one connection's streams.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use fhs_consensus::Message;
use fhs_driver::{Input, Note, Piece};
use fhs_monitoring::{Channel, PeerFault};
use futures::AsyncWriteExt;
use futures::io::BufWriter;
use libp2p::Stream;
use tokio::time::{sleep, sleep_until, timeout};

use super::link::Outgoing;
use super::wire::{self, Control, Hello, Lane};
use super::{Fault, Full, Link, Role, Shared, proposals, status};

/// How long a frame may take once it has begun.
const FRAME_TIMEOUT: Duration = Duration::from_secs(60);

/// Gathers small frames into one write. Larger ones go past it.
const WRITE_BUFFER_BYTES: usize = 16 << 10;

/// A rationed frame goes out in parts of this size.
const RATIONED_PART_BYTES: usize = 16 << 10;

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
    link: Arc<Link>,
    lane: Lane,
    stream: Stream,
    mut frames: Outgoing,
) -> Result<(), End> {
    let mut stream = BufWriter::with_capacity(WRITE_BUFFER_BYTES, stream);
    while let Some((frame, _share)) = frames.recv().await {
        let weight = ration_weight(&shared, &link, lane, &frame);
        let writing = async {
            stream.write_all(&(frame.len() as u32).to_le_bytes()).await?;
            let Some(weight) = weight else { return stream.write_all(&frame).await };
            for part in frame.chunks(RATIONED_PART_BYTES) {
                if let Some(turn) = shared.ration.reserve(weight * part.len()) {
                    stream.flush().await?;
                    sleep_until(turn).await;
                }
                stream.write_all(part).await?;
            }
            Ok(())
        };
        in_time(lane, writing).await?;
        link.count_sent(lane.channel(), frame.len());
        if frames.is_empty() {
            in_time(lane, stream.flush()).await?;
        }
    }
    Ok(())
}

/// What each byte of `frame` takes of the ration, if it is rationed. A validator that is catching up
/// comes before a follower, and a view may be waiting for a block that it has asked for by hash.
fn ration_weight(shared: &Shared, link: &Link, lane: Lane, frame: &[u8]) -> Option<usize> {
    if !matches!(lane, Lane::Proposals | Lane::Responses) || !shared.ration.is_set() {
        return None;
    }
    match shared.role(&link.key) {
        Role::Validator => {
            (lane == Lane::Responses && !wire::is_block_response(frame)).then_some(1)
        }
        Role::Listed | Role::Stranger => Some(2),
    }
}

pub(super) async fn read(
    shared: Arc<Shared>,
    link: Arc<Link>,
    lane: Lane,
    mut stream: Stream,
) -> Result<(), End> {
    let (mut served, mut is_first) = (shared.config.serving_limit(), true);
    loop {
        let length = wire::read_length(&mut stream, lane).await.map_err(blame(lane))?;
        let frame = in_time(lane, wire::read_body(&mut stream, length)).await?;
        link.count_received(lane.channel(), length);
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
            Lane::Proposals => proposals::receive_block(&shared, &link, frame)?,
            Lane::Transactions => on_transactions(&shared, &link, frame).await?,
            Lane::Requests => {
                let request = borsh::from_slice(&frame).map_err(blame(lane))?;
                let archive = shared.archive.clone();
                link.respond(archive.answer(&shared, link.key, request, &mut served).await).await;
            }
            Lane::Responses => {
                let mut state = link.state();
                let unasked = || Fault::invalid("it answered what we did not ask");
                // Whoever asked may have stopped waiting.
                drop(state.awaited.pop_front().ok_or_else(unasked)?.send(frame));
            }
            Lane::Notes if is_first => {
                link.set_dialect(Some(Hello::decode(&frame).map_err(blame(lane))?))
            }
            Lane::Notes => on_note(&shared, &link, &frame).await?,
            Lane::Batches => on_piece(&shared, &link, &frame).await?,
        }
        is_first = false;
        // A full window of tiny frames must not keep the other connections waiting.
        tokio::task::consume_budget().await;
    }
}

async fn on_note(shared: &Shared, link: &Link, frame: &[u8]) -> Result<(), End> {
    status::count_frame(link)?;
    match borsh::from_slice(frame).map_err(blame(Lane::Notes))? {
        Note::Outline(outline) => {
            proposals::receive_outline(shared, link, outline, frame.len());
        }
        note => {
            deliver(shared, link, Channel::Notes, Input::Note { from: link.key, note }, frame.len())
                .await
        }
    }
    Ok(())
}

async fn on_piece(shared: &Shared, link: &Link, frame: &Bytes) -> Result<(), End> {
    let piece = Piece::decode(frame).map_err(blame(Lane::Batches))?;
    let Some(inbox) = shared.inbox().filter(|_| shared.takes_transactions(&link.key)) else {
        return Ok(());
    };
    // Its lanes may overtake its status, and the driver takes no piece before it knows of the peer.
    let arrived_us = inbox.now_us();
    let is_known = || link.state().is_announced.then_some(()).ok_or(Full);
    offer(shared, link, Channel::Transactions, is_known).await;
    let input = Input::Piece { from: link.key, piece, arrived_us };
    deliver(shared, link, Channel::Transactions, input, frame.len()).await;
    Ok(())
}

async fn deliver(shared: &Shared, link: &Link, channel: Channel, input: Input, bytes: usize) {
    if let Some(inbox) = shared.inbox() {
        let mut input = Some(input);
        offer(shared, link, channel, || inbox.deliver(link.key, &mut input, bytes)).await;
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
    deliver(
        shared,
        link,
        Channel::Consensus,
        Input::Message { from: link.key, message },
        size_bytes,
    )
    .await;
}

async fn on_transactions(shared: &Shared, link: &Link, frame: Bytes) -> Result<(), End> {
    let mut batch = Some(wire::decode_batch(&frame).map_err(blame(Lane::Transactions))?);
    if let Some(inbox) = shared.inbox().filter(|_| shared.takes_transactions(&link.key)) {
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
