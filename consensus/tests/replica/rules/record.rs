//! The safety record against its mark.

use super::*;

fn voted_in(sequence: u64, view: u64) -> SafetyRecord {
    let voted = Some((round(0, view), Phase::Prepare));
    SafetyRecord { sequence, voted, ..SafetyRecord::default() }
}

#[test]
fn a_record_is_silenced_only_by_a_mark_that_is_ahead_of_it() {
    let record = voted_in(7, 5);
    assert_eq!(record.mark(), Mark { sequence: 7, signed: round(0, 5) });
    let against = |sequence, view| {
        let after = record.clone().reconciled(Mark { sequence, signed: round(0, view) });
        (after.sequence, after.silent_through.map(|round| round.view.0))
    };
    assert_eq!([against(7, 5), against(6, 4)], [(7, None); 2]);
    assert_eq!([against(8, 4), against(6, 9)], [(8, Some(5)), (7, Some(9))]);
}
