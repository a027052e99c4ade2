//! The one list of what can be wrong with a node.
//!
//! To add a reason, give it a line here and a row in `docs/runbook.md`, and report it through
//! [`Health::hold`](super::Health::hold) or [`Health::examine`](super::Health::examine). `/health`,
//! the metrics, the alerts, `fhs_status`, the explorer and `fhs doctor` then all show it.

/// What a reason means for the node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Severity {
    /// It is not live, and so not ready. A restart is the cure.
    Dead,
    /// It is not ready, and stays so until its operator acts.
    Broken,
    /// It is not ready, which may pass by itself.
    Unready,
    /// It does its job, and is worse off than it could be.
    Warning,
}

impl Severity {
    /// The value of the `level` label.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Dead => "dead",
            Self::Broken => "broken",
            Self::Unready => "unready",
            Self::Warning => "warning",
        }
    }
}

macro_rules! codes {
    ($($(#[$doc:meta])* $variant:ident = $name:literal, $severity:ident, $cure:literal;)+) => {
        /// One kind of trouble. A verdict lists them in this order, which puts causes before effects.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        #[non_exhaustive]
        pub enum Code {
            $($(#[$doc])* $variant,)+
        }

        impl Code {
            /// Every code.
            pub(crate) const ALL: &[Self] = &[$(Self::$variant),+];

            /// Its stable name, for programs.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)+ }
            }

            /// What it means for the node.
            pub(crate) fn severity(self) -> Severity {
                match self { $(Self::$variant => Severity::$severity,)+ }
            }

            /// What the operator should do, in short. The runbook says more.
            pub fn cure(self) -> &'static str {
                match self { $(Self::$variant => $cure,)+ }
            }
        }
    };
}

codes! {
    /// A core task has ended.
    TaskStopped = "task_stopped", Dead,
        "read the log for the cause, then restart the node";
    /// A core task has been at one step for too long.
    TaskStuck = "task_stuck", Dead,
        "look in the kernel's log for a disk that does not answer, then restart the node";

    /// The database or the mark is no longer where the node opened it.
    FilesReplaced = "files_replaced", Broken,
        "stop the node, put its files back, and start it again";
    /// The peers have committed other blocks than this node.
    HistoryConflict = "history_conflict", Broken,
        "stop the node and keep its data; if the chain was started afresh, make a new home";
    /// The epoch names this validator with a key that it does not hold.
    NoKey = "no_key", Broken,
        "put the validator's key in keys/, or have the others swap in a new one";
    /// A signer cannot use its keys or its list of nodes.
    SignerFiles = "signer_files", Broken, "mend the file that the message names";
    /// The peers have pruned the next block.
    CannotCatchUp = "cannot_catch_up", Broken,
        "add a peer that has the blocks to network.peers, or set sync.snapshot to always";
    /// Peers hang up as soon as they learn who this node is.
    Refused = "refused", Broken,
        "stop any other node that runs on a copy of this home, or have the peers allow its key";
    /// This validator's clock is too far from the others'.
    ClockSkewed = "clock_skewed", Broken,
        "set this machine's clock with NTP; no restart is needed";

    /// The chain is not loaded yet.
    Starting = "starting", Unready, "wait; the log shows how far it has come";
    /// The time in genesis has not come.
    BeforeGenesis = "before_genesis", Unready,
        "wait for the launch, or set the validators' clocks with NTP";
    /// The node is shutting down.
    Stopping = "stopping", Unready, "send clients to another node";
    /// The node is catching up from blocks or a snapshot.
    Syncing = "syncing", Unready, "wait for as long as the distance shrinks";
    /// Peers are ahead, and the node is not closing the gap.
    Behind = "behind", Unready,
        "look in the log for why its peers do not deliver, and check its disk and its link";
    /// The node has no working link to its signer.
    SignerAway = "signer_away", Unready,
        "start the signer or mend the link; if the signer turns this node away, its log says why";
    /// The signer signs nothing until it has seen the marks of all its nodes.
    SignerWaiting = "signer_waiting", Unready,
        "start the nodes that it names; remove one that is gone for good with fhs signer remove";
    /// A signer's active node is not connected.
    NoActiveNode = "no_active_node", Unready,
        "start the active node, or run fhs signer promote on a standby";
    /// The database has lost votes, so the validator signs nothing for now.
    LostVotes = "lost_votes", Unready,
        "keep the other validators running; it votes again after their next block";
    /// Too little voting weight is within reach.
    NoQuorum = "no_quorum", Unready,
        "start the missing validators, or mend the direct links between them";
    /// A follower has no peer.
    NoPeers = "no_peers", Unready,
        "check the addresses and firewalls, or add a running node to network.peers";
    /// A follower has peers, and none of them leads to a validator.
    CutOff = "cut_off", Unready,
        "add a validator, or a follower that reaches one, to network.peers";
    /// A follower's peers let it read the chain, and take no transaction from it.
    ReadOnly = "read_only", Unready,
        "have a peer add this node's network key to network.allow, or send clients elsewhere";
    /// A commit is overdue.
    Stalled = "stalled", Unready,
        "mend any other reason first; otherwise compare verdicts with the other operators";

    /// A restart would find no key to vote with.
    KeyFileGone = "key_file_gone", Warning,
        "put the key back in keys/ before the node restarts";
    /// The signer takes long to answer.
    SignerSlow = "signer_slow", Warning, "check the signer's disk, and the link to it";
    /// The signer has refused a request.
    SignerRefused = "signer_refused", Warning,
        "read the signer's log; if it goes on, check that the node is current";
    /// This node stands by, and the active node is not connected to the signer.
    ActiveAway = "active_away", Warning,
        "start the active node, or run fhs signer promote on this one";
    /// A few peers have committed other blocks than this node.
    PeerConflict = "peer_conflict", Warning,
        "tell that peer's operator; if many peers say so, this node is the odd one";
    /// A quorum is left, but some validators are out of reach or cannot vote.
    ValidatorsAway = "validators_away", Warning,
        "put off restarts until their operators have brought them back";
    /// This validator is banned or suspended from proposing.
    Blacklisted = "blacklisted", Warning,
        "run fhs query blacklist; after a ban, make sure that its key runs on one machine only";
    /// Even this validator's smallest blocks miss their views.
    LinkTooSlow = "link_too_slow", Warning,
        "free or widen its uplink and check its disk, or raise the chain's timeout_ms";
    /// This node's clock is off, though not so far that it cannot do its job.
    ClockDrifting = "clock_drifting", Warning, "set this machine's clock with NTP";
    /// The chain's time is ahead of the validators' clocks.
    ClockBehindChain = "clock_behind_chain", Warning,
        "set the validators' clocks with NTP; the chain's time stands still until they pass it";
    /// The database's disk is nearly full.
    DiskLow = "disk_low", Warning, "free some space, or prune with storage.keep_blocks";
    /// The limit on open files has made the node lower its own limits.
    FewFiles = "few_files", Warning,
        "raise the hard limit on open files (ulimit -Hn, LimitNOFILE), and restart the node";
    /// The mempool turns new transactions away.
    MempoolFull = "mempool_full", Warning,
        "slow the clients down, or raise the chain's max_block_bytes";
    /// Log lines are being held back or dropped.
    LogStuck = "log_stuck", Warning, "mend whatever reads the node's standard error";
}
