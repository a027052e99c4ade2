//! Answers the replica when it asks for its proposal's transactions.

use fhs_consensus::{Event, Now, Round, Transaction, View};

use super::{Draft, Driver};
use crate::Host;
use crate::assembly::assemble;
use crate::shelf::Held;
use crate::traffic::Traffic;

/// With more uncommitted blocks than this, further transactions would only pile up in memory.
const MAX_FILLED_BRANCH: usize = 8;

impl Driver {
    pub(super) fn answer_assembly(&mut self, now: Now, host: &mut dyn Host) {
        let traffic = &self.traffic;
        let is_due = |(_, due_us): &mut (View, u64)| {
            *due_us <= traffic.tempo.now.us
                || traffic.is_busy()
                || !(host.has_input() || traffic.shelf.has_unchecked())
        };
        if let Some((view, _)) = self.gathering.take_if(is_due) {
            let transactions = self.assemble(view, host);
            self.tell(Event::Assembled { view, transactions }, now, host);
        }
    }

    fn assemble(&mut self, view: View, host: &mut dyn Host) -> Vec<Transaction> {
        self.follow(host);
        let is_loaded = self.traffic.is_loaded();
        let Traffic { circle, tempo, shelf, holders, .. } = &mut self.traffic;
        let mut room = self.sizing.room(circle.epoch.params());
        if self.replica.branch().len() > MAX_FILLED_BRANCH {
            room.transactions = 0;
        }
        let is_limited = !circle.modern.is_empty();
        let inline_bytes = if is_loaded && is_limited { 0 } else { circle.inline_bytes() };
        let round = Round { epoch: circle.epoch.number(), view };
        let is_available = |held: &Held| holders.is_available(held, circle, tempo);
        let (transactions, contents) =
            assemble((room, inline_bytes), shelf, is_available, circle, host.pool());
        let relied_on = holders.of_any(contents.sources.iter().map(|source| source.batch));
        self.draft = Some(Draft { round, contents, relied_on });
        transactions
    }
}
