//! Each reason that the metrics can give, and what must not give it.

use std::time::{Duration, SystemTime};

use fhs_consensus::{Signers, ValidatorIndex};

use super::{Node, key};
use crate::{Code, Health, Metrics};

impl Node {
    /// Connects `peer`, whose status names these validators.
    fn hears(&self, peer: u8, links: &[ValidatorIndex]) {
        let links = Signers::new(self.state.epoch(), links.iter().copied());
        self.metrics.observe_links(key(peer), 0, &links);
        self.metrics.set_reachable(key(peer), true);
    }

    /// The message of the reason or warning with this code.
    #[track_caller]
    fn says(&self, code: Code) -> String {
        let verdict = self.health.verdict();
        let mut all = verdict.reasons.iter().chain(&verdict.warnings);
        all.find(|it| it.code == code.name())
            .unwrap_or_else(|| panic!("{verdict:?}"))
            .message
            .clone()
    }
}

fn wall_us() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_micros() as u64
}

#[test]
fn a_node_is_not_ready_before_it_has_a_chain() {
    let verdict = Health::new(Metrics::new()).verdict();
    assert_eq!((verdict.live, verdict.ready, &*verdict.reasons[0].code), (true, false, "starting"));
}

#[test]
fn a_validator_needs_a_quorum_and_a_follower_a_peer() {
    let (validator, follower) = (Node::new(0), Node::new(50));
    assert_eq!(follower.reasons_in(0), ["no_peers"]);
    for peer in [1, 60] {
        validator.metrics.set_reachable(key(peer), true);
    }
    follower.hears(60, &[2]);
    assert_eq!(validator.reasons_in(0), ["no_quorum"]);
    assert!(follower.reasons_in(0).is_empty());
    validator.metrics.set_reachable(key(2), true);
    validator.shows(&["fhs_ready 1"]);
    validator.metrics.sync.syncing.set(1);
    assert_eq!(validator.reasons_in(0), ["syncing"]);
    validator.shows(&["fhs_ready 0"]);
}

#[test]
fn silence_is_a_stall_only_when_a_commit_is_due() {
    let node = Node::connected();
    assert!(node.reasons_in(100).is_empty(), "an idle chain commits once a heartbeat");
    assert_eq!(node.reasons_in(200), ["stalled"]);
    node.metrics.set_work_waiting(true);
    assert!(node.reasons_in(0).is_empty());
    assert_eq!(node.reasons_in(13), ["stalled"]);
    node.metrics.set_work_waiting(false);
    assert!(node.reasons_in(13).is_empty());
}

#[test]
fn a_task_may_rest_but_not_hang_or_end() {
    let node = Node::connected();
    let pulse = node.health.pulse("executor");
    pulse.beat();
    assert!(node.reasons_in(0).is_empty());
    assert_eq!(node.reasons_in(31), ["task_stuck"]);
    pulse.rest();
    assert!(node.reasons_in(31).is_empty());
    drop(pulse);
    assert_eq!(node.reasons_in(0), ["task_stopped"]);
    assert!(!node.health.verdict().live);
}

#[test]
fn a_validator_that_cannot_vote_adds_no_weight() {
    let node = Node::connected();
    node.hears(3, &[0, 1, 2]);
    assert!(node.says(Code::ValidatorsAway).contains("node3 (connected, but cannot vote)"));
    node.shows(&[
        "fhs_ready 1",
        "fhs_reachable_weight 3",
        r#"fhs_validator_reachable{validator="node3"} 1"#,
        r#"fhs_validator_voting{validator="node3"} 0"#,
        r#"fhs_health_reason{code="validators_away",level="warning"} 1"#,
    ]);
    node.metrics.set_reachable(key(2), false);
    node.metrics.observe_dial_failure(key(2), "no route", false);
    assert!(node.says(Code::NoQuorum).contains("node2 (no route), node3 (connected"));
    assert_eq!(node.health.verdict().missing_validators, ["node2", "node3"]);
    node.hears(3, &[0, 1, 3]);
    assert!(node.reasons_in(0).is_empty());
}

#[test]
fn a_follower_is_ready_only_behind_a_validator_that_has_a_quorum() {
    let node = Node::new(50);
    node.hears(0, &[0, 1]);
    assert_eq!(node.reasons_in(0), ["no_quorum"]);
    node.hears(0, &[0, 1, 2]);
    assert_eq!(node.health.verdict().missing_validators, ["node3"]);
    assert!(node.reasons_in(0).is_empty());
}

#[test]
fn followers_that_see_no_validator_are_cut_off_unless_new_blocks_come() {
    let mut node = Node::new(50);
    node.hears(60, &[1]);
    assert!(node.reasons_in(0).is_empty());
    node.hears(60, &[]);
    assert_eq!(node.reasons_in(0), ["cut_off"]);
    node.commit_at(wall_us(), 1, &[], 0);
    assert_eq!(node.reasons_in(0), ["cut_off"], "that block was under way already");

    let is_fed = (2..200).any(|view| {
        std::thread::sleep(Duration::from_millis(50));
        node.commit_at(wall_us(), view, &[0, 1, 2], 0);
        node.reasons_in(0).is_empty()
    });
    assert!(is_fed, "blocks keep coming, long after the way closed");
    assert_eq!(node.reasons_in(73), ["cut_off"], "a heartbeat has failed to come");
}

