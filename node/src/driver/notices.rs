//! Puts what the replica notices into words.

use fhs_consensus::{Action, Epoch, Invalid, Notice, Round, SystemCall};

pub(super) fn log(notice: &Notice, epoch: &Epoch) {
    match notice {
        Notice::Entered { view, by_agg_qc } => tracing::trace!(view = view.0, by_agg_qc, "entered"),
        Notice::GaveUp { view, primary } => {
            let primary = primary.and_then(|index| epoch.validator(index).ok());
            let primary = primary.map_or("unknown", |validator| &validator.name);
            tracing::info!(view = view.0, primary, "giving up on a view");
        }
        // Any peer can cause one of these, so they must not be able to fill the log.
        Notice::Refused { view, reason } => tracing::debug!(view = view.0, %reason, "refused"),
        Notice::AheadOfClock { view, ahead_us } => tracing::warn!(
            view = view.0,
            ahead_ms = ahead_us / 1000,
            "not voting for a block from the future: our clock is behind, or its primary's is ahead"
        ),
        Notice::ResultDiffers { view } => {
            tracing::warn!(
                view = view.0,
                "not voting for a block whose execution result differs from ours"
            );
        }
        Notice::Accused { validator, transaction } => {
            if let SystemCall::Ban(evidence) = transaction.call() {
                let (offence, view) = (evidence.offence(), evidence.round().view.0);
                let proof = transaction.hash();
                tracing::warn!(validator, %offence, view, %proof, "holding proof of misbehaviour");
            }
        }
    }
}

pub(super) fn log_silence(silent_through: Option<Round>) {
    match silent_through {
        Some(round) => tracing::warn!(
            "the database is older than the mark beside the keys: it was wiped, restored or cut \
             short. This validator signs nothing until the others certify a block above {round}, \
             and then takes part again by itself. Keep the other validators running"
        ),
        None => {
            tracing::info!("the chain has passed all that this validator signed; it signs again")
        }
    }
}

/// Whether the message behind `actions` carried a forged certificate. Only the first action is
/// surely about that message: later ones may be about blocks that it let us connect.
pub(super) fn forgery(actions: &[Action]) -> Option<&Invalid> {
    match actions.first()? {
        Action::Notice(Notice::Refused { reason: reason @ Invalid::Signature { .. }, .. }) => {
            Some(reason)
        }
        _ => None,
    }
}
