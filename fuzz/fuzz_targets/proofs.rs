//! Proofs, snapshots and exported blocks.

#![no_main]

libfuzzer_sys::fuzz_target!(init: fhs_fuzz::start("proofs"), |input| fhs_fuzz::run(input));