#[test]
fn a_follower_needs_a_peer_on_the_way_to_the_validators_that_takes_its_transactions() {
    let node = Node::new(50);
    node.hears(0, &[0, 1, 2]);
    node.metrics.observe_hello(key(0), "1.0", false);
    assert!(node.says(Code::ReadOnly).contains("node0"));
    node.hears(60, &[]);
    assert_eq!(node.reasons_in(0), ["read_only"], "that follower leads nowhere");
    node.hears(60, &[1]);
    assert!(node.reasons_in(0).is_empty());
}

#[test]
fn a_link_that_is_too_slow_is_a_warning() {
    let node = Node::connected();
    assert!(!node.health.verdict().has(Code::LinkTooSlow));
    node.metrics.transfer.too_slow.set(1);
    node.shows(&["fhs_ready 1", r#"fhs_health_reason{code="link_too_slow",level="warning"} 1"#]);
}

#[test]
fn a_peer_s_version_shows_for_as_long_as_it_is_connected() {
    let node = Node::connected();
    for peer in [1, 60, 61] {
        node.metrics.observe_hello(key(peer), "1.0", true);
        node.metrics.set_reachable(key(peer), true);
    }
    node.shows(&[
        r#"fhs_peer_version{peer="node1",version="1.0"} 1"#,
        r#"fhs_peer_version{peer="node2",version="unknown"} 1"#,
        r#"fhs_peer_version{peer="(followers)",version="1.0"} 2"#,
    ]);
    [1, 61].into_iter().for_each(|peer| node.metrics.set_reachable(key(peer), false));
    assert!(!node.health.render_metrics().contains(r#"fhs_peer_version{peer="node1""#));
    assert_eq!(node.metrics.peer_versions(node.state.epoch())["1.0"], [key(60).to_string()]);
}

#[test]
fn only_a_lasting_refusal_points_to_a_copy() {
    let node = Node::new(0);
    node.metrics.observe_dial_failure(key(1), "it hung up", true);
    assert_eq!(node.reasons_in(0), ["no_quorum"]);
    assert_eq!(node.reasons_in(7), ["refused", "no_quorum"]);
    node.hears(2, &[0, 2]);
    node.hears(3, &[0, 3]);
    assert!(node.reasons_in(7).is_empty(), "one validator cannot make another unready");
}

#[test]
fn a_node_that_stays_behind_is_not_ready() {
    let mut node = Node::connected();
    node.metrics.sync.target_height.set(3);
    assert!(node.reasons_in(0).is_empty());
    assert_eq!(node.reasons_in(6), ["behind"]);
    node.commit(1, &[], 0);
    assert!(node.reasons_in(6).is_empty(), "a short lag is no matter while blocks commit");
}

#[test]
fn a_node_that_finds_its_peers_far_ahead_is_never_ready_for_a_moment() {
    let node = Node::new(0);
    assert_eq!(node.reasons_in(0), ["no_quorum"]);
    (1..4).for_each(|peer| node.metrics.set_reachable(key(peer), true));
    node.metrics.sync.target_height.set(1000);
    assert_eq!(node.reasons_in(0), ["behind"]);
}

#[test]
fn a_wrong_clock_makes_a_validator_unready_and_warns_a_follower() {
    let (validator, follower) = (Node::connected(), Node::new(50));
    follower.hears(1, &[0, 1, 2, 3]);
    for node in [&validator, &follower] {
        (1..4).for_each(|peer| node.metrics.observe_clock(key(peer), 60_000_000));
    }
    assert_eq!(validator.says(Code::ClockSkewed), "its clock is 60 s behind the validators'");
    assert!(
        follower.health.verdict().has(Code::ClockDrifting) && follower.reasons_in(0).is_empty()
    );
}

#[test]
fn clocks_that_agree_are_still_behind_a_chain_from_the_future() {
    let mut node = Node::connected();
    (1..4).for_each(|peer| node.metrics.observe_clock(key(peer), 0));
    node.commit_at(wall_us() + 8 * 3_600_000_000, 1, &[], 0);
    assert!(node.says(Code::ClockBehindChain).starts_with("the last block is dated 28"));
}

#[test]
fn a_task_may_end_once_the_node_is_stopping() {
    let node = Node::connected();
    drop(node.health.pulse("consensus"));
    node.health.hold(Code::Stopping, Some("stopping".into()));
    assert!(node.health.verdict().live);
    assert_eq!(node.reasons_in(0), ["stopping"]);
}

#[test]
fn the_runbook_has_each_code_with_its_severity_and_cure() {
    let runbook = include_str!("../../../docs/runbook.md");
    let rows: Vec<_> = runbook.lines().filter(|line| line.starts_with("| `")).collect();
    for code in Code::ALL {
        let start = format!("| `{}` | {} |", code.name(), code.severity().name());
        let row = rows.iter().find(|row| row.starts_with(&start));
        let row = row.unwrap_or_else(|| panic!("no row starts with {start}"));
        let plain = row.replace('`', "").to_lowercase();
        assert!(plain.contains(&code.cure().to_lowercase()), "{row} lacks: {}", code.cure());
    }
}
