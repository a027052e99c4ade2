//! The rules of `docs/protocol.md`, as the steps that they allow an honest validator.

use std::fmt;

use fhs_consensus::Protocol;

use super::state::{Block, HONEST, Signed, State, View};

/// A rule that a search can switch off.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Rule {
    /// An AggQC justifies only the view right after its own (T1)
    FreshAggQc,
    /// A NEWVIEW's signature covers its claim (T2)
    SignedClaims,
    /// No vote in or below a view given up on (T3)
    NoVoteAfterGivingUp,
    /// The highQC is saved with each signature (T4)
    DurableHighQc,
    /// A commit needs a child of the very next view (T5)
    ConsecutiveCommit,
    /// A signer refuses a NEWVIEW that claims less than the highQC in its record
    NoLoweredClaim,
}

/// What a validator does. Each signature comes with taking in the certificates that it needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Act {
    Vote {
        view: View,
        block: Block,
    },
    Precommit {
        view: View,
    },
    GiveUp {
        view: View,
        claim: View,
    },
    /// The node loses its memory, and starts again from the record.
    Crash,
    /// Another node takes over the signer, and knows no QC. It may then learn any, so this also
    /// stands for a standby that lags by any amount, and for the first node taking the signer back.
    Failover,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Step {
    pub(super) who: usize,
    pub(super) act: Act,
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ", ["A", "B", "C"][self.who])?;
        match self.act {
            Act::Vote { view, block: Block { parent, twin } } => {
                write!(f, "votes for b{view}{}, a child of b{parent}", "'".repeat(twin.into()))
            }
            Act::Precommit { view } => write!(f, "precommits b{view}"),
            Act::GiveUp { view, claim } => write!(f, "gives up on view {view}, claiming {claim}"),
            Act::Crash => write!(f, "crashes and restarts"),
            Act::Failover => write!(f, "fails over to a node that lags"),
        }
    }
}

/// What must never happen, the lesser first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Harm {
    /// A block has a QC, and does not descend from a committed block of an earlier view.
    Rival,
    /// That block has committed too.
    Fork,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Rules {
    pub(super) protocol: Protocol,
    pub(super) without: Option<Rule>,
}

impl Rules {
    pub(super) fn enforces(self, rule: Rule) -> bool {
        self.without != Some(rule)
    }

    /// Rule 2: whether a QC of the view just before is all that `view` needs.
    pub(super) fn qc_suffices(self, view: View) -> bool {
        self.protocol == Protocol::Pipelined || view == 1
    }

    /// The least that the Byzantine validator can make an AggQC of `view` claim.
    pub(super) fn agg_qc(self, state: &State, view: View) -> Option<View> {
        let claim = state.tally(view).lowest_agg_qc()?;
        Some(if self.enforces(Rule::SignedClaims) { claim } else { 0 })
    }

    /// Rule 2: the lowest parent that an AggQC justifies in `view`, and the view of that AggQC.
    pub(super) fn lowest_parent(self, state: &State, view: View) -> Option<(View, View)> {
        let oldest = if self.enforces(Rule::FreshAggQc) { view - 1 } else { 0 };
        (oldest..view).filter_map(|of| Some((self.agg_qc(state, of)?, of))).min()
    }

    /// Rules 6 and 7: the lowest highQC with which a replica can be in `view`.
    pub(super) fn entry(self, state: &State, view: View) -> Option<View> {
        let by_qc = Some(view - 1).filter(|&qc| self.qc_suffices(view) && state.has_qc(qc));
        self.agg_qc(state, view - 1).or(by_qc)
    }

    /// Every act in `view` that certificates could prompt, whether the rules allow it or not.
    pub(super) fn attempts(self, state: &State, view: View) -> Vec<Act> {
        let (tally, mut acts) = (state.tally(view), Vec::new());
        for qc in state.qcs().take_while(|&qc| qc <= view) {
            acts.push(Act::GiveUp { view, claim: qc });
            if qc == view {
                acts.push(Act::Precommit { view });
                continue;
            }
            // Twins that have no vote yet are all alike, so one of them is enough.
            for block in (0..).map(|twin| Block { parent: qc, twin }) {
                acts.push(Act::Vote { view, block });
                if tally.votes_for(block) == 0 {
                    break;
                }
            }
        }
        acts
    }

