//! Fast-HotStuff as a pure state machine: events in, actions out. No sockets, disk or clock.
//!
//! A primary proposes a block on its parent's quorum certificate ([`Qc`]). Replicas vote once a
//! view, and a block commits when its child of the very next view is certified. If a view fails,
//! replicas send [`NewView`]s, and the next primary shows their sum ([`AggQc`]) to prove that it
//! builds on the highest QC that any of them knew. That proof is what saves HotStuff's third round.
//!
//! `docs/protocol.md` states the numbered rules that comments here cite, and where and why they
//! depart from the paper. [`Replica`] runs them; a [`Guard`] holds the keys and the rules of signing;
//! [`ChainState`] folds blocks into the validator set and the [`Blacklist`].
//!
//! Blocks, certificates and proofs are a stable interface. The replica, with its events, actions
//! and messages, is hidden from these docs: it serves only this project's node and simulator.

mod blacklist;
mod block;
mod bucket;
mod certificate;
mod chain;
pub mod crypto;
mod epoch;
mod error;
mod evidence;
mod finality;
mod guard;
mod header;
mod interface;
pub mod limits;
pub mod merkle;
mod message;
mod params;
mod primitives;
mod recovery;
mod replica;
#[cfg_attr(not(feature = "sabotage"), allow(unreachable_pub))]
mod sabotage;
mod safety;
mod schedule;
mod system;
mod transaction;
mod validator;
mod verified;

pub use blacklist::{Blacklist, Cause, Listing};
pub use block::{Block, Body};
#[doc(hidden)]
pub use bucket::Bucket;
pub use certificate::{AggQc, Ballot, Phase, Qc, Signers, Vote};
pub use chain::{ChainState, ChainSummary};
pub use epoch::{Anchor, Epoch, EpochConfig, EpochId, Spec};
pub use error::Invalid;
pub use evidence::{Evidence, Offence};
pub use finality::FinalityProof;
#[doc(hidden)]
pub use guard::{Call, Caller, Desk, DeskRecord, DeskStatus, PublicKeys, Reply, Role, Witness};
#[doc(hidden)]
pub use guard::{Guard, GuardedKeys, Signed, SigningRequest, Subject, Unsynced};
pub use header::{ExecutionResult, Header, SignedHeader, Transition};
#[doc(hidden)]
pub use interface::{Action, Commit, Committed, Event, GuardNews, Notice, Now, Recipient, Startup};
#[doc(hidden)]
pub use message::{Certificates, Message, NewView};
pub use params::{Params, Protocol};
pub use primitives::{
    Hash, Height, HexError, NetworkKey, ProposalKey, ProposalSignature, Round, ValidatorIndex,
    View, VoteKey, VoteSignature, encode,
};
#[doc(hidden)]
pub use replica::Replica;
#[cfg(feature = "sabotage")]
#[doc(hidden)]
pub use sabotage::Rule;
#[doc(hidden)]
pub use safety::{Mark, SafetyRecord, SigningRefusal};
pub use schedule::{Rotation, Schedule};
pub use system::{Approval, Change, SystemCall, SystemTransaction};
pub use transaction::Transaction;
pub use validator::Validator;
