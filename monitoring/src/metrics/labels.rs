//! Label values. Each is an enum, so that nothing from outside can add a series.

use std::marker::PhantomData;
use std::ops::Index;

/// A closed set of values for one label.
pub trait Label: Copy {
    /// The label's name.
    const NAME: &str;
    /// Its values, by position.
    const VALUES: &[&str];

    /// Where this value stands in [`Label::VALUES`].
    fn position(self) -> usize;
}

/// One series for each value of `L`, made at start-up. Picking one takes no lock or hash:
/// `metrics.mempool.refused[Refusal::Full].inc()`.
#[derive(Clone, Debug)]
pub struct By<L, M> {
    series: Box<[M]>,
    label: PhantomData<L>,
}

impl<L: Label, M> By<L, M> {
    pub(super) fn new(series: impl FnMut(&'static str) -> M) -> Self {
        Self { series: L::VALUES.iter().copied().map(series).collect(), label: PhantomData }
    }
}

impl<L: Label, M> Index<L> for By<L, M> {
    type Output = M;

    fn index(&self, label: L) -> &M {
        &self.series[label.position()]
    }
}

macro_rules! label {
    ($(#[$doc:meta])* $vis:vis $type:ident = $name:literal {
        $($(#[$variant_doc:meta])* $variant:ident = $value:literal,)+
    }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        $vis enum $type {
            $($(#[$variant_doc])* $variant,)+
        }

        impl Label for $type {
            const NAME: &str = $name;
            const VALUES: &[&str] = &[$($value),+];

            fn position(self) -> usize {
                self as usize
            }
        }
    };
}

label! {
    /// A step on a block's way to the ledger.
    pub Stage = "stage" {
        /// The primary picks transactions from its mempool.
        Assemble = "assemble",
        /// The safety record is synced, which every vote waits for.
        Persist = "persist",
        /// From a block's arrival until its QC's.
        Certify = "certify",
        /// From a block's QC until it is final.
        Finalize = "finalize",
        /// The application runs a committed block.
        Execute = "execute",
        /// Executed blocks are written to disk.
        Write = "write",
    }
}

label! {
    /// How an executed transaction ended.
    pub Outcome = "outcome" {
        /// It took effect.
        Success = "success",
        /// It got a failed receipt.
        Failure = "failure",
    }
}

label! {
    /// Why the mempool turned a transaction away.
    pub Refusal = "reason" {
        /// There is no room, in all or for its sender.
        Full = "full",
        /// It is over the chain's size limit.
        TooLarge = "too_large",
        /// The application rejected it.
        Invalid = "invalid",
        /// The node cannot take transactions now: it is syncing, overloaded or stopping.
        Unavailable = "unavailable",
    }
}

label! {
    /// Which end opened a connection.
    pub Direction = "direction" {
        /// The peer.
        Inbound = "inbound",
        /// This node.
        Outbound = "outbound",
    }
}

label! {
    /// A kind of traffic between peers.
    pub Channel = "channel" {
        /// Blocks and their outlines.
        Proposals = "proposals",
        /// Votes, NEWVIEWs, certificates and status.
        Consensus = "consensus",
        /// Batches, and forwarded transactions.
        Transactions = "transactions",
        /// Fetched blocks, ranges and snapshots.
        Sync = "sync",
        /// Reports of batches, requests for them, and receipts.
        Notes = "notes",
    }
}

label! {
    /// Why a peer was disconnected or refused.
    pub PeerFault = "reason" {
        /// It has another genesis or protocol version.
        Handshake = "handshake",
        /// It sent something malformed, oversized or forged.
        Invalid = "invalid",
        /// It kept exceeding its rate limit.
        Flood = "flood",
        /// It went silent, or read too slowly.
        Slow = "slow",
        /// It is not allowed in, or there is no room for it.
        Refused = "refused",
    }
}

label! {
    /// Why the RPC server turned a client away.
    pub RpcLimit = "reason" {
        /// The bearer token is missing or wrong, or the host or origin is not allowed.
        Unauthorized = "unauthorized",
        /// Too many connections or subscriptions.
        Connections = "connections",
        /// Too many requests.
        Busy = "busy",
        /// The request, batch or response is too large.
        TooLarge = "too_large",
        /// It sent or read too slowly.
        Slow = "slow",
    }
}

label! {
    /// The certificate that ended a view.
    pub(super) Path = "path" {
        Qc = "qc",
        AggQc = "aggqc",
    }
}

label! {
    /// Why a proposal got no vote, or a certificate no credit.
    pub(super) Objection = "reason" {
        Invalid = "invalid",
        AheadOfClock = "ahead_of_clock",
        ResultDiffers = "result_differs",
    }
}
