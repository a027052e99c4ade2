//! A breadth-first search of every state that the rules allow.

use std::collections::{HashSet, VecDeque};

use super::likeness;
use super::rules::{Act, Harm, Rules, Step};
use super::state::{State, View};

/// The most views that [`likeness::summary`] has room for.
pub(super) const MOST_VIEWS: View = 62;

/// In which order the validators may sign.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Order {
    /// In any. This leaves out failovers, with which three views are too many to search.
    Interleaved,
    /// All signatures of one view come before all of the next. A validator's views never fall, and
    /// a signature needs none of a later view, so any run can be sorted into this order.
    ByView,
}

pub(super) struct Outcome {
    pub(super) states: usize,
    /// Whether the bound stopped no run, so that the outcome holds for any number of views.
    pub(super) is_unbounded: bool,
    pub(super) found: Option<(Harm, Vec<Step>)>,
}

/// Searches the first `views` for a state that is at least as bad as `sought`.
pub(super) fn search(rules: Rules, order: Order, views: View, sought: Harm) -> Outcome {
    let key = |state: &State| match order {
        Order::Interleaved => likeness::exact(state),
        Order::ByView => likeness::summary(rules, state),
    };
    let start = State::new(if order == Order::ByView { 1 } else { views });
    let mut seen = HashSet::from([key(&start)]);
    // For each state by its number, the number of the one that led to it, and the step if any.
    let mut origins = vec![(0, None)];
    // A view's states all come before the next one's, so each key is met with the most views to go.
    let (mut queue, mut next_view) = (VecDeque::from([(0, start)]), VecDeque::new());
    let mut is_unbounded = order == Order::ByView;

    while let Some((number, state)) = queue.pop_front() {
        let last = state.last_view();
        let first = if order == Order::ByView { last } else { 1 };
        let steps = rules.steps(&state, first..=last).into_iter();
        for step in steps.filter(|step| order == Order::ByView || step.act != Act::Failover) {
            let Some(next) = rules.after(&state, step) else { continue };
            // Before the key is looked up, so that no harm can hide behind a harmless likeness.
            if let Some(harm) = rules.harm(&next).filter(|harm| *harm >= sought) {
                let found = Some((harm, [trace(&origins, number), vec![step]].concat()));
                return Outcome { states: seen.len(), is_unbounded: false, found };
            }
            if seen.insert(key(&next)) {
                queue.push_back((origins.len(), next));
                origins.push((number, Some(step)));
            }
        }
        if order == Order::ByView && rules.entry(&state, last + 1).is_some() {
            next_view.push_back((number, state));
        }
        if queue.is_empty() {
            for (number, mut state) in next_view.drain(..) {
                state.add_view();
                if last == views {
                    is_unbounded &= seen.contains(&key(&state));
                } else if seen.insert(key(&state)) {
                    queue.push_back((origins.len(), state));
                    origins.push((number, None));
                }
            }
        }
    }
    Outcome { states: seen.len(), is_unbounded, found: None }
}

fn trace(origins: &[(usize, Option<Step>)], last: usize) -> Vec<Step> {
    let numbers = std::iter::successors(Some(last), |&at| (at > 0).then(|| origins[at].0));
    let mut steps: Vec<_> = numbers.filter_map(|at| origins[at].1).collect();
    steps.reverse();
    steps
}
