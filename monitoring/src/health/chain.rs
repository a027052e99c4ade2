//! What the chain and the peers say about a node: can it reach the validators, and do they commit?

use std::time::{Duration, Instant};

use fhs_consensus::Validator;

use super::{Code, Findings, some_of};
use crate::metrics::{ChainFacts, Peers};

/// A clock that is further off than this is worth a warning. Nothing less can be told from the
/// time that a status takes to arrive.
const NOTABLE_SKEW_US: u64 = 2_000_000;

/// A peer refuses a node for two seconds after a fault, and until it notices that an old
/// connection is dead. A refusal that lasts longer has a cause of its own.
const LASTING_REFUSAL: Duration = Duration::from_secs(6);

/// A lag up to this is part of running, as long as blocks commit.
const TOLERATED_LAG_BLOCKS: u64 = 16;
const LASTING_LAG: Duration = Duration::from_secs(5);

/// A block that arrives this soon after the way to the validators closed was already under way.
const IN_FLIGHT: Duration = Duration::from_secs(2);

/// The steady clock, and the wall clock in microseconds since 1970.
type Now = (Instant, u64);

/// What must be remembered from one verdict to the next.
#[derive(Default)]
pub(super) struct ChainJudge {
    /// Since when no validator has been in sight.
    blind_since: Option<Now>,
    /// Since when the peers have been ahead, and our height then.
    behind_since: Option<(Instant, u64)>,
    /// Whether the node has been level with its peers since it last found them.
    has_caught_up: bool,
}

impl ChainJudge {
    /// `target` is the height that the peers are believed to have reached.
    pub(super) fn examine(&mut self, node: &ChainFacts, target: u64, now: Now, out: &mut Findings) {
        let own = node.chain.epoch().validators().iter().find(|it| node.peers.is_own(it));
        let is_connected = match own {
            Some(_) => {
                self.blind_since = None;
                validator_reach(node, out)
            }
            None => self.follower_reach(node, now, out),
        };
        if own.is_none() {
            writing(node, out);
        }
        if !is_connected {
            refusals(node, own.is_some(), now.0, out);
        }
        self.lag(node, target, now.0, out);
        self.has_caught_up &= is_connected;
        clocks(node, own.is_some(), now.1, out);
        own.inspect(|own| blacklist(node, own, out));
        if node.is_overdue {
            let seconds = node.since_commit.as_secs();
            out.add(Code::Stalled, format!("no commit for {seconds} s, although one is due"));
        }
    }

    /// Says whether the follower has a way to the validators.
    fn follower_reach(&mut self, node: &ChainFacts, now: Now, out: &mut Findings) -> bool {
        let (epoch, peers) = (node.chain.epoch(), &node.peers);
        if peers.sees_a_validator(epoch) {
            self.blind_since = None;
            // Transactions go to a validator that is a peer, so what those can reach is what counts.
            if let Some(weight) = peers.best_validator_reach(epoch).filter(|w| *w < epoch.quorum())
            {
                let (quorum, missing) = (epoch.quorum(), some_of(&absences(node)));
                let mut message = format!(
                    "the validators among its peers can reach a weight of {weight}; a quorum is \
                     {quorum}"
                );
                if !missing.is_empty() {
                    message += &format!(". Missing here: {missing}");
                }
                out.add(Code::NoQuorum, message);
            }
            return true;
        }
        let (since, since_us) = *self.blind_since.get_or_insert(now);
        if peers.count() == 0 {
            let failures: Vec<_> = peers.failures(epoch).collect();
            let causes = if failures.is_empty() { "" } else { ": " };
            out.add(
                Code::NoPeers,
                format!("not connected to any peer{causes}{}", some_of(&failures)),
            );
            return false;
        }
        // Statuses show two hops. Behind more followers, only new blocks show that there is a way.
        let is_fed = node.newest_block.is_some_and(|(arrived, time_us)| {
            let heartbeat = Duration::from_millis(epoch.params().heartbeat_ms);
            arrived > since + IN_FLIGHT
                && time_us > since_us
                && now.0 - arrived < heartbeat + node.patience
        });
        if !is_fed {
            let message = "none of its peers is connected to a validator, or brings new blocks";
            out.add(Code::CutOff, message);
        }
        is_fed
    }

    fn lag(&mut self, node: &ChainFacts, target: u64, now: Instant, out: &mut Findings) {
        let height = node.chain.height().0;
        let lag = target.saturating_sub(height);
        let is_keeping_up =
            |(_, then): &mut (_, u64)| lag <= TOLERATED_LAG_BLOCKS && height > *then;
        self.behind_since.take_if(is_keeping_up);
        self.has_caught_up |= lag <= TOLERATED_LAG_BLOCKS;
        if lag == 0 || out.has(Code::Syncing) {
            self.behind_since = None;
            return;
        }
        // A running node may fall back for a moment. One that has just come is simply not current.
        let (since, _) = *self.behind_since.get_or_insert((now, height));
        if !self.has_caught_up || now - since > LASTING_LAG {
            out.add(Code::Behind, format!("at height {height}, while its peers are at {target}"));
        }
    }
}

