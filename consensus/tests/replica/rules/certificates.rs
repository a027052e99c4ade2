use super::*;

fn four(protocol: Protocol) -> Arc<Epoch> {
    epoch_of(protocol, &[1; 4], Params::default())
}

#[test]
fn a_vote_holds_for_its_own_ballot_and_signer_alone() {
    let (epoch, cast) = (four(Protocol::Basic), ballot(round(0, 5), "a"));
    let true_vote = vote(&epoch, cast, 2);
    assert_eq!((true_vote.verify(&epoch), cast.round()), (Ok(()), round(0, 5)));
    let relabelled = [
        Vote { signer: 1, ..true_vote },
        Vote { ballot: ballot(round(0, 6), "a"), ..true_vote },
        Vote { ballot: ballot(round(0, 5), "b"), ..true_vote },
        Vote { ballot: Ballot { phase: Phase::Precommit, ..cast }, ..true_vote },
    ];
    for vote in relabelled {
        assert_eq!(vote.verify(&epoch), Err(Invalid::Signature { what: "vote" }));
    }
    let later = vote(&epoch, ballot(round(1, 5), "a"), 2);
    assert_eq!(later.verify(&epoch), Err(Invalid::Epoch { found: 1, expected: 0 }));
}

#[test]
fn only_the_basic_variant_has_precommits() {
    let precommit = Ballot { phase: Phase::Precommit, ..ballot(round(0, 5), "a") };
    for (protocol, verdict) in
        [(Protocol::Basic, Ok(())), (Protocol::Pipelined, Err(Invalid::Phase))]
    {
        let epoch = four(protocol);
        assert_eq!(vote(&epoch, precommit, 0).verify(&epoch), verdict);
        assert_eq!(qc(&epoch, precommit, &QUORUM).verify(&epoch), verdict);
    }
}

#[test]
fn a_bitmap_has_one_bit_for_each_validator_lowest_first() {
    let epoch = epoch_of(Protocol::Pipelined, &[1; 10], Params::default());
    let signers = Signers::new(&epoch, [9, 0, 3, 3]);
    assert_eq!(signers.0, [0b1001, 0b10]);
    assert_eq!(signers.iter().collect::<Vec<_>>(), [0, 3, 9]);
}

#[test]
fn a_qc_needs_a_quorum_of_the_set_on_its_ballot() {
    let (epoch, cast) = (four(Protocol::Pipelined), ballot(round(0, 1), "a"));
    let true_qc = qc(&epoch, cast, &QUORUM);
    assert_eq!(true_qc.verify(&epoch), Ok(()));
    assert_eq!((true_qc.view(), true_qc.block()), (cast.view, cast.block));
    let short = qc(&epoch, cast, &[0, 1]);
    assert_eq!(short.verify(&epoch), Err(Invalid::NoQuorum { weight: 2, quorum: 3 }));
    let signed_by =
        |bytes: &[u8]| Qc { signers: Signers(bytes.into()), ..true_qc.clone() }.verify(&epoch);
    assert_eq!(signed_by(&[0b1011, 0]), Err(Invalid::Bitmap));
    assert_eq!(signed_by(&[0b1_1011]), Err(Invalid::Bitmap));
    assert_eq!(signed_by(&[0b0111]), Err(Invalid::Signature { what: "QC" }));
}

#[test]
fn the_anchor_is_the_only_qc_of_its_view() {
    let epoch = four(Protocol::Pipelined);
    assert_eq!(Qc::anchor(&epoch).verify(&epoch), Ok(()));
    let rival = qc(&epoch, ballot(round(0, 0), "a"), &QUORUM);
    assert_eq!(rival.verify(&epoch), Err(Invalid::BelowAnchor { view: View(0) }));
}

#[test]
fn an_agg_qc_binds_its_view_and_each_signers_claim() {
    let epoch = four(Protocol::Basic);
    let true_one = agg_qc(&epoch, 5, [3, 5, 3]);
    assert_eq!((true_one.verify(&epoch), true_one.highest()), (Ok(()), View(5)));
    let claiming = |claims: &[u64]| {
        let claims = claims.iter().copied().map(View).collect();
        AggQc { claims, ..true_one.clone() }.verify(&epoch)
    };
    let forged = Err(Invalid::Signature { what: "AggQC" });
    assert_eq!(claiming(&[3, 3, 3]), forged);
    assert_eq!(claiming(&[5, 3, 3]), forged);
    assert_eq!(AggQc { view: View(6), ..true_one.clone() }.verify(&epoch), forged);
    assert_eq!(claiming(&[3, 5, 3, 0]), Err(Invalid::Claims));
    assert_eq!(agg_qc(&epoch, 5, [3, 6, 3]).verify(&epoch), Err(Invalid::Claims));
}
