//! Fuzzes [`mimd_testkit::orders`].
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| mimd_testkit::orders(bytes));
