//! A desk with two nodes, through promotions and lost records.

use std::sync::Arc;

use super::tests::{new_view, round, vote};
use super::*;
use crate::crypto::SecretKeys;
use crate::{NetworkKey, Protocol, Rotation};

const FIRST: Caller = Caller { node: NetworkKey([1; 32]), line: 1 };
const SECOND: Caller = Caller { node: NetworkKey([2; 32]), line: 2 };

const NEW: Witness = Witness { mark: Mark { sequence: 0, signed: round(0) }, was_active: false };

/// A desk, and the last record that it has handed out to be saved.
struct Running {
    desk: Desk,
    disk: Option<DeskRecord>,
}

impl Running {
    fn start(disk: Option<DeskRecord>) -> Self {
        let spec = Spec::new(Hash::default(), Protocol::Pipelined, Rotation::RoundRobin);
        let keys: SharedSigner = Arc::new(SecretKeys::from_seed(&[1; 32]));
        let mut desk = Desk::new(spec, vec![keys].into(), disk.clone());
        desk.set_nodes(vec![FIRST.node, SECOND.node]);
        Self { desk, disk }
    }

    fn in_service() -> Self {
        let mut running = Self::start(None);
        running.desk.open();
        // New nodes may both take themselves for the active one.
        assert_eq!(running.poll(SECOND, Witness { was_active: true, ..NEW }), Role::Waiting);
        assert_eq!(running.poll(FIRST, Witness { was_active: true, ..NEW }), Role::Active);
        running
    }

    fn call(&mut self, caller: Caller, call: Call) -> Reply {
        let (reply, record) = self.desk.answer(caller, call).unwrap();
        self.disk = record.or(self.disk.take());
        reply
    }

    fn poll(&mut self, caller: Caller, witness: Witness) -> Role {
        match self.call(caller, Call::Poll(witness)) {
            Reply::Status(status) => status.role,
            Reply::Answer(..) => panic!("a poll was answered with a signature"),
        }
    }

    /// Gives the mark of a node that got the signature; `None` if the caller may not ask.
    fn sign(
        &mut self,
        by: Caller,
        request: SigningRequest,
    ) -> Option<Result<Witness, SigningRefusal>> {
        let Reply::Answer(_, answer) = self.call(by, Call::Sign(NEW, Box::new(request))) else {
            return None;
        };
        let mark = self.disk.as_ref().unwrap().safety.mark();
        Some(answer.map(|_| Witness { mark, was_active: true }))
    }
}

#[test]
fn only_the_active_node_signs_and_its_successor_is_held_to_the_same_record() {
    let mut running = Running::in_service();
    assert_eq!(running.sign(SECOND, vote(5, 1)), None);
    running.sign(FIRST, vote(5, 1)).unwrap().unwrap();
    running.call(Caller { line: 9, ..SECOND }, Call::Promote);

    let mut running = Running::start(running.disk);
    running.desk.open();
    assert_eq!(running.sign(FIRST, vote(6, 1)), None);
    let twice = SigningRefusal::AlreadySigned { round: round(5) };
    assert_eq!(running.sign(SECOND, vote(5, 2)), Some(Err(twice)));
    let lowered = SigningRefusal::LoweredClaim { claim: round(3), recorded: round(4) };
    assert_eq!(running.sign(SECOND, new_view(6, 3)), Some(Err(lowered)));
    running.sign(SECOND, new_view(6, 4)).unwrap().unwrap();
}

#[test]
fn a_stranger_gets_no_reply_and_a_copy_of_the_active_node_waits_its_turn() {
    let mut running = Running::in_service();
    let stranger = Caller { node: NetworkKey([3; 32]), line: 3 };
    assert_eq!(running.desk.answer(stranger, Call::Promote), None);
    let copy = Caller { line: 4, ..FIRST };
    assert_eq!(running.poll(copy, NEW), Role::Duplicate);
    assert_eq!(running.sign(copy, vote(5, 1)), None);
    running.desk.hang_up(FIRST.line);
    assert_eq!(running.poll(copy, NEW), Role::Active);
    running.desk.set_nodes(vec![SECOND.node]);
    assert_eq!(running.desk.answer(copy, Call::Look), None);
}

#[test]
fn an_old_or_missing_record_is_not_signed_on_until_every_mark_is_in() {
    let mut running = Running::in_service();
    running.sign(FIRST, vote(2, 1)).unwrap().unwrap();
    let backup = running.disk.clone();
    let earlier = running.sign(FIRST, vote(3, 1)).unwrap().unwrap();
    running.call(SECOND, Call::Promote);
    let latest = running.sign(SECOND, vote(8, 1)).unwrap().unwrap();

    for disk in [backup, None] {
        let mut running = Running::start(disk);
        assert_eq!(running.poll(FIRST, earlier), Role::Waiting);
        // Neither time, a restart nor a promotion ends the doubt.
        let mut running = Running::start(running.disk);
        running.desk.open();
        running.call(FIRST, Call::Promote);
        assert_eq!(running.sign(FIRST, vote(8, 2)), None);

        assert_eq!(running.poll(SECOND, latest), Role::Active);
        for request in [vote(8, 2), vote(9, 1), new_view(9, 6)] {
            let silent = SigningRefusal::Silent { through: round(8) };
            assert_eq!(running.sign(SECOND, request), Some(Err(silent)));
        }
        running.sign(SECOND, vote(10, 1)).unwrap().unwrap();
    }
}

#[test]
fn a_doubt_outlasts_a_stale_copy_and_a_list_that_lacks_the_node_that_signed() {
    let mut running = Running::in_service();
    let stale = running.sign(FIRST, vote(2, 1)).unwrap().unwrap();
    let latest = running.sign(FIRST, vote(8, 1)).unwrap().unwrap();
    let wiped = || {
        let mut running = Running::start(None);
        running.desk.set_nodes(vec![FIRST.node]);
        running
    };

    let (mut running, copy) = (wiped(), Caller { line: 4, ..FIRST });
    assert_eq!(running.poll(copy, stale), Role::Waiting);
    running.poll(FIRST, latest);
    running.desk.open();
    let silent = SigningRefusal::Silent { through: round(8) };
    assert_eq!(running.sign(copy, vote(8, 2)), Some(Err(silent)));

    let mut running = wiped();
    running.desk.open();
    assert_eq!(running.poll(FIRST, Witness { was_active: false, ..stale }), Role::Waiting);
    running.call(FIRST, Call::Promote);
    assert_eq!(running.poll(FIRST, stale), Role::Active);
}

#[test]
fn a_record_that_nobody_doubts_waits_only_a_moment_for_an_absent_node() {
    let mut running = Running::start(Running::in_service().disk);
    assert_eq!(running.sign(FIRST, vote(5, 1)), None);
    running.desk.open();
    running.sign(FIRST, vote(5, 1)).unwrap().unwrap();
}

#[test]
fn the_highest_mark_stops_the_signing_and_not_the_signer() {
    let mut running = Running::in_service();
    running.poll(SECOND, Witness { mark: Mark { sequence: u64::MAX, ..NEW.mark }, ..NEW });
    assert!(running.sign(FIRST, vote(5, 1)).unwrap().is_err());
}
