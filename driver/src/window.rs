//! How many bytes of batches may be on their way to one peer.
//!
//! A vote shares its connection, and the uplink's queue, with those bytes. TCP would fill that queue
//! until it overflowed. So we watch how much longer than usual our pieces take to arrive, and keep
//! only as much in flight as adds a short delay.

use std::collections::VecDeque;

const FIRST_BYTES: f64 = (16 << 10) as f64;
const LEAST_BYTES: f64 = (2 << 10) as f64;
const MOST_BYTES: f64 = (4 << 20) as f64;

/// The delay that our batches may add. A distant peer is allowed half its round trip.
const TARGET_US: u64 = 30_000;

/// How much more delay the batches to a peer that lags may add.
const LAGGING_FACTOR: f64 = 1.5;

/// How many times the allowed delay a peer may blame on its own uplink.
const EXCUSED_FACTOR: f64 = 4.0;

/// A link with a longer round trip than this gets smaller pieces and more receipts, or it would idle
/// between them.
const DISTANT_US: u64 = 20_000;

/// Each busy window gains this much in a round trip, which brings unequal ones together.
const FAIRNESS_BYTES: f64 = 256.0;

/// After this long without a receipt, what is in flight counts as lost.
const SILENCE_US: u64 = 2_000_000;

/// A delay that the least window does not cure for this long is the route's own.
const RELEARN_US: u64 = 2_000_000;

/// A piece that asked for a receipt.
struct Probe {
    through: u64,
    sent_us: u64,
}

pub(crate) struct Window {
    bytes: f64,
    sent: u64,
    acknowledged: u64,
    probes: VecDeque<Probe>,
    /// The quickest round trip, and the quickest way there plus the offset between our clocks.
    quickest: Option<(u64, i128)>,
    probed_us: Option<u64>,
    least_since_us: Option<u64>,
    /// The last byte that was sent while the window held others back.
    full_through: u64,
    /// Until when the queue that the last receipt showed should last.
    pub(crate) congested_until_us: u64,
}

