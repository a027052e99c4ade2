//! Messages and proposals, as a replica takes them in.

#![no_main]

libfuzzer_sys::fuzz_target!(init: fhs_fuzz::start("replica"), |input| fhs_fuzz::run(input));
