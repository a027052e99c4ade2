//! The order of saving and sending (rule 5): nothing that a safety record covers leaves before that
//! record is on disk, and nothing waits for the disk that need not.

use crate::{Effect, Host, Release, Save};

#[derive(Default)]
pub(crate) struct Outbox {
    /// What the actions so far have asked for, until [`Outbox::flush`].
    draft: Option<Save>,
    /// Saves that the host has yet to finish.
    pub(crate) unfinished: usize,
}

impl Outbox {
    /// The save that a write belongs in.
    pub(crate) fn write(&mut self) -> &mut Save {
        self.draft.get_or_insert_default()
    }

    pub(crate) fn release(&mut self, release: Release, host: &mut dyn Host) {
        // A commit rests on what a quorum has synced, so it may pass blocks that wait to be saved.
        // It may not pass a vote, which could be part of that quorum. The same holds for a request
        // to the signer, whose record must not come to hold a QC for a block that we may yet lose.
        let may_pass = |draft: &Save| {
            matches!(release, Release::Commit(_) | Release::Sign(_))
                && !release.ends_epoch()
                && draft.safety.is_none()
        };
        if self.unfinished == 0 && self.draft.as_ref().is_none_or(may_pass) {
            return host.perform(Effect::Release(release));
        }
        let save = self.write();
        save.then.push(release);
        if !save.is_open() {
            self.flush(host);
        }
    }

    pub(crate) fn flush(&mut self, host: &mut dyn Host) {
        if let Some(save) = self.draft.take() {
            self.unfinished += 1;
            host.perform(Effect::Save(save));
        }
    }
}
