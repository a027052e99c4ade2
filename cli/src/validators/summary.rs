//! A change in words.

use fhs_consensus::{Epoch, EpochConfig, Invalid, Validator};
use fhs_genesis::params;
use serde::Serialize;

use crate::output::fields;
use crate::roster::{self, Tolerance};

/// All that differs between two epochs.
#[derive(Serialize)]
pub(crate) struct Summary {
    /// What operators compare, to know that they approve the same thing.
    change_hash: fhs_consensus::Hash,
    epoch: u64,
    changes: Vec<String>,
    tolerated_failures: usize,
    #[serde(skip)]
    pub(crate) text: String,
}

impl Summary {
    /// Fails if a chain could not run with `next`.
    pub(crate) fn new(current: &Epoch, next: &EpochConfig) -> Result<Self, Invalid> {
        let tolerance =
            Tolerance::of(&Epoch::new(current.spec().clone(), next.clone(), current.anchor())?);
        let (change_hash, changes) = (next.hash(), changes(current.config(), next));
        let heading = fields(&[
            ("genesis hash", &current.spec().genesis_hash()),
            ("change hash", &change_hash),
            ("epoch", &format_args!("{} to {}", current.number(), next.number)),
            ("then tolerates", &tolerance),
        ]);
        let list: String = changes.iter().map(|change| format!("- {change}\n")).collect();
        let text = format!("{heading}\n{list}\n{}", roster::table(&next.validators));
        let (epoch, tolerated_failures) = (next.number, tolerance.failures);
        Ok(Self { change_hash, epoch, changes, tolerated_failures, text })
    }
}

fn changes(current: &EpochConfig, next: &EpochConfig) -> Vec<String> {
    let find = |set: &[Validator], name: &str| set.iter().find(|it| it.name == name).cloned();
    let mut changes = Vec::new();
    for old in &current.validators {
        match find(&next.validators, &old.name) {
            None => changes.push(format!("remove {}", old.name)),
            Some(new) => changes.extend(differences(old, &new)),
        }
    }
    for new in next.validators.iter().filter(|it| find(&current.validators, &it.name).is_none()) {
        changes.push(format!("add {} with weight {} at {}", new.name, new.weight, new.address));
    }
    let staying = |a: &EpochConfig, b: &EpochConfig| -> Vec<_> {
        a.validators.iter().filter_map(|it| Some(find(&b.validators, &it.name)?.name)).collect()
    };
    if staying(current, next) != staying(next, current) {
        changes.push("reorder the validators".into());
    }
    let params = params::list(&current.params).into_iter().zip(params::list(&next.params));
    for ((name, old), (_, new)) in params.filter(|(old, new)| old != new) {
        changes.push(format!("change {name} from {old} to {new}"));
    }
    changes
}

/// A proof of possession follows from its vote key, so it needs no line.
fn differences(old: &Validator, new: &Validator) -> impl Iterator<Item = String> + use<> {
    let fields = |it: &Validator| {
        [
            ("weight", it.weight.to_string()),
            ("address", it.address.clone()),
            ("network key", it.network_key.to_string()),
            ("proposal key", it.proposal_key.to_string()),
            ("vote key", it.vote_key.to_string()),
        ]
    };
    let name = old.name.clone();
    let changed = fields(old).into_iter().zip(fields(new)).filter(|(old, new)| old != new);
    changed.map(move |((field, old), (_, new))| match field {
        "weight" | "address" => format!("change the {field} of {name} from {old} to {new}"),
        _ => format!("change the {field} of {name} to {new:.64}"),
    })
}
