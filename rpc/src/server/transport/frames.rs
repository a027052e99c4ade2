//! WebSocket frames, within the limits on memory and time.
//!
//! soketto encodes their headers. Its own connection sets a frame's memory aside unasked, fails at
//! a pong between fragments, and closes only with the code 1000.

use std::io;
use std::time::Duration;

use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use soketto::Parsing;
use soketto::base::{Codec, Error, Header, OpCode};
use tokio::io::{
    AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, BufWriter, ReadHalf, WriteHalf,
};
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout, timeout_at};

use crate::server::caller::Caller;
use crate::server::quota::{Lease, Resource, request_cost};
use crate::{ErrorKind, RpcError};

/// An unfinished message may keep this much, as an HTTP connection keeps its read buffer.
const FREE_BYTES: usize = 16 << 10;

/// Why no more messages are read.
pub(super) enum CloseCause {
    /// The connection is lost.
    Lost,
    /// The client has closed it.
    Closed,
    /// The client broke the protocol.
    Broken,
    /// A message went past a limit.
    Refused(RpcError),
}

impl CloseCause {
    /// The code of RFC 6455 to close with.
    pub(super) fn code(&self) -> u16 {
        match self {
            Self::Lost | Self::Closed => 1000,
            Self::Broken => 1002,
            Self::Refused(error) if error.is(ErrorKind::RequestTooLarge) => 1009,
            Self::Refused(error) if error.is(ErrorKind::Busy) => 1013,
            Self::Refused(_) => 1008,
        }
    }
}

impl From<io::Error> for CloseCause {
    fn from(_: io::Error) -> Self {
        Self::Lost
    }
}

pub(super) struct FrameReader(BufReader<ReadHalf<TokioIo<Upgraded>>>);

/// Holds nothing once a close frame has gone out, or a write has failed.
pub(super) struct FrameWriter(Mutex<Option<BufWriter<WriteHalf<TokioIo<Upgraded>>>>>);

pub(super) fn split(upgraded: Upgraded) -> (FrameReader, FrameWriter) {
    let (reader, writer) = tokio::io::split(TokioIo::new(upgraded));
    (FrameReader(BufReader::new(reader)), FrameWriter(Some(BufWriter::new(writer)).into()))
}

impl FrameWriter {
    /// Says whether the frame went out. If this is cancelled, no frame follows the broken one.
    pub(super) async fn send(&self, opcode: OpCode, payload: &[u8]) -> bool {
        let mut slot = self.0.lock().await;
        let Some(mut writer) = slot.take() else { return false };
        let (mut codec, mut header) = (Codec::new(), Header::new(opcode));
        let is_sent = writer
            .write_all(codec.encode_header(header.set_payload_len(payload.len())))
            .await
            .is_ok()
            && writer.write_all(payload).await.is_ok()
            && writer.flush().await.is_ok();
        if opcode == OpCode::Close {
            let _ = writer.shutdown().await;
        } else if is_sent {
            *slot = Some(writer);
        }
        is_sent
    }
}

impl FrameReader {
    /// The next message, with the lease of its memory. Pings are answered on the way.
    pub(super) async fn receive(
        &mut self,
        caller: &Caller,
        writer: &FrameWriter,
    ) -> Result<(Vec<u8>, Lease), CloseCause> {
        let (mut text, mut lease) = (Vec::new(), caller.quota.empty(Resource::Bytes));
        let mut unfinished: Option<Instant> = None;
        loop {
            if unfinished.is_none() {
                self.0.fill_buf().await?;
            }
            let deadline = unfinished.unwrap_or(Instant::now() + caller.config().slow_client());
            let frame = timeout_at(deadline, self.frame(caller, &mut text, &mut lease)).await;
            let (header, control) =
                frame.map_err(|_| CloseCause::Refused(caller.quotas().request_too_slow()))??;
            match header.opcode() {
                OpCode::Close => return Err(CloseCause::Closed),
                OpCode::Ping => _ = writer.send(OpCode::Pong, &control).await,
                OpCode::Pong => {}
                opcode if (opcode == OpCode::Continue) != unfinished.is_some() => {
                    return Err(CloseCause::Broken);
                }
                _ if header.is_fin() => return Ok((text, lease)),
                _ => unfinished = Some(deadline),
            }
        }
    }

    /// Reads one frame. Data is added to `text`; a control frame's payload is returned.
    async fn frame(
        &mut self,
        caller: &Caller,
        text: &mut Vec<u8>,
        lease: &mut Lease,
    ) -> Result<(Header, Vec<u8>), CloseCause> {
        let (mut codec, mut bytes) = (Codec::new(), Vec::new());
        let room = caller.config().max_request_bytes.get() as usize - text.len();
        codec.set_max_data_size(u32::MAX as usize);
        let too_large = || CloseCause::Refused(caller.quotas().request_too_large());
        let header = loop {
            match codec.decode_header(&bytes) {
                Ok(Parsing::Done { value, .. }) => break value,
                Ok(Parsing::NeedMore(count)) => _ = self.append(&mut bytes, count).await?,
                Err(Error::PayloadTooLarge { .. }) => return Err(too_large()),
                Err(_) => return Err(CloseCause::Broken),
            }
        };
        let (length, mut control) = (header.payload_len(), Vec::new());
        let is_data = !header.opcode().is_control();
        if is_data && length > room {
            return Err(too_large());
        }
        if is_data && text.len() + length > FREE_BYTES {
            lease.grow_to(request_cost(text.len() + length)).map_err(CloseCause::Refused)?;
        }
        let payload = self.append(if is_data { text } else { &mut control }, length).await?;
        Codec::apply_mask(&header, payload);
        Ok((header, control))
    }

    async fn append<'a>(&mut self, to: &'a mut Vec<u8>, count: usize) -> io::Result<&'a mut [u8]> {
        let start = to.len();
        to.resize(start + count, 0);
        self.0.read_exact(&mut to[start..]).await?;
        Ok(&mut to[start..])
    }

    /// Closing on unread bytes would reset the connection, and our last frames could be lost.
    pub(super) async fn discard(mut self, limit: Duration) {
        let _ = timeout(limit, tokio::io::copy_buf(&mut self.0, &mut tokio::io::sink())).await;
    }
}
