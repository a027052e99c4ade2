use fhs_consensus::encode;
use futures::executor::block_on;

use super::*;

#[test]
fn batches_carry_every_transaction_in_order() {
    let sizes = [0, 1, BATCH_BYTES, 512, 3 * BATCH_BYTES].into_iter().chain([2; 5000]);
    let sent: Vec<_> = (0..).zip(sizes).map(|(i, n)| Transaction::new(vec![i as u8; n])).collect();
    let mut received = Vec::new();
    while received.len() < sent.len() {
        let (frame, count) = encode_batch(&sent[received.len()..]);
        let batch = decode_batch(&frame).unwrap();
        assert_eq!(batch.len(), count);
        assert!(count == 1 || frame.len() <= BATCH_BYTES);
        received.extend(batch.into_iter().map(Transaction::new));
    }
    assert_eq!(received, sent);
}

#[test]
fn a_batch_that_is_cut_short_or_too_long_is_refused() {
    let (frame, _) = encode_batch(&[Transaction::new(vec![7; 10])]);
    for length in 1..frame.len() {
        assert!(decode_batch(&frame.slice(..length)).is_err(), "{length}");
    }
    assert!(decode_batch(&vec![0; 4 * (MAX_BATCH_TRANSACTIONS + 1)].into()).is_err());
}

#[test]
fn a_frame_over_its_lanes_limit_is_refused_from_its_length_alone() {
    for lane in Lane::ALL {
        let read = |length: usize| block_on(read_length(&mut &encode(&(length as u32))[..], lane));
        let limit = lane.max_frame_bytes();
        assert_eq!(read(limit).unwrap(), limit);
        assert_eq!(read(limit + 1).unwrap_err().kind(), io::ErrorKind::InvalidData);
    }
}

#[test]
fn lists_in_a_frame_are_capped() {
    let links = Signers(vec![0; MAX_VALIDATORS / 8 + 1]);
    let status = encode(&Control::Status(Status { links, ..Status::default() }));
    let range = encode(&(2u8, vec![Bytes::new(); MAX_RANGE_BLOCKS + 1]));
    let errors = [
        borsh::from_slice::<Control>(&status).unwrap_err(),
        borsh::from_slice::<Response>(&range).unwrap_err(),
        borsh::from_slice::<Response>(&encode(&(1u8, u32::MAX))).unwrap_err(),
    ];
    for error in errors {
        assert!(error.to_string().contains("over the limit"), "{error}");
    }
}

/// A change here needs a new `WIRE_VERSION`.
#[test]
fn the_encoding_is_fixed() {
    let hex = |bytes: Vec<u8>| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let (height, oldest, links) = (Height(1), Height(2), Signers(vec![5]));
    let status = Status { height, oldest, epoch: 3, time_us: 4, links, is_starting: true };
    assert_eq!(
        hex(encode(&Control::Status(status))),
        "000100000000000000020000000000000003000000000000000400000000000000010000000501"
    );
    assert_eq!(hex(encode(&Request::Range { from: height, count: 2 })), "0101000000000000000200");
    assert_eq!(hex(encode(&Request::Epochs(7))), "020700000000000000");
    assert_eq!(hex(encode(&Response::Chunk(vec![9]))), "050100000009");
    let longest = Request::Chunk { height, from: Hash::default() };
    assert!(encode(&longest).len() <= Lane::Requests.max_frame_bytes());
}
