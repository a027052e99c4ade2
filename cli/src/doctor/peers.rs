//! The other nodes, and our clock beside theirs.

use std::io;

use fhs_consensus::{ChainState, Hash, NetworkKey, Validator};
use fhs_monitoring::Code;
use fhs_node::{Config, Greeting, greet_peer};
use futures::{StreamExt, stream};
use jiff::Timestamp;
use tokio::time::timeout;

use super::findings::Findings;
use super::node::{PATIENCE, Process};

const DIALS_AT_ONCE: usize = 64;
const NOTABLE_SKEW_MS: u64 = 1000;
const SET_THE_CLOCK: &str = "keep this machine's clock set with NTP";

/// A node that ours would dial.
struct Peer {
    name: String,
    address: String,
    key: NetworkKey,
}

/// Shakes hands with every node that the config would dial.
pub(super) async fn check(
    config: &Config,
    chain: &ChainState,
    own_key: NetworkKey,
    process: &Process,
    report: &mut Findings,
) {
    let (network, validators) = (&config.network, chain.epoch().validators());
    let genesis_hash = chain.epoch().spec().genesis_hash();
    let mut peers = Vec::new();
    for Validator { name, address, network_key: key, .. } in validators {
        let address = network.addresses.get(name).map_or(address.clone(), ToString::to_string);
        if network.dial_validators && *key != own_key {
            peers.push(Peer { name: name.clone(), address, key: *key });
        }
    }
    for entry in &network.peers {
        let name = format!("peer {:.8}", entry.key);
        peers.push(Peer { name, address: entry.address.to_string(), key: entry.key });
    }
    let greetings = stream::iter(&peers).map(|peer| greet(&peer.address, genesis_hash));
    let greetings: Vec<_> = greetings.buffered(DIALS_AT_ONCE).collect().await;

    let (mut reached, mut leads_us) = (vec![own_key], Vec::new());
    for (peer, greeting) in peers.iter().zip(greetings) {
        if let Some(greeting) = judge(peer, greeting, genesis_hash, report) {
            reached.push(peer.key);
            leads_us.push(greeting.clock_ahead_us);
        }
    }
    // A handshake shows only that a node is up. One that runs knows who can vote as well.
    let knows_better = matches!(process, Process::Running(verdict)
        if [Code::NoQuorum, Code::Stalled, Code::ValidatorsAway].into_iter().any(|it| verdict.has(it)));
    if network.dial_validators && !knows_better {
        let total: u64 = validators.iter().map(|it| it.weight).sum();
        let present = validators.iter().filter(|it| reached.contains(&it.network_key));
        let weight: u64 = present.map(|it| it.weight).sum();
        let detail = format!("with this node running, weight {weight} of {total} is within reach");
        if 3 * weight > 2 * total {
            report.ok("quorum", detail);
        } else {
            report.warning("quorum", detail, "blocks need over two thirds: start more validators");
        }
    }
    clock(chain, leads_us, report);
}

async fn greet(address: &str, genesis_hash: Hash) -> io::Result<Greeting> {
    timeout(PATIENCE, greet_peer(address, genesis_hash)).await?
}

/// Gives the greeting back if it is the right node's, on the right chain.
fn judge(
    Peer { name, address, key }: &Peer,
    greeting: io::Result<Greeting>,
    genesis_hash: Hash,
    report: &mut Findings,
) -> Option<Greeting> {
    match greeting {
        // Before a launch, or during another operator's outage, this is no fault of ours.
        Err(cause) => report.warning(
            "peers",
            format_args!("{name} does not answer at {address}: {cause}"),
            "check that it runs, and that DNS and firewalls let this machine reach it",
        ),
        Ok(theirs) if theirs.genesis_hash != genesis_hash => report.problem(
            "peers",
            format_args!("{name} at {address} has genesis hash {}", theirs.genesis_hash),
            "agree with its operator on one genesis file",
        ),
        Ok(theirs) if theirs.key != *key => report.problem(
            "peers",
            format_args!("{address} is not {name}: it has network key {}", theirs.key),
            "correct the address, with network.addresses or a validator change",
        ),
        Ok(theirs) if theirs.version != fhs_node::WIRE_VERSION => report.problem(
            "peers",
            format_args!("{name} at {address} speaks wire version {}", theirs.version),
            "run the same release of fhs on both",
        ),
        Ok(theirs) => {
            report.ok("peers", format_args!("{name} at {address}"));
            return Some(theirs);
        }
    }
    None
}

/// Compares with the median peer, so that one wrong clock elsewhere does not count against ours.
fn clock(chain: &ChainState, mut leads_us: Vec<i64>, report: &mut Findings) {
    let now = Timestamp::now();
    let allowed_ms = chain.epoch().params().max_clock_drift_ms;
    let chain_lead_us = chain.summary().time_us.saturating_sub(now.as_microsecond().unsigned_abs());
    if chain.height().0 > 0 && chain_lead_us / 1000 > allowed_ms.max(NOTABLE_SKEW_MS) {
        let seconds = chain_lead_us / 1_000_000;
        let detail = format!("it reads {now:.0}, and the last block is dated {seconds} s later");
        return report.problem("clock", detail, Code::ClockBehindChain.cure());
    }
    if chain.height().0 == 0 && chain_lead_us > 0 {
        let detail = format!("it reads {now:.0}, which is before genesis");
        return report.warning(
            "clock",
            detail,
            format_args!("wait for the launch, or {SET_THE_CLOCK}"),
        );
    }
    leads_us.sort_unstable();
    let Some(&lead_us) = leads_us.get(leads_us.len() / 2) else {
        return report.ok("clock", format_args!("{now:.0}; there is no peer to compare with"));
    };
    let (skew_ms, side) =
        (lead_us.unsigned_abs() / 1000, if lead_us > 0 { "behind" } else { "ahead of" });
    let detail = format!("{skew_ms} ms {side} its peers");
    if skew_ms > allowed_ms {
        report.problem("clock", detail, SET_THE_CLOCK);
    } else if skew_ms > NOTABLE_SKEW_MS {
        report.warning("clock", detail, SET_THE_CLOCK);
    } else {
        report.ok("clock", detail);
    }
}
