//! A [`Guard`] that serves a validator's nodes from outside them: all that `fhs signer` decides.
//!
//! Safety rests on the guard's record alone, whichever node asks. The desk adds two things. It
//! lets one node sign at a time, so that two do not spoil each other's turns. And it treats the
//! nodes' marks as witnesses: a record that is missing, or behind a mark, is not signed on until
//! every node has shown how far it got, and one of them is known to have been the active one.

use std::collections::{BTreeMap, BTreeSet};

use borsh::{BorshDeserialize, BorshSerialize};

use super::{Guard, GuardedKeys, PublicKeys, SigningRequest, Unsynced};
use crate::{Mark, NetworkKey, SafetyRecord, SigningRefusal, Spec, View};

/// All that a signer must not forget.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct DeskRecord {
    /// What has been signed.
    pub safety: SafetyRecord,
    /// The node that was promoted last. Without one, the first of the nodes is active.
    pub promoted: Option<NetworkKey>,
    /// Whether `safety` is known to be incomplete, and it is not yet known how far.
    pub is_doubted: bool,
}

/// What a running node remembers of its signer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Witness {
    /// Covers every signature that the node has been given.
    pub mark: Mark,
    /// Whether it was the active node when it last heard.
    pub was_active: bool,
}

/// All that a node's link key can ask. Nothing here yields a key, or approves a change.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Call {
    /// A command asks how things stand.
    Look,
    /// A command makes the caller's node the active one.
    Promote,
    /// A running node asks how things stand.
    Poll(Witness),
    /// A running node asks for a signature.
    Sign(Witness, Box<SigningRequest>),
}

/// The answer to one [`Call`].
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Reply {
    /// Answers any call but the active node's [`Call::Sign`].
    Status(Box<DeskStatus>),
    /// Answers that one, which was for this view.
    Answer(View, Result<Unsynced, SigningRefusal>),
}

/// What a caller is to the signer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Role {
    /// It gets signatures.
    Active,
    /// Another node does.
    Standby,
    /// Nobody does, for now: the signer has just started, or its record is in doubt.
    Waiting,
    /// Another process with the same link key does.
    Duplicate,
}

/// How things stand.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct DeskStatus {
    /// The caller's role.
    pub role: Role,
    /// The link key of the active node.
    pub active: Option<NetworkKey>,
    /// The link keys of all the nodes that may call.
    pub nodes: Vec<NetworkKey>,
    /// Those that run and are connected.
    pub connected: Vec<NetworkKey>,
    /// Those whose marks it waits for.
    pub awaited: Vec<NetworkKey>,
    /// The validator keys that it holds.
    pub keys: Vec<PublicKeys>,
    /// Its record.
    pub record: DeskRecord,
}

/// One end of an authenticated connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Caller {
    /// The link key that it proved.
    pub node: NetworkKey,
    /// Tells its connection from every other.
    pub line: u64,
}

/// Answers the calls of one validator's nodes.
pub struct Desk {
    guard: Guard,
    nodes: Vec<NetworkKey>,
    promoted: Option<NetworkKey>,
    is_doubted: bool,
    /// Whether it has only just started. Its record may have been put back from a backup, so the
    /// node that knows better gets a moment to say so.
    is_opening: bool,
    /// The nodes that have shown a mark since the start.
    heard: BTreeSet<NetworkKey>,
    /// Of the nodes that came saying that they were active, the one whose mark was furthest. In a
    /// tie, it is the one that the record calls active.
    claim: Option<(u64, bool, NetworkKey)>,
    /// The connection of each node that is running.
    lines: BTreeMap<NetworkKey, u64>,
}

impl Desk {
    /// Goes on from the saved record, if there is one.
    pub fn new(spec: Spec, keys: GuardedKeys, saved: Option<DeskRecord>) -> Self {
        let DeskRecord { safety, promoted, is_doubted } =
            saved.unwrap_or(DeskRecord { is_doubted: true, ..DeskRecord::default() });
        let guard = Guard::new(spec, keys, safety);
        let (nodes, heard, lines) = Default::default();
        Self { guard, nodes, promoted, is_doubted, is_opening: true, heard, claim: None, lines }
    }

