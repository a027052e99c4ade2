//! What only the running node can tell the judgement in [`Health`]: its seat, its files, and
//! whether its history is its peers'.

mod files;
mod history;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fhs_monitoring::{Code, Findings, Health, Pulse, Reason};
use tokio::runtime::Handle;
use tokio::time::sleep;

pub(crate) use self::files::OpenFiles;
use crate::driver::{Hub, Standing};

const TICK: Duration = Duration::from_secs(1);

/// A verdict goes to the log once it has held for this many ticks.
const SETTLED_TICKS: u32 = 5;

/// A tick that comes this late was not just waiting for a processor.
const PAUSE: Duration = Duration::from_secs(5);

/// Has every verdict look at what the driver and sync know.
pub(crate) fn attach(health: &Health, hub: &Arc<Hub>) {
    hub.network.set_voting(can_vote(&hub.standing.borrow()));
    let hub = Arc::downgrade(hub);
    health.examine(move |findings| {
        if let Some(hub) = hub.upgrade() {
            examine(&hub, findings);
        }
    });
}

fn examine(hub: &Hub, findings: &mut Findings) {
    let Standing { committed, is_seated, silent_through, .. } = hub.standing.borrow().clone();
    let epoch = committed.epoch();
    let has_keys = hub.signer.as_ref().is_none_or(|signer| signer.examine(epoch, findings));
    let (keeper, record) = match hub.signer {
        Some(_) => ("its signer", "its signer's record"),
        None => ("keys/", "the database"),
    };
    if let Some(own) = epoch.index_of(&hub.identity).and_then(|it| epoch.validator(it).ok()) {
        if has_keys && !is_seated {
            let (number, name, key) = (epoch.number(), &own.name, own.proposal_key);
            let message = format!(
                "cannot vote: epoch {number} names {name} with key {key}, which {keeper} lacks"
            );
            findings.add(Code::NoKey, message);
        }
        if let Some(round) = silent_through {
            let message = format!(
                "cannot vote: {record} is older than the mark, so it signs nothing until a \
                 block above {round} is certified"
            );
            findings.add(Code::LostVotes, message);
        }
    }
    if hub.syncer.status().is_stranded {
        let next = committed.height() + 1;
        findings.add(Code::CannotCatchUp, format!("its peers have pruned block {next}"));
    }
    if hub.mempool.lock().is_full() {
        findings.add(Code::MempoolFull, "the mempool is full, and turns new transactions away");
    }
}

fn can_vote(standing: &Standing) -> bool {
    standing.is_seated && standing.silent_through.is_none()
}

/// Makes the checks that take time, for as long as the node runs. `runtimes` are the named thread
/// pools that must keep turning.
pub(crate) async fn watch(
    health: &Health,
    hub: &Hub,
    files: &OpenFiles,
    runtimes: &[(&'static str, Handle)],
) -> Infallible {
    let pulses =
        runtimes.iter().map(|(name, runtime)| Box::pin(probe(runtime, health.pulse(name))));
    tokio::select! {
        never = tell_peers(hub) => never,
        never = tell_log(health) => never,
        never = files.watch(health, hub) => never,
        never = history::watch(health, hub.network.shared(), &hub.store) => never,
        (never, ..) = futures::future::select_all(pulses) => never,
    }
}

/// A runtime makes progress if a task that is given to it runs.
async fn probe(runtime: &Handle, pulse: Pulse) -> Infallible {
    loop {
        pulse.beat();
        if runtime.spawn(async {}).await.is_ok() {
            pulse.rest();
        }
        sleep(TICK).await;
    }
}

/// Peers must not count on the weight of a validator that cannot vote.
async fn tell_peers(hub: &Hub) -> Infallible {
    let mut standing = hub.standing.subscribe();
    loop {
        let can_vote = can_vote(&standing.borrow_and_update());
        hub.network.set_voting(can_vote);
        // The sender is in `hub`, so it outlives this.
        let _ = standing.changed().await;
    }
}

/// Logs each lasting change of the verdict, for operators who watch nothing else.
async fn tell_log(health: &Health) -> Infallible {
    let (mut logged, mut latest, mut ticks) = (Vec::new(), Vec::new(), 0);
    loop {
        let before = Instant::now();
        sleep(TICK).await;
        if before.elapsed() > PAUSE {
            let seconds = before.elapsed().as_secs();
            tracing::warn!(seconds, "the process was suspended or starved, and carries on now");
        }
        let verdict = health.verdict();
        let all = || verdict.reasons.iter().chain(&verdict.warnings);
        let codes: Vec<_> = all().map(|reason| reason.code.clone()).collect();
        ticks = if codes == latest { ticks + 1 } else { 0 };
        latest = codes;
        if ticks != SETTLED_TICKS || latest == logged {
            continue;
        }
        for Reason { code, message, cure, .. } in all().filter(|it| !logged.contains(&it.code)) {
            tracing::warn!(code, ready = verdict.ready, "{message}; {cure}");
        }
        for code in logged.iter().filter(|code| !latest.contains(code)) {
            tracing::info!(code, ready = verdict.ready, "no longer holds");
        }
        logged.clone_from(&latest);
    }
}
