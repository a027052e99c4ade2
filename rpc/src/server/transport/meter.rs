//! Holds a WebSocket's incoming message to the limits on memory and time.
//!
//! soketto sets aside a whole frame as soon as it has read the frame's length, and offers no hook
//! for that. It then asks to read that much, so a meter under it sees the claim in time.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures::{AsyncRead, AsyncWrite};
use parking_lot::Mutex;
use tokio::time::Sleep;

use super::request_cost;
use crate::RpcError;
use crate::server::handler::Caller;
use crate::server::quota::{Lease, Resource};

/// An unfinished message may keep this much, as an HTTP connection keeps its read buffer.
const FREE_BYTES: usize = 16 << 10;

/// What has been taken by the message that is arriving.
pub(super) struct Meter {
    caller: Caller,
    bytes: usize,
    lease: Lease,
    deadline: Option<Pin<Box<Sleep>>>,
    /// Why reading was stopped.
    pub(super) refusal: Option<RpcError>,
}

impl Meter {
    pub(super) fn new(caller: &Caller) -> Self {
        let lease = caller.quota.empty(Resource::Bytes);
        Self { caller: caller.clone(), bytes: 0, lease, deadline: None, refusal: None }
    }

    /// Starts on the next message, and hands over the last one's lease.
    pub(super) fn restart(&mut self) -> Lease {
        let fresh = Self::new(&self.caller);
        std::mem::replace(self, fresh).lease
    }

    fn claim(&mut self, context: &mut Context<'_>, more: usize) -> Result<(), RpcError> {
        let (config, quotas) = (&self.caller.shared.config, &self.caller.shared.quotas);
        let (claimed, limit) = (self.bytes + more, config.max_request_bytes.get() as usize);
        if claimed <= FREE_BYTES {
            return Ok(());
        }
        // Past the limit, soketto only skips bytes.
        self.lease.grow_to(request_cost(claimed.min(limit)))?;
        let deadline =
            self.deadline.get_or_insert_with(|| Box::pin(tokio::time::sleep(config.slow_client())));
        match deadline.as_mut().poll(context) {
            Poll::Pending => Ok(()),
            Poll::Ready(()) if claimed > limit => Err(quotas.request_too_large()),
            Poll::Ready(()) => Err(quotas.request_too_slow()),
        }
    }
}

/// A stream whose reads pass a [`Meter`].
pub(super) struct Metered<S>(pub(super) S, pub(super) Arc<Mutex<Meter>>);

impl<S: AsyncRead + Unpin> AsyncRead for Metered<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        let Self(stream, meter) = &mut *self;
        let mut meter = meter.lock();
        if let Err(refusal) = meter.claim(context, buffer.len()) {
            meter.refusal = Some(refusal);
            return Poll::Ready(Err(io::ErrorKind::QuotaExceeded.into()));
        }
        let count = ready!(Pin::new(stream).poll_read(context, buffer))?;
        meter.bytes += count;
        Poll::Ready(Ok(count))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Metered<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_close(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_close(context)
    }
}
