//! All that the honest validators have signed, and what can be made of it.

/// A view's number. The QC of view 0 is the one that stands for genesis.
pub(super) type View = u8;

/// The honest validators. A fourth is Byzantine and signs anything, so two of these make a quorum.
pub(super) const HONEST: usize = 3;

/// A block of some view. Its parent is the one certified block of an earlier view.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Block {
    pub(super) parent: View,
    /// Tells apart the blocks that an equivocating primary puts on one parent.
    pub(super) twin: u8,
}

/// What one validator has signed in one view.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Signed {
    pub(super) vote: Option<Block>,
    /// Whether it cast the basic variant's second vote, for the view's certified block.
    pub(super) precommit: bool,
    /// The claim in its NEWVIEW.
    pub(super) claim: Option<View>,
}

/// One view's signatures.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally(pub(super) [Signed; HONEST]);

impl Tally {
    pub(super) fn votes_for(&self, block: Block) -> u8 {
        self.0.iter().map(|signed| u8::from(signed.vote == Some(block))).sum()
    }

    /// The block that has a QC.
    pub(super) fn certified(&self) -> Option<Block> {
        let [a, b, c] = self.0.map(|signed| signed.vote);
        if a.is_some() && (a == b || a == c) { a } else { b.filter(|_| b == c) }
    }

    pub(super) fn has_precommit_qc(&self) -> bool {
        self.0.iter().filter(|signed| signed.precommit).count() >= 2
    }

    /// The highest claim in the AggQC that claims least, if there is an AggQC. That one justifies
    /// every block that another would.
    pub(super) fn lowest_agg_qc(&self) -> Option<View> {
        let mut claims = self.0.map(|signed| signed.claim.unwrap_or(View::MAX));
        claims.sort_unstable();
        Some(claims[1]).filter(|&claim| claim != View::MAX)
    }
}

/// An honest validator: a node, and the guard that signs for it.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Validator {
    /// The highQC in the node's memory.
    pub(super) high_qc: View,
    /// The highQC in the guard's record.
    pub(super) saved_qc: View,
    /// The view of its last vote, and whether that was a precommit.
    pub(super) voted: (View, bool),
    /// The view of its last NEWVIEW.
    pub(super) gave_up: View,
}

/// There is no network: whatever has been signed can reach anyone at any time, or never.
#[derive(Clone, Debug)]
pub(super) struct State {
    pub(super) validators: [Validator; HONEST],
    /// By view, from 0.
    tallies: Vec<Tally>,
}

impl State {
    /// Nothing has been signed in any of the first `views`.
    pub(super) fn new(views: View) -> Self {
        let tallies = vec![Tally::default(); usize::from(views) + 1];
        Self { validators: Default::default(), tallies }
    }

    pub(super) fn last_view(&self) -> View {
        (self.tallies.len() - 1) as View
    }

    pub(super) fn add_view(&mut self) {
        self.tallies.push(Tally::default());
    }

    pub(super) fn tally(&self, view: View) -> &Tally {
        &self.tallies[usize::from(view)]
    }

    pub(super) fn signed(&mut self, who: usize, view: View) -> &mut Signed {
        &mut self.tallies[usize::from(view)].0[who]
    }

    pub(super) fn parent(&self, view: View) -> Option<View> {
        self.tally(view).certified().map(|block| block.parent)
    }

    pub(super) fn has_qc(&self, view: View) -> bool {
        view == 0 || self.parent(view).is_some()
    }

    /// The views that have a QC, lowest first.
    pub(super) fn qcs(&self) -> impl Iterator<Item = View> {
        (0..=self.last_view()).filter(|&view| self.has_qc(view))
    }

    /// Whether the certified block of `view` is that of `ancestor`, or descends from it.
    pub(super) fn extends(&self, view: View, ancestor: View) -> bool {
        std::iter::successors(Some(view), |&view| self.parent(view)).any(|view| view == ancestor)
    }
}
