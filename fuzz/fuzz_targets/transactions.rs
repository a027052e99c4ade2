//! Transactions, from admission to execution.

#![no_main]

libfuzzer_sys::fuzz_target!(init: fhs_fuzz::start("transactions"), |input| fhs_fuzz::run(input));
