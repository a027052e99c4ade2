//! Gossip on topics that no node has subscribed to. Stock gossipsub will not send that.

use futures::AsyncWriteExt;
use libp2p::Stream;

use super::Hostile;
use crate::Node;

const GOSSIPSUB: &str = "/meshsub/1.1.0";

/// Protobuf's keys for an RPC's message, and for a message's data and topic.
const PUBLISH: u8 = 2 << 3 | 2;
const DATA: u8 = 2 << 3 | 2;
const TOPIC: u8 = 4 << 3 | 2;

impl Hostile {
    /// Publishes each of `messages` to `node` on `topic`, and hands the stream over still open.
    pub fn gossip_on(
        &self,
        node: &Node,
        topic: &str,
        messages: impl IntoIterator<Item = Vec<u8>>,
    ) -> Option<Stream> {
        let connection = self.connection(node)?;
        self.runtime.block_on(async {
            let mut stream = connection.open_protocol(GOSSIPSUB).await?;
            for data in messages {
                let message = [field(DATA, &data), field(TOPIC, topic.as_bytes())].concat();
                stream.write_all(&with_length(&field(PUBLISH, &message))).await.ok()?;
            }
            stream.flush().await.ok().map(|()| stream)
        })
    }
}

fn field(key: u8, bytes: &[u8]) -> Vec<u8> {
    [&[key], &with_length(bytes)[..]].concat()
}

fn with_length(bytes: &[u8]) -> Vec<u8> {
    let (mut framed, mut length) = (Vec::new(), bytes.len());
    while length >= 0x80 {
        framed.push(length as u8 | 0x80);
        length >>= 7;
    }
    framed.push(length as u8);
    framed.extend_from_slice(bytes);
    framed
}
