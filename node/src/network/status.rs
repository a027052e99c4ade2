//! Telling peers where we are, and noticing those that have gone quiet.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use fhs_consensus::{Signers, encode};
use fhs_monitoring::PeerFault;
use tokio::time::{MissedTickBehavior, interval, sleep};

use super::command::Command;
use super::transport::clock_ahead_us;
use super::wire::{Control, Lane, Status};
use super::{Fault, Link, Shared};
use crate::clock::wall_us;

const TICK: Duration = Duration::from_secs(1);

/// A peer that sends nothing for this many whole ticks is dropped.
const MAX_SILENT_TICKS: u32 = 3;

/// The least time between statuses. It also lets the store catch up with a commit.
const GAP: Duration = Duration::from_millis(50);

/// Far more consensus messages, statuses and proposals than any chain needs in a tick.
const MAX_FRAMES_PER_TICK: u32 = 10_000;

/// Our status, encoded.
pub(super) fn frame(shared: &Shared) -> Bytes {
    let oldest = shared.archive.oldest();
    let roster = shared.roster();
    let status = Status {
        height: shared.height(),
        oldest,
        epoch: roster.current.number(),
        time_us: wall_us(),
        links: roster.linked_validators(),
        is_starting: shared.inbox().is_none(),
    };
    encode(&Control::Status(status)).into()
}

pub(super) fn receive(shared: &Shared, link: &Link, status: Status) {
    let (ahead_us, height) = (clock_ahead_us(status.time_us), status.height);
    shared.metrics.observe_links(link.key, status.epoch, &status.links);
    let (is_first, has_just_started) = {
        let mut state = link.state();
        state.clock_ahead_us = ahead_us;
        let has_just_started = !state.has_started && !status.is_starting;
        state.has_started |= has_just_started;
        (state.status.replace(status).is_none(), has_just_started)
    };
    shared.metrics.observe_clock(link.key, ahead_us);
    if is_first {
        shared.command(Command::Ready(link.key));
    }
    if has_just_started {
        shared.command(Command::Started(link.key));
    }
    if height > shared.height() {
        shared.peer_is_ahead.notify_one();
    }
}

/// Counts a frame that is read however fast its kind comes, and refuses a flood of them.
pub(super) fn count_frame(link: &Link) -> Result<(), Fault> {
    let mut state = link.state();
    state.silent_ticks = 0;
    state.recent_frames += 1;
    if state.recent_frames > MAX_FRAMES_PER_TICK {
        let cause = format!("it sent over {MAX_FRAMES_PER_TICK} messages in a second");
        return Err(Fault::new(PeerFault::Flood, cause));
    }
    Ok(())
}

/// Sends our status to every peer.
pub(super) fn broadcast(shared: &Shared) {
    let frame = frame(shared);
    for link in shared.roster().links.values() {
        link.send(Lane::Control, frame.clone());
    }
}

/// Sends our status each tick, and drops the silent.
pub(super) async fn beat(shared: &Shared) -> Infallible {
    let mut ticks = interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        for link in shared.roster().links.values() {
            let silent_ticks = {
                let mut state = link.state();
                state.recent_frames = 0;
                state.silent_ticks += 1;
                state.silent_ticks
            };
            if silent_ticks > MAX_SILENT_TICKS {
                link.close(Fault::new(PeerFault::Slow, "it has gone silent"));
            }
        }
        broadcast(shared);
    }
}

/// Sends our status soon after it changes, to those who should not wait for the next tick.
pub(super) async fn announce(shared: &Shared) -> Infallible {
    let mut announced = (0, Signers::default());
    loop {
        shared.status_changed.notified().await;
        sleep(GAP).await;
        let frame = frame(shared);
        let roster = shared.roster();
        let now = (roster.current.number(), roster.linked_validators());
        // Everyone decides what to relay to us by our links. Our height matters only to a peer
        // that may have missed the certificate that committed it.
        let hears_all = |link: &Link| {
            let links = link.state().status.as_ref().map(|status| status.links.iter().count());
            links == Some(roster.current.validators().len())
        };
        for link in roster.ready().filter(|link| now != announced || !hears_all(link)) {
            link.send(Lane::Control, frame.clone());
        }
        announced = now;
    }
}
