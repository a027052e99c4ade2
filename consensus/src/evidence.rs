//! Proofs of misbehaviour. Each needs nothing but its epoch to be judged.

use std::fmt;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::error::ensure;
use crate::{Epoch, Invalid, Round, SignedHeader, ValidatorIndex, Vote};

/// What a validator can be banned for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Offence {
    /// It signed two headers for one view.
    Equivocation,
    /// It signed two votes for one view and phase.
    DoubleVote,
    /// It signed a header that its own certificates do not justify, as in the forking attack.
    UnjustifiedProposal,
}

impl fmt::Display for Offence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Equivocation => "equivocation",
            Self::DoubleVote => "double_vote",
            Self::UnjustifiedProposal => "unjustified_proposal",
        })
    }
}

/// Signed messages that no honest validator would have signed.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Evidence {
    /// Two headers by one author for one view.
    Equivocation(Box<[SignedHeader; 2]>),
    /// Two votes by one signer for one view and phase.
    DoubleVote(Box<[Vote; 2]>),
    /// One header whose justification fails.
    UnjustifiedProposal(Box<SignedHeader>),
}

impl Evidence {
    /// Orders the pair by hash, so that all witnesses build the same transaction.
    pub fn equivocation(a: SignedHeader, b: SignedHeader) -> Self {
        let mut pair = [a, b];
        pair.sort_by_key(|signed| signed.header.hash());
        Self::Equivocation(Box::new(pair))
    }

    /// Orders the pair by block, so that all witnesses build the same transaction.
    pub fn double_vote(a: Vote, b: Vote) -> Self {
        let mut pair = [a, b];
        pair.sort_by_key(|vote| vote.ballot.block);
        Self::DoubleVote(Box::new(pair))
    }

    /// The offence alleged.
    pub fn offence(&self) -> Offence {
        match self {
            Self::Equivocation(_) => Offence::Equivocation,
            Self::DoubleVote(_) => Offence::DoubleVote,
            Self::UnjustifiedProposal(_) => Offence::UnjustifiedProposal,
        }
    }

    /// When it happened.
    pub fn round(&self) -> Round {
        match self {
            Self::Equivocation(pair) => pair[0].header.round(),
            Self::DoubleVote(pair) => pair[0].ballot.round(),
            Self::UnjustifiedProposal(signed) => signed.header.round(),
        }
    }

    /// The accused, in the set of that round's epoch.
    pub fn offender(&self) -> ValidatorIndex {
        match self {
            Self::Equivocation(pair) => pair[0].header.author,
            Self::DoubleVote(pair) => pair[0].signer,
            Self::UnjustifiedProposal(signed) => signed.header.author,
        }
    }

    /// Checks that the accused did commit the offence, by the set of the epoch that it happened in.
    pub fn verify(&self, epoch: &Epoch) -> Result<(), Invalid> {
        match self {
            Self::Equivocation(pair) => {
                let (a, b) = (&pair[0].header, &pair[1].header);
                ensure(
                    (a.round(), a.author) == (b.round(), b.author) && a != b,
                    Invalid::NoOffence,
                )?;
                pair.iter().try_for_each(|signed| signed.verify_signature(epoch))
            }
            Self::DoubleVote(pair) => {
                let slot = |vote: &Vote| (vote.ballot.round(), vote.ballot.phase, vote.signer);
                let [a, b] = &**pair;
                ensure(slot(a) == slot(b) && a.ballot.block != b.ballot.block, Invalid::NoOffence)?;
                pair.iter().try_for_each(|vote| vote.verify(epoch))
            }
            Self::UnjustifiedProposal(signed) => {
                signed.verify_signature(epoch)?;
                ensure(signed.header.verify_justification(epoch).is_err(), Invalid::NoOffence)
            }
        }
    }
}
