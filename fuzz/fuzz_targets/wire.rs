//! The frames and blocks that peers send.

#![no_main]

libfuzzer_sys::fuzz_target!(init: fhs_fuzz::start("wire"), |input| fhs_fuzz::run(input));
