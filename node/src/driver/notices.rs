//! Puts what the replica notices into words.

use fhs_consensus::{Epoch, Notice, Round, SystemCall};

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
        Notice::Discredited { peer, reason } => match epoch.index_of(peer) {
            Some(index) => {
                let validator = &epoch.validators()[usize::from(index)].name;
                tracing::warn!(validator, %reason, "ignoring a validator that sent something false");
            }
            None => tracing::debug!(%peer, %reason, "a stranger sent something false"),
        },
        Notice::Turn { view, primary, took_us } => {
            tracing::trace!(view = view.0, primary, took_us, "certified");
        }
        Notice::Unsigned { view, reason } => {
            tracing::warn!(view = view.0, %reason, "the guard refused to sign");
        }
    }
}

pub(super) fn log_silence(silent_through: Option<Round>, has_signer: bool) {
    match silent_through {
        Some(round) if has_signer => tracing::warn!(
            "the signer's record was older than a node's mark: it was wiped or restored. This \
             validator signs nothing until the others certify a block above {round}"
        ),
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
