//! The measures by which a replica limits the checking that one validator can cause.

use super::children::Follower;
use super::*;

fn tell(follower: &mut Follower, message: Message) {
    let from = follower.epoch.validators()[1].network_key;
    drop(follower.replica.handle(Event::Message { from, message }, Now::default()));
}

#[test]
fn headers_out_of_turn_are_charged_a_pairing_for_each_distinct_claim() {
    let mut follower = Follower::after(2);
    let epoch = follower.epoch.clone();
    for view in (5..30).step_by(2) {
        let mut header = header(&follower.tip, view, &Body::default());
        header.parent = qc(&epoch, header.parent.ballot, &QUORUM);
        (header.author, header.agg_qc) = (0, Some(agg_qc(&epoch, view - 1, [0, 1, 2])));
        tell(&mut follower, Message::Header(sign(&epoch, header).into()));
    }
    // One pairing for the parent and three for each of five headers use the allowance up.
    assert_eq!(follower.replica.view(), View(13));
}

#[test]
fn waiting_proof_gives_way_to_proof_that_lasts_twice_as_long() {
    let mut follower =
        Follower::at(genesis(&[1; 4], Params { evidence_views: 10, ..<_>::default() }));
    let epoch = follower.epoch.clone();
    tell(&mut follower, Message::Qc(qc(&epoch, ballot(round(0, 20), "a"), &QUORUM)));
    // In view 21, these are good for two, three and four more views.
    let is_kept = [12, 13, 14].map(|view| {
        let proof = SystemTransaction::new(ban(&epoch, 2, view));
        follower.replica.submit(proof, Now::default()).is_ok()
    });
    assert_eq!(is_kept, [true, false, true]);
}
