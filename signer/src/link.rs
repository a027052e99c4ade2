//! The link between a node and its signer: TCP, then Noise XX, in which each end proves an Ed25519
//! key, then frames of Borsh. The node's first frame names its version and its chain, and the
//! signer's first says whether it accepts them. From then on each call gets one reply, in order.

use std::io;
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};
use fhs_consensus::{Call, DeskStatus, Hash, NetworkKey, Reply, encode};
use fhs_genesis::NetworkSecret;
use futures::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use libp2p::core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade};
use libp2p::identity::{Keypair, PublicKey};
use libp2p::{PeerId, noise};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_util::compat::{Compat, TokioAsyncReadCompatExt};

/// The version of the frames.
const VERSION: u32 = 1;

/// Keeps a handshake on this link from passing for one between peers, or the reverse.
const PROLOGUE: &[u8] = b"fhs/signer";

/// Room for a header, a QC and an AggQC of a full validator set.
pub(crate) const MAX_CALL_BYTES: usize = 24 << 10;

/// A record holds parts of three calls at most.
pub const MAX_REPLY_BYTES: usize = 5 * MAX_CALL_BYTES;

/// How often a running node calls, at the least.
pub const POLL: Duration = Duration::from_millis(200);

/// Either end hangs up on a handshake that takes this long, or on this much silence.
pub const PATIENCE: Duration = Duration::from_secs(2);

/// An encrypted connection.
pub type Stream = noise::Output<Compat<TcpStream>>;

/// Writes one frame.
pub async fn send(
    stream: &mut (impl AsyncWrite + Unpin),
    value: &impl BorshSerialize,
) -> io::Result<()> {
    stream.write_all(&encode(&encode(value))).await?;
    stream.flush().await
}

/// Reads one frame of at most `max_bytes`.
pub async fn receive<T: BorshDeserialize>(
    stream: &mut (impl AsyncRead + Unpin),
    max_bytes: usize,
) -> io::Result<T> {
    let mut length = [0; 4];
    stream.read_exact(&mut length).await?;
    let length = u32::from_le_bytes(length) as usize;
    if length > max_bytes {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "a frame is too long"));
    }
    let mut bytes = vec![0; length];
    stream.read_exact(&mut bytes).await?;
    borsh::from_slice(&bytes)
}

/// Gives up on `step` after [`PATIENCE`].
pub async fn in_time<T>(step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    let late = |_| io::Error::new(io::ErrorKind::TimedOut, "the other end has gone silent");
    timeout(PATIENCE, step).await.map_err(late)?
}

fn noise(secret: &NetworkSecret) -> io::Result<noise::Config> {
    let keys = Keypair::ed25519_from_bytes(*secret.seed()).map_err(io::Error::other)?;
    Ok(noise::Config::new(&keys).map_err(io::Error::other)?.with_prologue(PROLOGUE.into()))
}

/// The id of an Ed25519 peer holds its key whole.
fn proved_key(peer: PeerId) -> io::Result<NetworkKey> {
    let key = PublicKey::try_decode_protobuf(peer.as_ref().digest()).ok();
    let key =
        key.filter(|key| key.to_peer_id() == peer).and_then(|key| key.try_into_ed25519().ok());
    key.map(|key| NetworkKey(key.to_bytes())).ok_or_else(|| io::Error::other("not an Ed25519 key"))
}

fn failed_handshake(cause: noise::Error) -> io::Error {
    io::Error::other(format!("the handshake failed: {cause}"))
}

/// The node's end of the link.
#[derive(Clone)]
pub struct Dialer {
    /// The signer's `host:port`.
    pub address: String,
    /// The key that the signer must prove.
    pub signer: NetworkKey,
    /// The node's link key.
    pub secret: NetworkSecret,
    /// The node's chain.
    pub genesis_hash: Hash,
}

impl Dialer {
    /// Connects, and says nothing to any but the right signer.
    pub async fn connect(&self) -> io::Result<Stream> {
        // A look-up has its own limits, and may need longer than a handshake.
        let addresses: Vec<_> = tokio::net::lookup_host(&self.address).await?.collect();
        in_time(async {
            let socket = TcpStream::connect(&addresses[..]).await?;
            socket.set_nodelay(true)?;
            let shaken = noise(&self.secret)?.upgrade_outbound(socket.compat(), "").await;
            let (peer, mut stream) = shaken.map_err(failed_handshake)?;
            let found = proved_key(peer)?;
            if found != self.signer {
                return Err(io::Error::other(format!("what answers there has the key {found}")));
            }
            let verdict = async {
                send(&mut stream, &(VERSION, self.genesis_hash)).await?;
                receive::<Result<(), String>>(&mut stream, MAX_CALL_BYTES).await
            };
            let own = self.secret.network_key();
            let hung_up = |_| format!("it hung up; its nodes.txt may lack the link key {own}");
            verdict.await.map_err(hung_up).flatten().map_err(io::Error::other)?;
            Ok(stream)
        })
        .await
    }

    /// Makes one call on a connection of its own, as a command does.
    pub async fn call(&self, call: Call) -> io::Result<DeskStatus> {
        let mut stream = self.connect().await?;
        send(&mut stream, &call).await?;
        match in_time(receive(&mut stream, MAX_REPLY_BYTES)).await? {
            Reply::Status(status) => Ok(*status),
            Reply::Answer(..) => Err(io::Error::other("it answered another call")),
        }
    }
}

/// The signer's end of the handshake. Gives the key that the caller has proved, which may be anyone's.
pub(crate) async fn shake_hands(
    socket: TcpStream,
    secret: &NetworkSecret,
) -> io::Result<(NetworkKey, Stream)> {
    socket.set_nodelay(true)?;
    let shaken = noise(secret)?.upgrade_inbound(socket.compat(), "").await;
    let (peer, stream) = shaken.map_err(failed_handshake)?;
    Ok((proved_key(peer)?, stream))
}

/// Checks the version and the chain of a caller whose key is known, and tells it the outcome.
pub(crate) async fn admit(stream: &mut Stream, ours: Hash) -> io::Result<()> {
    let verdict = match receive::<(u32, Hash)>(stream, MAX_CALL_BYTES).await? {
        (VERSION, theirs) if theirs == ours => Ok(()),
        (VERSION, theirs) => {
            Err(format!("the node's genesis hash is {theirs}, and the signer's is {ours}"))
        }
        (theirs, _) => Err(format!("the node's link version is {theirs}, not {VERSION}")),
    };
    send(stream, &verdict).await?;
    verdict.map_err(io::Error::other)
}
