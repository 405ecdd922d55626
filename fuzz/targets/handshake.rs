//! Fuzzes [`mimd_testkit::parsers::handshake`].
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| mimd_testkit::parsers::handshake(bytes));
