//! When each held batch is sent to whom, and reported to whom.
//!
//! On a quiet chain the coming primary carries new transactions inline, so it alone is sent them at
//! once. The others get a batch only if no block has taken it a moment later. On a busy chain every
//! batch goes to all at once, and all report it to the coming primary.

use fhs_consensus::{Hash, NetworkKey, Round};

use crate::circle::Circle;
use crate::courier::Courier;
use crate::parse::MAX_NAMED_BATCHES;
use crate::shelf::{Account, Held, Shelf};
use crate::tempo::{Tempo, earliest};
use crate::{Dialect, Effect, Fate, Host, Note, Purpose};

/// On a quiet chain, the shares of a beat after which our batch goes to all, any batch is reported,
/// and validators that take only whole blocks are sent what they may lack.
const LINGER_DIVISOR: u64 = 25;
const REPORT_DIVISOR: u64 = 10;
const STALL_DIVISOR: u64 = 4;

/// The first block after a batch arrives was often made before it could be named.
const PASSED_OVER_BLOCKS: u64 = 2;

/// After how many beats a batch that is not the oldest goes again to validators that take only whole
/// blocks. The wait then doubles.
const FIRST_REPEAT: u32 = 16;

/// With fewer other validators than this, a set counts as small.
const FEW_OTHERS: u64 = 6;

/// The view that is next to be proposed in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Turn {
    pub(crate) round: Round,
    pub(crate) primary: NetworkKey,
    /// The primary of the view after it.
    pub(crate) successor: NetworkKey,
}

/// What a batch's next step depends on.
pub(crate) struct Outlook<'a> {
    pub(crate) circle: &'a Circle,
    pub(crate) tempo: &'a Tempo,
    pub(crate) turn: Turn,
    /// Whether there are more transactions about than a proposal can carry itself.
    pub(crate) is_busy: bool,
}

impl Outlook<'_> {
    /// How often each validator should hear from each other one on a busy chain. It then hears about
    /// as often from all together, however many they are, and no more than a few times a view.
    fn gap_us(&self) -> u64 {
        let Tempo { beat_us, view_us, .. } = *self.tempo;
        let usual_us = beat_us / 500 * self.circle.modern.len() as u64;
        self.hastened(usual_us).max(view_us / 4).min(beat_us / 4)
    }

    /// A small set has fewer messages to handle, and spends what that saves on shorter waits.
    fn hastened(&self, wait_us: u64) -> u64 {
        wait_us * (self.circle.modern.len() as u64).min(FEW_OTHERS) / FEW_OTHERS
    }

    fn report_gap_us(&self) -> u64 {
        self.hastened(self.hastened(self.gap_us()))
    }

    /// A batch costs every validator some work, where a report costs one. So while the gap is short
    /// beside a commit, batches get twice as much.
    pub(crate) fn batch_gap_us(&self) -> u64 {
        let gap_us = self.gap_us();
        (2 * gap_us).min(self.tempo.beat_us / 40).max(gap_us)
    }
}

#[derive(Default)]
pub(crate) struct Spread {
    pub(crate) due_us: Option<u64>,
    last_report: Option<(Round, u64)>,
}

impl Spread {
    /// Has the shelf looked over by `due_us`.
    pub(crate) fn wake_by(&mut self, due_us: u64) {
        self.due_us = earliest(self.due_us, Some(due_us));
    }

    /// When a peer's batch, which has just come or been checked, should be reported.
    pub(crate) fn next_look_us(&self, outlook: &Outlook<'_>) -> u64 {
        let (now_us, beat_us) = (outlook.tempo.now.us, outlook.tempo.beat_us);
        let wait_us = if outlook.is_busy { 0 } else { beat_us / REPORT_DIVISOR };
        (now_us + wait_us).max(self.next_report_us(outlook))
    }

    fn next_report_us(&self, outlook: &Outlook<'_>) -> u64 {
        let last = self.last_report.filter(|(round, _)| *round == outlook.turn.round);
        last.map_or(0, |(_, at_us)| at_us + outlook.report_gap_us())
    }

