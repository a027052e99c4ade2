use super::*;

const FALSE_PROPOSAL: Result<(), Invalid> = Err(Invalid::Signature { what: "proposal" });

fn describe(evidence: &Evidence) -> (String, Round, ValidatorIndex) {
    (evidence.offence().to_string(), evidence.round(), evidence.offender())
}

#[test]
fn equivocation_is_two_signed_headers_by_one_author_in_one_view() {
    let state = genesis(&[1; 4], Params::default());
    let (epoch, first) = (state.epoch(), header(&state, 2, &Body::default()));
    let twin = Header { time_us: 99, ..first.clone() };
    let with = |other: SignedHeader| Evidence::equivocation(sign(epoch, first.clone()), other);
    let proof = with(sign(epoch, twin.clone()));
    assert_eq!(proof.verify(epoch), Ok(()));
    assert_eq!(describe(&proof), ("equivocation".into(), round(0, 2), 2));
    assert_eq!(
        proof,
        Evidence::equivocation(sign(epoch, twin.clone()), sign(epoch, first.clone()))
    );

    let innocent = [
        first.clone(),
        Header { view: View(3), ..twin.clone() },
        Header { author: 1, ..twin.clone() },
    ];
    for other in innocent {
        assert_eq!(with(sign(epoch, other)).verify(epoch), Err(Invalid::NoOffence));
    }
    assert_eq!(with(twin.sign(epoch, &*keys(0))).verify(epoch), FALSE_PROPOSAL);
}

#[test]
fn a_double_vote_is_two_signed_votes_for_rival_blocks_in_one_round() {
    let epoch = epoch_of(Protocol::Basic, &[1; 4], Params::default());
    let [a, b] = ["a", "b"].map(|block| ballot(round(0, 7), block));
    let with = |other| Evidence::double_vote(vote(&epoch, a, 3), other);
    let proof = with(vote(&epoch, b, 3));
    assert_eq!(proof.verify(&epoch), Ok(()));
    assert_eq!(describe(&proof), ("double_vote".into(), round(0, 7), 3));
    assert_eq!(proof, Evidence::double_vote(vote(&epoch, b, 3), vote(&epoch, a, 3)));

    let (later, precommit) =
        (Ballot { view: View(8), ..b }, Ballot { phase: Phase::Precommit, ..b });
    for (ballot, signer) in [(a, 3), (b, 2), (later, 3), (precommit, 3)] {
        assert_eq!(with(vote(&epoch, ballot, signer)).verify(&epoch), Err(Invalid::NoOffence));
    }
    let framed = with(Vote { signer: 3, ..vote(&epoch, b, 2) });
    assert_eq!(framed.verify(&epoch), Err(Invalid::Signature { what: "vote" }));
}

#[test]
fn an_unjustified_proposal_is_one_signed_header_that_fails_rule_2() {
    let state = genesis(&[1; 4], Params::default());
    let (epoch, leap) = (state.epoch(), header(&state, 3, &Body::default()));
    let accuse = |signed| Evidence::UnjustifiedProposal(Box::new(signed));
    let proof = accuse(sign(epoch, leap.clone()));
    assert_eq!(proof.verify(epoch), Ok(()));
    assert_eq!(describe(&proof), ("unjustified_proposal".into(), round(0, 3), 3));

    let justified = Header { agg_qc: Some(agg_qc(epoch, 2, [0; 3])), ..leap.clone() };
    assert_eq!(accuse(sign(epoch, justified)).verify(epoch), Err(Invalid::NoOffence));
    assert_eq!(accuse(leap.sign(epoch, &*keys(0))).verify(epoch), FALSE_PROPOSAL);
}