    /// Replaces the validator keys.
    pub fn set_keys(&mut self, keys: GuardedKeys) {
        self.guard.set_keys(keys);
    }

    /// Replaces the nodes that may call.
    pub fn set_nodes(&mut self, nodes: Vec<NetworkKey>) {
        self.lines.retain(|node, _| nodes.contains(node));
        self.nodes = nodes;
    }

    /// Whether this link key may call.
    pub fn knows(&self, node: &NetworkKey) -> bool {
        self.nodes.contains(node)
    }

    /// Stops waiting for nodes that have not called since the start, unless the record is in doubt.
    pub fn open(&mut self) {
        self.is_opening = false;
    }

    /// Notes that a connection has ended.
    pub fn hang_up(&mut self, line: u64) {
        self.lines.retain(|_, known| *known != line);
    }

    /// Answers a caller that it [knows](Self::knows). The reply may leave only once the record that
    /// comes with it, and every earlier one, is on disk.
    pub fn answer(&mut self, caller: Caller, call: Call) -> Option<(Reply, Option<DeskRecord>)> {
        if !self.knows(&caller.node) {
            return None;
        }
        let before = self.record();
        match &call {
            Call::Poll(witness) | Call::Sign(witness, _) => self.hear(caller, *witness),
            // With every mark in, the operator's word stands in for that of a node which is gone.
            Call::Promote if !self.is_doubted || self.has_every_mark() => {
                self.claim = Some((self.guard.record().sequence, true, caller.node));
                (self.promoted, self.is_doubted) = (Some(caller.node), false);
            }
            Call::Promote | Call::Look => {}
        }
        let reply = match call {
            Call::Sign(_, request) if self.role(caller) == Role::Active => {
                Reply::Answer(request.round().view, self.guard.sign(*request))
            }
            _ => Reply::Status(Box::new(self.status(Some(caller)))),
        };
        Some((reply, Some(self.record()).filter(|after| *after != before)))
    }

    /// How things stand. With no caller, the role is that of a node which is not active.
    pub fn status(&self, caller: Option<Caller>) -> DeskStatus {
        DeskStatus {
            role: caller.map_or(Role::Standby, |caller| self.role(caller)),
            active: self.active(),
            nodes: self.nodes.clone(),
            connected: self.lines.keys().copied().collect(),
            awaited: self.awaited().collect(),
            keys: self.guard.public_keys(),
            record: self.record(),
        }
    }

    fn hear(&mut self, Caller { node, line }: Caller, Witness { mark, was_active }: Witness) {
        self.lines.entry(node).or_insert(line);
        if self.heard.insert(node) && was_active {
            self.claim = self.claim.max(Some((mark.sequence, self.active() == Some(node), node)));
        }
        self.is_doubted |= self.guard.reconcile(mark);
        // If all our nodes stood by, the one that signed is missing from a list as old as the record.
        if let Some((.., last)) = self.claim.filter(|_| self.is_doubted && self.has_every_mark()) {
            (self.promoted, self.is_doubted) = (Some(last), false);
        }
    }

    /// The first caller with a link key may be a stale copy of a home, so the others get their moment.
    fn has_every_mark(&self) -> bool {
        !self.is_opening && self.nodes.iter().all(|node| self.heard.contains(node))
    }

    fn awaited(&self) -> impl Iterator<Item = NetworkKey> {
        let is_waiting = self.is_doubted || self.is_opening;
        self.nodes.iter().copied().filter(move |node| is_waiting && !self.heard.contains(node))
    }

    fn active(&self) -> Option<NetworkKey> {
        self.promoted.filter(|node| self.knows(node)).or(self.nodes.first().copied())
    }

    fn role(&self, Caller { node, line }: Caller) -> Role {
        if self.is_doubted || self.awaited().next().is_some() {
            Role::Waiting
        } else if self.active() != Some(node) {
            Role::Standby
        } else if self.lines.get(&node).is_some_and(|known| *known != line) {
            Role::Duplicate
        } else {
            Role::Active
        }
    }

    fn record(&self) -> DeskRecord {
        let safety = self.guard.record().clone();
        DeskRecord { safety, promoted: self.promoted, is_doubted: self.is_doubted }
    }
}