    /// Every step that [`Self::attempts`] gives in `views`, and every crash and failover.
    pub(super) fn steps(self, state: &State, views: impl Iterator<Item = View>) -> Vec<Step> {
        let acts = views.flat_map(|view| self.attempts(state, view));
        let acts = acts.chain([Act::Crash, Act::Failover]);
        acts.flat_map(|act| (0..HONEST).map(move |who| Step { who, act })).collect()
    }

    /// The state after `step`, if the rules allow it.
    pub(super) fn after(self, state: &State, Step { who, act }: Step) -> Option<State> {
        let mut own = state.validators[who];
        let is_basic = self.protocol == Protocol::Basic;
        // Rule 3.
        let may_vote = move |view, is_precommit| {
            own.voted < (view, is_precommit)
                && (own.gave_up < view || !self.enforces(Rule::NoVoteAfterGivingUp))
        };
        let (view, signed) = match act {
            Act::Crash | Act::Failover => {
                let mut next = state.clone();
                next.validators[who].high_qc = if act == Act::Crash { own.saved_qc } else { 0 };
                return Some(next);
            }
            Act::Vote { view, block } => {
                let is_justified = (self.qc_suffices(view) && block.parent + 1 == view)
                    || self.lowest_parent(state, view)?.0 <= block.parent;
                own.high_qc = own.high_qc.max(block.parent).max(self.entry(state, view)?);
                require(is_justified && own.high_qc < view && may_vote(view, false))?;
                own.voted = (view, false);
                (view, Signed { vote: Some(block), ..state.tally(view).0[who] })
            }
            Act::Precommit { view } => {
                require(is_basic && own.high_qc <= view && may_vote(view, true))?;
                (own.high_qc, own.voted) = (view, (view, true));
                (view, Signed { precommit: true, ..state.tally(view).0[who] })
            }
            Act::GiveUp { view, claim } => {
                // Only in the basic variant does a QC leave its view open.
                let is_in_view =
                    if claim == view { is_basic } else { self.entry(state, view)? <= claim };
                require(is_in_view && own.high_qc <= claim)?;
                require(own.gave_up < view && own.voted.0 <= view)?;
                require(own.saved_qc <= claim || !self.enforces(Rule::NoLoweredClaim))?;
                (own.high_qc, own.gave_up) = (claim, view);
                (view, Signed { claim: Some(claim), ..state.tally(view).0[who] })
            }
        };
        // Rule 5.
        if self.enforces(Rule::DurableHighQc) {
            own.saved_qc = own.saved_qc.max(own.high_qc);
        }
        let mut next = state.clone();
        next.validators[who] = own;
        *next.signed(who, view) = signed;
        Some(next)
    }

    /// Rule 4: the block that the first QC of `view` commits.
    pub(super) fn committed_by(self, state: &State, view: View) -> Option<View> {
        let is_enough =
            |parent: &View| parent + 1 == view || !self.enforces(Rule::ConsecutiveCommit);
        state.parent(view).filter(is_enough)
    }

    /// The blocks that whoever holds every certificate would commit, apart from their ancestors.
    pub(super) fn commits(self, state: &State) -> impl Iterator<Item = View> {
        (1..=state.last_view()).flat_map(move |view| {
            let own = state.tally(view).has_precommit_qc().then_some(view);
            self.committed_by(state, view).into_iter().chain(own)
        })
    }

    /// The worst that has happened.
    pub(super) fn harm(self, state: &State) -> Option<Harm> {
        let rivals = self.commits(state).flat_map(|committed| {
            state.qcs().filter(move |&qc| qc > committed && !state.extends(qc, committed))
        });
        let is_committed = |rival| self.commits(state).any(|committed| committed == rival);
        rivals.map(|rival| if is_committed(rival) { Harm::Fork } else { Harm::Rival }).max()
    }
}

fn require(holds: bool) -> Option<()> {
    holds.then_some(())
}