    pub(crate) fn run(
        &mut self,
        outlook: &Outlook<'_>,
        shelf: &mut Shelf,
        courier: &mut Courier,
        host: &mut dyn Host,
    ) {
        let Outlook { circle, tempo, turn, is_busy } = *outlook;
        if self.due_us.take_if(|due_us| *due_us <= tempo.now.us).is_none() || !circle.is_validator()
        {
            return;
        }
        let primary = circle.dialect(&turn.primary);
        // The others' timers must run too, so that all give up on an absent primary together.
        let is_absent = primary.is_none() && turn.primary != circle.identity;
        let next_report_us = self.next_report_us(outlook);
        let mut reports = [(turn.primary, Vec::new()), (turn.successor, Vec::new())];
        let mut has_come = |due_us: u64| {
            let has_come = due_us <= tempo.now.us;
            self.due_us = earliest(self.due_us, (!has_come).then_some(due_us));
            has_come
        };
        for held in shelf.iter_mut() {
            let arrived_us = held.arrived.us;
            let after = |divisor: u64, at_once: bool| {
                arrived_us + if at_once { 0 } else { tempo.beat_us / divisor }
            };
            let is_own = held.account == Account::Own;
            let mut send = |held: &mut Held, peers| deliver(held, peers, circle, courier, host);
            if held.is_ready() && is_own {
                send(held, std::slice::from_ref(&turn.primary));
                if !held.is_spread && has_come(after(LINGER_DIVISOR, is_busy || is_absent)) {
                    held.is_spread = true;
                    send(held, &circle.modern);
                }
                if !circle.legacy.is_empty() && has_come(after(STALL_DIVISOR, is_absent)) {
                    send(held, &circle.legacy);
                }
            } else if held.is_ready()
                && primary == Some(Dialect::Blocks)
                && has_come(after(STALL_DIVISOR, false))
            {
                send(held, std::slice::from_ref(&turn.primary));
            }
            let is_vouched =
                held.vouched_until_us > tempo.now.us && held.fate != Some(Fate::InFlight);
            // A vote needs only the bytes, so the report need not wait for the pool's checks.
            let is_unchecked = held.fate.is_none();
            // A primary may have its QC before a quorum's reports, if some vote and do not report.
            // So what a block has passed over is reported a view sooner.
            let is_passed_over = tempo.now.blocks - held.arrived.blocks >= PASSED_OVER_BLOCKS;
            for (primary, report) in &mut reports[..1 + usize::from(is_passed_over)] {
                if (held.is_ready() || is_vouched || is_unchecked)
                    && !held.reported_to.contains(primary)
                    && circle.dialect(primary) == Some(Dialect::Batches)
                    && report.len() < MAX_NAMED_BATCHES
                    && has_come(after(REPORT_DIVISOR, is_busy).max(next_report_us))
                {
                    held.reported_to.insert(*primary);
                    report.push(held.batch.name());
                }
            }
        }
        for (primary, report) in reports.into_iter().filter(|(_, report)| !report.is_empty()) {
            self.last_report = Some((turn.round, tempo.now.us));
            host.perform(Effect::Note(primary, Note::Holding(report)));
        }
    }

    /// Sends and reports again what a peer that has just connected may have missed.
    pub(crate) fn note_connection(&mut self, peer: NetworkKey, shelf: &mut Shelf) {
        for held in shelf.iter_mut() {
            held.sent_to.remove(&peer);
            held.reported_to.remove(&peer);
            held.is_spread = false;
        }
        self.wake_by(0);
    }
}

/// Sends a batch to those of `peers` that are connected and have not been sent it.
fn deliver(
    held: &mut Held,
    peers: &[NetworkKey],
    circle: &Circle,
    courier: &mut Courier,
    host: &mut dyn Host,
) {
    for &peer in peers {
        let Some(dialect) = circle.dialect(&peer) else { continue };
        if !held.sent_to.insert(peer) {
            continue;
        }
        match dialect {
            Dialect::Batches => drop(courier.send(peer, &held.batch, Purpose::Push)),
            Dialect::Blocks => {
                let transactions = held.batch.transactions()[..held.live].to_vec();
                host.perform(Effect::Forward(peer, transactions));
            }
        }
    }
}

/// The batches with a transaction that could have been in a block by now, and is not. Each is named
/// once a beat. Their origin may have died, or fed only some of us.
pub(crate) fn overdue(
    shelf: &mut Shelf,
    circle: &Circle,
    tempo: &Tempo,
    host: &mut dyn Host,
) -> Vec<Hash> {
    let oldest = shelf.iter().find(|held| held.is_ready()).map(|held| held.batch.name());
    let mut names = Vec::new();
    for held in shelf.iter_mut().filter(|held| held.fate.is_some()) {
        if names.len() < MAX_NAMED_BATCHES && tempo.is_late(held.reviewed, tempo.beat_us) {
            held.reviewed = tempo.now;
            if host.pool().any_ready(&held.batch.transactions()[..held.live]) {
                held.vouched_until_us = tempo.now.us + 2 * tempo.beat_us;
                held.reported_to.clear();
                // Plain transactions get no receipt, and repeats of them all could fill the link.
                held.times_overdue += 1;
                if oldest == Some(held.batch.name())
                    || (held.times_overdue >= FIRST_REPEAT && held.times_overdue.is_power_of_two())
                {
                    held.sent_to.retain(|peer| circle.dialect(peer) == Some(Dialect::Batches));
                }
                names.push(held.batch.name());
            }
        }
    }
    names
}
