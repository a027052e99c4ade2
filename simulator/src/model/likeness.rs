//! When two states are so alike that searching from one of them is enough.
//!
//! Each function gives a key, and the search visits one state for each key. So what it visits are
//! true states with true traces, and only the claim to have missed nothing rests on this file.

use super::rules::{Rule, Rules};
use super::state::{HONEST, State, Tally, View};

pub(super) type Key = Box<[u8]>;

/// Stands for a vote or a claim that is not there.
const NONE: u8 = u8::MAX;

/// Leaves out only the names of validators and twins, which no rule looks at.
pub(super) fn exact(state: &State) -> Key {
    let mut rows: [Vec<u8>; HONEST] = std::array::from_fn(|who| {
        let own = state.validators[who];
        let views = (1..=state.last_view()).flat_map(|v| signed(state.tally(v), who, |qc| qc));
        [own.high_qc, own.saved_qc].into_iter().chain(views).collect()
    });
    rows.sort_unstable();
    rows.concat().into()
}

/// For a search that signs in the last view only. It also leaves out what no longer matters:
///
/// - The signatures of earlier views, but for the certificates that they make.
/// - The numbers of views. The rules only compare them, and ask which is just before the last.
/// - The ancestry of blocks, but for whether each extends the latest commit. A later commit is of
///   the last two views, so no older block extends it.
/// - A QC that nothing points to, if the one below it agrees on extending the latest commit. Whatever
///   a run does with the higher one it can do with the lower, since no comparison of QCs is strict.
///
/// That leaves a finite number of keys, however many views pass.
pub(super) fn summary(rules: Rules, state: &State) -> Key {
    let (view, tally) = (state.last_view(), state.tally(state.last_view()));
    let way_in = [
        rules.entry(state, view),
        rules.lowest_parent(state, view).map(|(parent, _)| parent),
        Some(view - 1).filter(|&before| state.has_qc(before)),
        Some(view).filter(|&last| state.has_qc(last)),
    ];
    let mut pointed_to = 0u64;
    let held = state.validators.iter().flat_map(|own| [own.high_qc, own.saved_qc]);
    let used = tally.0.iter().flat_map(|own| [own.vote.map(|block| block.parent), own.claim]);
    held.chain(used.chain(way_in).flatten()).for_each(|qc| pointed_to |= 1 << qc);

    let latest = rules.commits(state).max().unwrap_or(0);
    let (mut key, mut kept) = (Vec::with_capacity(40), 0u64);
    let rank = |kept: u64, qc: View| (kept & ((1 << qc) - 1)).count_ones() as u8;
    for qc in state.qcs() {
        let lineage = match rules.enforces(Rule::ConsecutiveCommit) {
            true => u8::from(state.extends(qc, latest)),
            // Any block may still commit, so all ancestry matters.
            false => {
                pointed_to |= 1 << qc;
                state.parent(qc).map_or(NONE, |parent| rank(kept, parent))
            }
        };
        if pointed_to >> qc & 1 == 1 || key.last() != Some(&lineage) {
            key.push(lineage);
            kept |= 1 << qc;
        }
    }
    let rank = |qc| rank(kept, qc);
    let mut rows: [[u8; 6]; HONEST] = std::array::from_fn(|who| {
        let (own, [a, b, c, d]) = (state.validators[who], signed(tally, who, rank));
        [rank(own.high_qc), rank(own.saved_qc), a, b, c, d]
    });
    rows.sort_unstable();
    key.extend(rows.as_flattened());
    key.extend(way_in.map(|qc| qc.map_or(NONE, rank)));
    key.push(u8::from(rules.qc_suffices(view)));
    key.into()
}

/// Among three validators, knowing how many share each one's vote tells who shares it.
fn signed(tally: &Tally, who: usize, name: impl Fn(View) -> u8) -> [u8; 4] {
    let own = tally.0[who];
    [
        own.vote.map_or(NONE, |block| name(block.parent)),
        own.vote.map_or(0, |block| tally.votes_for(block)),
        u8::from(own.precommit),
        own.claim.map_or(NONE, name),
    ]
}
