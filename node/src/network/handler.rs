//! Opens and accepts one connection's streams, and runs their lanes on the connection's task.

use std::convert::Infallible;
use std::future::{Ready, ready};
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use libp2p::Stream;
use libp2p::core::{InboundUpgrade, OutboundUpgrade, UpgradeInfo};
use libp2p::swarm::handler::{
    ConnectionEvent, DialUpgradeError, FullyNegotiatedInbound, FullyNegotiatedOutbound,
};
use libp2p::swarm::{
    ConnectionHandler, ConnectionHandlerEvent, StreamUpgradeError, SubstreamProtocol,
};

use super::lanes::{self, End};
use super::link::Outgoing;
use super::wire::Lane;
use super::{Fault, Link, Shared};

pub(super) struct Handler {
    shared: Arc<Shared>,
    link: Arc<Link>,
    /// The lanes that we have yet to open, with their queues.
    unopened: std::vec::IntoIter<(Lane, Outgoing)>,
    /// The lanes that the peer has opened.
    accepted: Vec<Lane>,
    running: FuturesUnordered<BoxFuture<'static, Result<(), End>>>,
}

impl Handler {
    pub(super) fn new(shared: Arc<Shared>, link: Arc<Link>, queues: Vec<Outgoing>) -> Self {
        let unopened = Lane::ALL.into_iter().zip(queues).collect::<Vec<_>>().into_iter();
        Self { shared, link, unopened, accepted: Vec::new(), running: FuturesUnordered::new() }
    }
}

impl ConnectionHandler for Handler {
    type FromBehaviour = Infallible;
    type ToBehaviour = Infallible;
    type InboundProtocol = Lanes<{ Lane::ALL.len() }>;
    type OutboundProtocol = Lanes<1>;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = (Lane, Outgoing);

    fn listen_protocol(&self) -> SubstreamProtocol<Self::InboundProtocol> {
        SubstreamProtocol::new(Lanes(Lane::ALL), ())
    }

    fn connection_keep_alive(&self) -> bool {
        true
    }

    fn poll(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<Lanes<1>, (Lane, Outgoing), Infallible>> {
        if let Some((lane, queue)) = self.unopened.next() {
            let protocol = SubstreamProtocol::new(Lanes([lane]), (lane, queue));
            return Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol });
        }
        while let Poll::Ready(Some(outcome)) = self.running.poll_next_unpin(cx) {
            self.link.shut(outcome.err().flatten());
        }
        Poll::Pending
    }

    fn on_behaviour_event(&mut self, event: Infallible) {
        match event {}
    }

    fn on_connection_event(
        &mut self,
        event: ConnectionEvent<Self::InboundProtocol, Lanes<1>, (), (Lane, Outgoing)>,
    ) {
        let (shared, link) = (&self.shared, &self.link);
        match event {
            ConnectionEvent::FullyNegotiatedInbound(FullyNegotiatedInbound {
                protocol, ..
            }) => {
                let (lane, stream) = protocol;
                if self.accepted.contains(&lane) {
                    return link.close(Fault::invalid(format!("it reopened {}", lane.protocol())));
                }
                self.accepted.push(lane);
                self.running.push(lanes::read(shared.clone(), link.clone(), lane, stream).boxed());
            }
            ConnectionEvent::FullyNegotiatedOutbound(FullyNegotiatedOutbound {
                protocol,
                info,
            }) => {
                let (lane, stream) = protocol;
                self.running
                    .push(lanes::write(shared.clone(), link.clone(), lane, stream, info.1).boxed());
            }
            ConnectionEvent::DialUpgradeError(DialUpgradeError {
                info: (lane, _),
                error: StreamUpgradeError::NegotiationFailed,
            }) if lane.is_optional() => link.set_dialect(None),
            ConnectionEvent::DialUpgradeError(_) => link.shut(None),
            _ => {}
        }
    }
}

/// Negotiates a stream for one of these lanes.
pub(super) struct Lanes<const N: usize>([Lane; N]);

impl<const N: usize> UpgradeInfo for Lanes<N> {
    type Info = Lane;
    type InfoIter = [Lane; N];

    fn protocol_info(&self) -> [Lane; N] {
        self.0
    }
}

impl<const N: usize> InboundUpgrade<Stream> for Lanes<N> {
    type Output = (Lane, Stream);
    type Error = Infallible;
    type Future = Ready<Result<(Lane, Stream), Infallible>>;

    fn upgrade_inbound(self, stream: Stream, lane: Lane) -> Self::Future {
        ready(Ok((lane, stream)))
    }
}

impl<const N: usize> OutboundUpgrade<Stream> for Lanes<N> {
    type Output = (Lane, Stream);
    type Error = Infallible;
    type Future = Ready<Result<(Lane, Stream), Infallible>>;

    fn upgrade_outbound(self, stream: Stream, lane: Lane) -> Self::Future {
        ready(Ok((lane, stream)))
    }
}