/// Says whether enough validators are connected for a quorum, if all of them could vote.
fn validator_reach(node: &ChainFacts, out: &mut Findings) -> bool {
    let (epoch, peers) = (node.chain.epoch(), &node.peers);
    let (weight, quorum, absences) = (peers.voting_weight(epoch), epoch.quorum(), absences(node));
    let missing = some_of(&absences);
    if weight < quorum {
        let mut message = format!("can reach a weight of {weight}; a quorum is {quorum}");
        if !absences.is_empty() {
            message += &format!(". Missing: {missing}");
        }
        if peers.has_follower_with_other_links(epoch) {
            message += ". A follower reaches some of them, but followers do not pass votes on";
        }
        out.add(Code::NoQuorum, message);
    } else if !absences.is_empty() {
        let total = epoch.total_weight();
        let message = format!(
            "can reach a weight of {weight} of {total}; a quorum is {quorum}. Missing: {missing}"
        );
        out.add(Code::ValidatorsAway, message);
    }
    let connected = epoch.validators().iter().filter(|it| peers.can_reach(it));
    connected.map(|it| it.weight).sum::<u64>() >= quorum
}

/// A follower's transactions reach a primary only through a peer that takes them.
fn writing(node: &ChainFacts, out: &mut Findings) {
    let names = node.peers.refusing_transactions(node.chain.epoch());
    if !names.is_empty() {
        let message = format!("its transactions are refused by {}", some_of(&names));
        out.add(Code::ReadOnly, format!("{message}, where network.strangers_may_write is false"));
    }
}

/// Each other validator whose vote is not to be had here, and why.
fn absences(ChainFacts { chain, peers, .. }: &ChainFacts) -> Vec<String> {
    let epoch = chain.epoch();
    let others = epoch.validators().iter().filter(|it| !peers.is_own(it));
    let describe = |validator: &Validator| {
        let cause = match peers.can_reach(validator) {
            true => "connected, but cannot vote",
            false => peers.failure(&validator.network_key).unwrap_or("not connected"),
        };
        format!("{} ({cause})", validator.name)
    };
    others.filter(|it| !peers.can_vote(epoch, it)).map(describe).collect()
}

/// A peer takes one connection for each key, so a node's copy finds the door shut.
fn refusals(node: &ChainFacts, is_validator: bool, now: Instant, out: &mut Findings) {
    let is_lasting = |(_, since): &(_, Instant)| now - *since > LASTING_REFUSAL;
    let name = |(key, _)| Peers::name(node.chain.epoch(), key);
    let names: Vec<_> = node.peers.refusals().filter(is_lasting).map(name).collect();
    if !names.is_empty() {
        let cause = match is_validator {
            true => "another node is connected with the same key, or it is no longer a validator",
            false => "they are closed or full, or another node is connected with the same key",
        };
        out.add(Code::Refused, format!("turned away by {}: {cause}", some_of(&names)));
    }
}

fn clocks(node: &ChainFacts, is_validator: bool, wall_us: u64, out: &mut Findings) {
    let epoch = node.chain.epoch();
    let allowed_us = (epoch.params().max_clock_drift_ms * 1000).max(NOTABLE_SKEW_US);
    let others_ahead_us = node.peers.validators_ahead_us(epoch);
    if let Some(ahead_us) = others_ahead_us.filter(|it| it.unsigned_abs() > NOTABLE_SKEW_US) {
        let is_harmful = is_validator && ahead_us.unsigned_abs() > allowed_us;
        let (seconds, side) =
            (ahead_us.unsigned_abs() / 1_000_000, if ahead_us > 0 { "behind" } else { "ahead of" });
        out.add(
            if is_harmful { Code::ClockSkewed } else { Code::ClockDrifting },
            format!("its clock is {seconds} s {side} the validators'"),
        );
    }
    // Time never falls along a chain, so it shows clocks that were all set back, however well they
    // agree. A follower's own clock does not matter to the chain.
    let voters_us = match is_validator {
        true => Some(wall_us),
        false => others_ahead_us.map(|ahead_us| wall_us.saturating_add_signed(ahead_us)),
    };
    let lead_us = voters_us.map_or(0, |it| node.chain.summary().time_us.saturating_sub(it));
    if lead_us > allowed_us {
        let (code, what) = match node.chain.height().0 {
            0 => (Code::BeforeGenesis, "genesis"),
            _ => (Code::ClockBehindChain, "the last block"),
        };
        let whose = if is_validator { "its clock" } else { "the validators' clocks" };
        out.add(code, format!("{what} is dated {} s ahead of {whose}", lead_us / 1_000_000));
    }
}

fn blacklist(node: &ChainFacts, own: &Validator, out: &mut Findings) {
    let summary = node.chain.summary();
    for listing in summary.blacklist.listings(summary.view).filter(|it| it.validator == own.name) {
        let (kind, until) =
            (if listing.is_ban() { "banned" } else { "suspended" }, listing.until_view.0);
        out.add(Code::Blacklisted, format!("{kind} from proposing until view {until}"));
    }
}
