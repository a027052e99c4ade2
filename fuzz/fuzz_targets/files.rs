//! The files and arguments that people write.

#![no_main]

libfuzzer_sys::fuzz_target!(init: fhs_fuzz::start("files"), |input| fhs_fuzz::run(input));
