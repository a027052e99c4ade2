//! The fourth validator votes and leads like any other, and attacks the three real nodes meanwhile.

mod strangers;

use fhs_testkit::hostile::{Attack, Siege};
use fhs_testkit::{Builder, Cluster, json, wait_until};

/// No honest primary misses a turn for want of CPU time, even on an overloaded machine.
const TIMEOUT_MS: u64 = 3_000;

fn chain() -> Builder {
    Cluster::builder(env!("CARGO_BIN_EXE_fhs")).param("timeout_ms", TIMEOUT_MS)
}

/// A siege once all nodes are up, and how many turns the late starters have missed.
fn besieged(builder: Builder, attack: Attack) -> (Siege, u64) {
    let siege = Siege::start(builder, attack);
    (0..3).for_each(|index| _ = siege.cluster().commit(index));
    let misses = siege.honest_misses();
    (siege, misses)
}

/// Keeps the chain busy until `is_done`.
fn commit_until(siege: &Siege, what: &str, is_done: impl Fn() -> bool) {
    wait_until(what, || {
        (0..3).for_each(|index| _ = siege.cluster().commit(index));
        is_done()
    });
}

fn view(siege: &Siege) -> u64 {
    siege.cluster().rpc(1).status()["view"].as_u64().unwrap()
}

/// Sends nothing until the attacker has struck again and `views` more have begun.
fn rest_through_a_strike(siege: &Siege, views: u64) {
    let (before, _) = siege.strikes();
    wait_until("a strike", || siege.strikes().0 > before);
    let (_, struck_in) = siege.strikes();
    wait_until("the victim's view to end", || view(siege) >= struck_in + views);
}

#[test]
fn a_flood_of_false_certificates_gets_its_sender_dropped_and_costs_no_turn() {
    let (siege, misses) = besieged(chain(), Attack::Flood);
    commit_until(&siege, "a long flood", || siege.strikes().0 > 200);
    let victim = &siege.honest()[0];
    victim.wait_log("ignoring a validator that sent something false");
    let metrics = victim.metrics();
    assert!(metrics.labelled("fhs_peers_dropped_total", &[("reason", "invalid")]) > 0.0);
    // One header is checked each minute, and the rest are not looked at.
    assert!(metrics.labelled("fhs_objections_total", &[("reason", "invalid")]) <= 3.0);
    assert_eq!(siege.honest_misses(), misses);
}

#[test]
fn an_offender_that_hides_behind_a_decoy_is_banned_the_first_time() {
    let (siege, _) = besieged(chain(), Attack::Decoy);
    commit_until(&siege, "a ban", || siege.is_banned());
    assert_eq!(siege.strikes().0, 1);
}

#[test]
fn an_idle_primary_from_whom_the_last_block_is_hidden_keeps_its_turn() {
    let (siege, misses) = besieged(chain().param("heartbeat_ms", TIMEOUT_MS * 5 / 6), Attack::Hide);
    rest_through_a_strike(&siege, 2);
    siege.cluster().commit(1);
    assert_eq!(siege.honest_misses(), misses);
}

#[test]
fn an_idle_primary_from_whom_a_proof_is_hidden_keeps_its_turn() {
    let (siege, misses) = besieged(chain(), Attack::Whisper);
    // The chain must come to rest in an honest primary's view.
    wait_until("a ban", || {
        let rested = std::time::Duration::from_millis(500);
        if fhs_testkit::wait_within(rested, || (siege.strikes().0 > 0).then_some(())).is_none() {
            siege.cluster().commit(1);
        }
        siege.is_banned()
    });
    assert_eq!((siege.strikes().0, siege.honest_misses()), (1, misses));
}

#[test]
fn a_block_stamped_far_ahead_does_not_cost_the_next_ones_a_slow_clock_s_vote() {
    let (siege, misses) = besieged(chain(), Attack::StampAhead);
    let (before, _) = siege.strikes();
    commit_until(&siege, "a few stamps", || siege.strikes().0 >= before + 3);
    let time = siege.cluster().rpc(1).status()["time"].as_str().unwrap().parse::<jiff::Timestamp>();
    assert!(time.unwrap() > jiff::Timestamp::now(), "the chain has taken the stamp's time");
    assert_eq!(siege.honest_misses(), misses);
}

#[test]
fn a_primary_that_dawdles_is_named() {
    let siege = Siege::start(chain().param("timeout_ms", 1_000), Attack::Dawdle);
    let _load = siege.cluster().load(&[0, 1, 2], 50);
    for node in siege.honest() {
        wait_until("a complaint", || node.rpc().status()["slow_primaries"] == json!(["node3"]));
    }
    let is_slow =
        || siege.honest()[0].metrics().labelled("fhs_validator_slow", &[("validator", "node3")]);
    wait_until("the metric", || is_slow() == 1.0);
}
