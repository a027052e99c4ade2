//! A client's TCP connection.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep};

use crate::server::caller::Caller;
use crate::server::message::Outgoing;
use crate::server::quota::Lease;

/// How long a client may leave its socket full.
const STALL_TIMEOUT: Duration = Duration::from_secs(60);

/// How long a refused client is given to finish sending, so that it gets to read the refusal.
pub(super) const LINGER: Duration = Duration::from_secs(2);

/// When the next request began to arrive. hyper has one timer for an idle connection and for
/// headers, so it cannot give the first minutes and the second seconds.
#[derive(Clone, Default)]
pub(super) struct Arrival(Arc<Mutex<Requests>>);

#[derive(Default)]
struct Requests {
    /// While there is one, the bytes that arrive are not headers.
    being_served: usize,
    next_began: Option<Instant>,
}

impl Arrival {
    /// Notes that a request's headers are complete.
    pub(super) fn serve(&self) -> Serving {
        let mut requests = self.0.lock();
        requests.being_served += 1;
        let began = requests.next_began.take().unwrap_or_else(Instant::now);
        Serving { arrival: self.clone(), began }
    }
}

/// Lasts for as long as a request is being read or answered.
pub(super) struct Serving {
    arrival: Arrival,
    pub(super) began: Instant,
}

impl Serving {
    /// Notes that no more headers will come.
    pub(super) fn upgrade(&self) {
        self.arrival.0.lock().being_served += 1;
    }
}

impl Drop for Serving {
    fn drop(&mut self) {
        self.arrival.0.lock().being_served -= 1;
    }
}

/// Holds a connection's slot, also once it is a WebSocket. It fails if the client stops reading, or
/// is too slow to send its headers.
pub(super) struct Socket {
    stream: TcpStream,
    stall: Option<Pin<Box<Sleep>>>,
    arrival: Arrival,
    late: Option<Pin<Box<Sleep>>>,
    caller: Caller,
    _slot: Lease,
}

impl Socket {
    pub(super) fn new(stream: TcpStream, slot: Lease, caller: Caller) -> Self {
        // This fails only if the connection is gone, which the first read will find.
        let _ = stream.set_nodelay(true);
        Self { stream, stall: None, arrival: Arrival::default(), late: None, caller, _slot: slot }
    }

    pub(super) fn arrival(&self) -> Arrival {
        self.arrival.clone()
    }

    /// hyper has no request yet that we could answer through it.
    fn refuse_late_headers(&self) -> io::Error {
        let body = Outgoing::from(self.caller.quotas().request_too_slow());
        let head = format!(
            "HTTP/1.1 408 Request Timeout\r\nconnection: close\r\nretry-after: 1\r\n\
             content-type: application/json\r\ncontent-length: {}\r\n\r\n",
            body.as_ref().len()
        );
        if self.stall.is_none() {
            let _ = self.stream.try_write(&[head.as_bytes(), body.as_ref()].concat());
        }
        io::ErrorKind::TimedOut.into()
    }

    fn unless_stalled(
        &mut self,
        context: &mut Context<'_>,
        written: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        if written.is_ready() {
            self.stall = None;
            return written;
        }
        let stall = self.stall.get_or_insert_with(|| Box::pin(tokio::time::sleep(STALL_TIMEOUT)));
        ready!(stall.as_mut().poll(context));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = Pin::new(&mut self.stream).poll_read(context, buffer);
        let began = {
            let mut requests = self.arrival.0.lock();
            if read.is_ready() && requests.being_served == 0 {
                requests.next_began.get_or_insert_with(Instant::now);
            }
            requests.next_began
        };
        let Some(began) = began.filter(|_| read.is_pending()) else { return read };
        let deadline = began + self.caller.config().slow_client();
        ready!(
            self.late.insert(Box::pin(tokio::time::sleep_until(deadline))).as_mut().poll(context)
        );
        Poll::Ready(Err(self.refuse_late_headers()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.unless_stalled(context, written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.unless_stalled(context, written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
