//! What a run may have its Byzantine validators do.

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Tactic {
    /// Sends to some recipients only.
    Withhold,
    /// Shows different replicas different proposals.
    Equivocate,
    /// Votes for every proposal that it sees.
    VoteForAll,
    /// Builds every QC that it can from overheard votes, and shows each to one replica.
    ShowToOne,
    /// Proposes on an older QC with nothing to justify it: the paper's forking attack.
    Fork,
    /// Proposes on an older QC with an older view's AggQC.
    ReuseAggQc,
    /// Proposes on an older QC, and lowers the AggQC's claims to match.
    Relabel,
    /// Proposes on the lowest QC that any quorum of NEWVIEWs justifies.
    PickLowClaims,
    /// Reports an older QC in its NEWVIEWs than it holds.
    Understate,
    /// Puts a false state root or a far-off time in its proposals.
    FalseHeader,
    /// Sends signatures and certificates that do not verify.
    Garble,
    /// Sends old messages again, its own and others'.
    Replay,
    /// Offers honest messages as proof of an offence.
    Frame,
    /// Sends false certificates, votes and proofs as fast as a node would take them.
    Flood,
    /// Hands in proof against itself that is about to expire, and then equivocates.
    Decoy,
    /// Sends nothing to the honest primary after it, and shows the others its QCs as if in answer.
    Hide,
    /// Gives all honest validators but an idle primary some work.
    Whisper,
    /// Votes only for its own blocks. In `attacks`, it also stamps them as far ahead as it may.
    StampAhead,
    /// Sends nothing.
    Mute,
}

impl Tactic {
    /// Those that try to build on something other than a block that may have committed.
    pub(crate) const FORKING: [Self; 4] =
        [Self::ReuseAggQc, Self::Relabel, Self::PickLowClaims, Self::Understate];

    /// Those that do their harm with no help from the network.
    pub(crate) const TIMELY: [Self; 6] =
        [Self::Flood, Self::Decoy, Self::Hide, Self::Whisper, Self::StampAhead, Self::Mute];

    pub(crate) const ALL: [Self; 18] = [
        Self::Withhold,
        Self::Equivocate,
        Self::VoteForAll,
        Self::ShowToOne,
        Self::Fork,
        Self::ReuseAggQc,
        Self::Relabel,
        Self::PickLowClaims,
        Self::Understate,
        Self::FalseHeader,
        Self::Garble,
        Self::Replay,
        Self::Frame,
        Self::Flood,
        Self::Decoy,
        Self::Hide,
        Self::Whisper,
        Self::StampAhead,
    ];

    /// Whether it acts at times of its own choosing, not only when its replica sends something.
    pub(crate) fn is_scheme(self) -> bool {
        matches!(self, Self::Flood | Self::Whisper)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cheat {
    /// Sends its batches to every other node only, and answers no request.
    Withhold,
    /// Takes handovers, and drops them.
    Swallow,
    /// Reports batches that do not exist, and calls them overdue.
    Invent,
    /// Votes, but reports nothing.
    Sulk,
    /// Sends no receipt, so that it is sent next to nothing and falls behind.
    Deafen,
    /// Changes a byte of each batch, differently for each receiver.
    Equivocate,
}

impl Cheat {
    pub(crate) const ALL: [Self; 6] =
        [Self::Withhold, Self::Swallow, Self::Invent, Self::Sulk, Self::Deafen, Self::Equivocate];
}
