//! Yamux over a socket that may be throttled.
//!
//! libp2p's own adapter has no settings for the frame size, which decides the number of system
//! calls, or for the receive window, which it lets grow to 1 GiB a connection.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use fhs_consensus::Bucket;
use futures::{AsyncRead, AsyncWrite, FutureExt};
use libp2p::core::muxing::{StreamMuxer, StreamMuxerEvent};
use tokio::time::{Instant, Sleep, sleep};
use yamux::ConnectionError;

/// The lanes and gossipsub take eight each way. A peer that opens more loses the connection.
const MAX_STREAMS: usize = 24;

/// What a peer may have sent that we have not read, over all streams.
const RECEIVE_WINDOW_BYTES: usize = 16 << 20;

/// With its header, just under one Noise message.
const FRAME_BYTES: usize = 60 << 10;

/// What a read costs besides its bytes, so that tiny frames are not free.
const READ_COST_BYTES: usize = 128;

pub(super) struct Muxer<T> {
    connection: yamux::Connection<T>,
    /// Streams that the peer has opened, until the swarm asks for them.
    opened: VecDeque<yamux::Stream>,
}

impl<T: AsyncRead + AsyncWrite + Unpin> Muxer<T> {
    pub(super) fn new(socket: T, mode: yamux::Mode) -> Self {
        let mut config = yamux::Config::default();
        config
            .set_max_num_streams(MAX_STREAMS)
            .set_max_connection_receive_window(Some(RECEIVE_WINDOW_BYTES))
            .set_split_send_size(FRAME_BYTES);
        Self { connection: yamux::Connection::new(socket, config, mode), opened: VecDeque::new() }
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin> StreamMuxer for Muxer<T> {
    type Substream = yamux::Stream;
    type Error = ConnectionError;

    fn poll_inbound(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Result<yamux::Stream, ConnectionError>> {
        // `poll`, which the same task calls, wakes it when this queue grows.
        self.opened.pop_front().map_or(Poll::Pending, |stream| Poll::Ready(Ok(stream)))
    }

    fn poll_outbound(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<yamux::Stream, ConnectionError>> {
        self.connection.poll_new_outbound(cx)
    }

    /// Just drops the socket: saying goodbye to a frozen peer would never end.
    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Result<(), ConnectionError>> {
        Poll::Ready(Ok(()))
    }

    fn poll(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<StreamMuxerEvent, ConnectionError>> {
        let stream =
            ready!(self.connection.poll_next_inbound(cx)).ok_or(ConnectionError::Closed)?;
        self.opened.push_back(stream?);
        cx.waker().wake_by_ref();
        Poll::Pending
    }
}

/// Limits how fast a connection is read, whatever it carries.
pub(super) struct Throttle {
    pub(super) bucket: Bucket<Instant>,
    /// Asked when the bucket runs dry, since a stranger may become a validator.
    pub(super) applies: Box<dyn Fn() -> bool + Send>,
}

pub(super) struct Throttled<T> {
    socket: T,
    throttle: Option<Throttle>,
    pause: Option<Pin<Box<Sleep>>>,
}

impl<T> Throttled<T> {
    pub(super) fn new(socket: T, throttle: Option<Throttle>) -> Self {
        Self { socket, throttle, pause: None }
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for Throttled<T> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        if let Some(pause) = &mut this.pause {
            ready!(pause.poll_unpin(cx));
            this.pause = None;
        }
        let count = ready!(Pin::new(&mut this.socket).poll_read(cx, buffer))?;
        if let Some(Throttle { bucket, applies }) = &mut this.throttle
            && let Some(wait) = bucket.charge((count + READ_COST_BYTES) as u64, Instant::now())
        {
            if applies() {
                this.pause = Some(Box::pin(sleep(wait)));
            } else {
                bucket.grant(u64::MAX);
            }
        }
        Poll::Ready(Ok(count))
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Throttled<T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(cx, buffer)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_close(cx)
    }
}
