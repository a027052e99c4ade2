//! Two nodes that compete for one signer.

use fhs_consensus::{Height, Phase, Protocol, Rule, View};

use super::stage::{Kind, PREPARE, stage};
use super::{A, B, C, Z, in_each_mode};
use crate::campaign::Campaign;
use crate::checker::Violation;
use crate::failovers;
use crate::network::NodeId;
use crate::setup::Setup;
use crate::world::World;

/// B's second node.
const STANDBY: NodeId = 4;

/// T4 with no crash: B's vote lets A commit b2, and B's standby, which has heard nothing of QC2,
/// is promoted and gives up the view.
fn schedule(setup: Setup, is_deaf_to_signer: bool) -> World {
    let is_pipelined = setup.protocol == Protocol::Pipelined;
    let setup = Setup { with_signers: vec![B], ..setup };
    let mut world = stage(setup, if is_pipelined { &[C, B, A, Z, Z] } else { &[C, A, Z] });
    world.signers[0].keeps_certificates = is_deaf_to_signer;
    world.finish(1);
    if !is_pipelined {
        world.show(&world.qc(1), &[STANDBY]);
    }
    world.pass(Kind::Proposal, 2, &[A, B, C, Z]);
    world.pass(PREPARE, 2, &[A]);
    let (view, carrier, phase) = if is_pipelined {
        world.give_up(2, &[B, C, Z]);
        world.pass(Kind::NewView, 2, &[STANDBY]);
        (3, Kind::Proposal, Phase::Prepare)
    } else {
        (2, Kind::Qc, Phase::Precommit)
    };
    world.pass(carrier, view, &[B]);
    world.show(&world.qc_on(&world.block(view), phase).unwrap(), &[A]);
    assert_eq!(world.height(A), Height(2));

    world.time_out(&[C, Z]);
    world.pass_if(|it| it.to == STANDBY && [C, Z].contains(&it.from) && is_new_view(it, view));
    assert_eq!(world.replica(STANDBY).high_qc().view(), View(1));
    // Half of the weight has given up, so it does too as soon as it may sign.
    world.promote(STANDBY);
    world.call_signer(STANDBY, None);
    world.run_for(0);
    if let Some(agg_qc) = world.gather_agg_qc(&world.first_epoch(), View(view)) {
        world.z_pushes(world.z_drafts(view + 1, world.qc(1), Some(agg_qc)), &[STANDBY, C]);
    }
    world
}

fn is_new_view(envelope: &crate::world::Envelope, view: u64) -> bool {
    super::stage::classify(&envelope.packet) == Some((Kind::NewView, super::stage::round(view)))
}

fn last_claim(world: &World) -> (View, View) {
    let sent = world.signers[0].disk.clone().unwrap().safety.gave_up.unwrap();
    (sent.view, sent.high_qc.view())
}

#[test]
fn a_standby_that_lags_forks_the_chain_unless_the_signer_refuses_its_claim() {
    in_each_mode(|setup| {
        let broken = Setup { switched_off: Some(Rule::NoLoweredClaim), ..setup.clone() };
        let found = schedule(broken, true).checker.violations;
        assert!(found.iter().any(|it| matches!(it, Violation::Fork { .. })), "no fork: {found:?}");
        assert!(!found.iter().any(|it| matches!(it, Violation::Guilty { .. })), "{found:?}");

        let mut world = schedule(setup, true);
        world.leave_stage();
        world.assert_commits(2);
    });
}

#[test]
fn a_standby_that_lags_learns_the_high_qc_from_the_signer() {
    in_each_mode(|setup| {
        let view = if setup.protocol == Protocol::Pipelined { 3 } else { 2 };
        let mut world = schedule(setup, false);
        assert_eq!(last_claim(&world), (View(view), View(2)));
        world.leave_stage();
        world.assert_commits(2);
    });
}

#[test]
fn random_failovers_break_nothing() {
    let report = Campaign { scenarios: 60, ..Campaign::default() }.run("failovers", failovers::run);
    assert_eq!(report.failures, []);
    assert!(report.commits > 20 * report.scenarios, "the runs hardly get anywhere: {report:?}");
}
