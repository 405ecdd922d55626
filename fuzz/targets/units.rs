//! Fuzzes [`mimd_testkit::parsers::units`].
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| mimd_testkit::parsers::units(bytes));
