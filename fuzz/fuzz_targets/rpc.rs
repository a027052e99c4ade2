//! HTTP and JSON-RPC requests.

#![no_main]

libfuzzer_sys::fuzz_target!(init: fhs_fuzz::start("rpc"), |input| fhs_fuzz::run(input));