impl Window {
    pub(crate) fn new() -> Self {
        Self {
            bytes: FIRST_BYTES,
            sent: 0,
            acknowledged: 0,
            probes: VecDeque::new(),
            quickest: None,
            probed_us: None,
            least_since_us: None,
            full_through: 0,
            congested_until_us: 0,
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes as usize
    }

    /// The most in one piece, and between two receipts.
    fn stride(&self) -> usize {
        let is_distant = self.quickest.is_some_and(|(trip_us, _)| trip_us > DISTANT_US);
        self.bytes() / if is_distant { 4 } else { 2 }
    }

    /// Whether to send an empty piece, to learn the link's delay while we add nothing to it.
    pub(crate) fn wants_sounding(&self, now_us: u64) -> bool {
        self.probes.is_empty() && self.probed_us.is_none_or(|at_us| now_us - at_us > SILENCE_US)
    }

    /// How much of `wanted` to send now. Slivers are not worth their headers.
    pub(crate) fn room(&self, wanted: usize) -> usize {
        let (in_flight, stride) = ((self.sent - self.acknowledged) as usize, self.stride());
        let free =
            if self.probes.is_empty() { stride } else { self.bytes().saturating_sub(in_flight) };
        if free >= wanted.min(stride / 2) { wanted.min(free).min(stride) } else { 0 }
    }

    /// Notes that more would have been sent.
    pub(crate) fn note_full(&mut self) {
        self.full_through = self.sent;
    }

    /// Counts a piece, and gives its offset and whether it is to ask for a receipt.
    pub(crate) fn note_sent(&mut self, bytes: usize, insists: bool, now_us: u64) -> (u64, bool) {
        let offset = self.sent;
        self.sent += bytes as u64;
        let probed = self.probes.back().map_or(self.acknowledged, |probe| probe.through);
        let asks = insists || (self.sent - probed) as usize >= self.stride();
        self.probes.extend(asks.then_some(Probe { through: self.sent, sent_us: now_us }));
        self.probed_us = self.probed_us.max(asks.then_some(now_us));
        (offset, asks)
    }

    /// Takes in a receipt, and gives the bytes that it covers. A peer that `lags` behind the others
    /// gets a larger part of the uplink.
    pub(crate) fn note_receipt(
        &mut self,
        (through, arrived_us): (u64, u64),
        lags: bool,
        now_us: u64,
    ) -> u64 {
        let Some(position) = self.probes.iter().position(|probe| probe.through == through) else {
            return 0;
        };
        let sent_us = self.probes[position].sent_us;
        self.probes.drain(..=position);
        let before = std::mem::replace(&mut self.acknowledged, through);
        let trip =
            (now_us.saturating_sub(sent_us).max(1), i128::from(arrived_us) - i128::from(sent_us));
        let quickest = self.quickest.map_or(trip, |(a, b)| (a.min(trip.0), b.min(trip.1)));
        self.quickest = Some(quickest);

        // The round trip includes the peer's own queue, and the way there the drift of its clock.
        // The peer may lie about the way there, so its word excuses only so much.
        let usual = TARGET_US.max(quickest.0 / 2) as f64;
        let (both_ways, there) = ((trip.0 - quickest.0) as f64, (trip.1 - quickest.1) as f64);
        let delay = there.clamp(both_ways - EXCUSED_FACTOR * usual, both_ways);
        let target = if lags { LAGGING_FACTOR * usual } else { usual };
        let (covered, round_trip) = ((through - before) as f64, trip.0 as f64);
        if delay > target {
            self.bytes -= covered * ((delay - target) / round_trip).min(0.5);
        }
        if before < self.full_through {
            // A link may pass a burst at any speed, so a short round trip earns no faster growth.
            let headroom = (1.0 - delay / target).max(0.0) / 2.0;
            let pace = (round_trip / target).min(1.0);
            self.bytes +=
                covered * pace * (headroom + FAIRNESS_BYTES / self.bytes.max(LEAST_BYTES));
        }
        self.bytes = self.bytes.clamp(LEAST_BYTES, MOST_BYTES);
        self.congested_until_us = if delay > usual / 2.0 { now_us + delay as u64 } else { 0 };

        let is_stuck = delay > target && self.bytes < 2.0 * LEAST_BYTES;
        self.least_since_us = is_stuck.then(|| self.least_since_us.unwrap_or(now_us));
        if self.least_since_us.take_if(|since| now_us - *since > RELEARN_US).is_some() {
            self.quickest = None;
        }
        through - before
    }

    /// Gives up on receipts that are long overdue.
    pub(crate) fn expire(&mut self, now_us: u64) {
        if self.probes.front().is_some_and(|probe| now_us > probe.sent_us + SILENCE_US) {
            self.probes.clear();
            (self.acknowledged, self.bytes) = (self.sent, LEAST_BYTES);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Keeps a link busy for ten seconds. Gives the share of it that was used, and the longest
    /// queue of the second half.
    fn saturate(bytes_per_us: f64, one_way_us: u64) -> (f64, u64) {
        const END_US: u64 = 10_000_000;
        let (mut window, mut receipts) = (Window::new(), VecDeque::new());
        let (mut now_us, mut idle_us, mut longest_us, mut delivered) = (0, 0, 0, 0);
        while now_us < END_US {
            while let bytes @ 1.. = window.room(usize::MAX) {
                let (offset, asks) = window.note_sent(bytes, false, now_us);
                idle_us = idle_us.max(now_us) + (bytes as f64 / bytes_per_us) as u64;
                receipts.extend(asks.then_some((offset + bytes as u64, idle_us + one_way_us)));
            }
            window.note_full();
            let receipt = receipts.pop_front().unwrap();
            let is_measured = now_us > END_US / 2;
            longest_us = longest_us.max(if is_measured { idle_us - now_us } else { 0 });
            now_us = receipt.1 + one_way_us;
            let covered = window.note_receipt(receipt, false, now_us);
            delivered += if is_measured { covered } else { 0 };
        }
        (delivered as f64 / bytes_per_us / (END_US / 2) as f64, longest_us)
    }

    #[test]
    fn fills_thin_and_long_links_and_keeps_their_queues_short() {
        for (megabits, one_way_us) in [(2.0, 100), (20.0, 100), (20.0, 25_000), (100.0, 25_000)] {
            let (used, longest_us) = saturate(megabits / 8.0, one_way_us);
            assert!(used > 0.9, "{used} of {megabits} Mbit/s over {one_way_us} µs");
            assert!(longest_us < 150_000, "{longest_us} µs of queue at {megabits} Mbit/s");
        }
    }

    #[test]
    fn a_peer_that_sends_no_receipt_gets_a_trickle() {
        let mut window = Window::new();
        let fill = |window: &mut Window, now_us| {
            let before = window.sent;
            while let bytes @ 1.. = window.room(usize::MAX) {
                window.note_sent(bytes, false, now_us);
            }
            (window.sent - before) as f64
        };
        assert_eq!(fill(&mut window, 0), FIRST_BYTES);
        assert_eq!(window.note_receipt((u64::MAX, 0), false, 1), 0);
        assert_eq!(fill(&mut window, 1), 0.0);
        window.expire(SILENCE_US + 1);
        assert_eq!(fill(&mut window, SILENCE_US + 1), LEAST_BYTES);
    }
}
