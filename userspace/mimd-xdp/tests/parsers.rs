//! Seeded property tests of every parser, on random input and on the fuzzers' seeds with damage.

use std::{fs, path::Path};

use mimd_testkit::parsers;
use proptest::{collection::vec, prelude::*, sample::Index, test_runner::RngSeed};

fn seeds(parser: &str) -> Vec<Vec<u8>> {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../fuzz/seeds").join(parser);
    let mut paths: Vec<_> =
        fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths.iter().map(|path| fs::read(path).unwrap()).collect()
}

/// Random bytes, or a seed in which a few bytes are replaced, added or dropped.
fn inputs(parser: &str) -> impl Strategy<Value = Vec<u8>> {
    let byte = prop_oneof![any::<u8>(), prop::sample::select(b"019.,;:=\"#- \n\t[]e".as_slice())];
    let edits = vec((any::<Index>(), 0..2_usize, vec(byte, 0..3)), 0..4);
    let damaged = (prop::sample::select(seeds(parser)), edits).prop_map(|(mut bytes, edits)| {
        for (at, dropped, added) in edits {
            let at = at.index(bytes.len() + 1);
            bytes.splice(at..(at + dropped).min(bytes.len()), added);
        }
        bytes
    });
    prop_oneof![1 => any::<Vec<u8>>(), 9 => damaged]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn targets_are_refused_or_read_back(bytes in inputs("targets")) {
        parsers::targets(&bytes);
    }

    #[test]
    fn scenarios_are_refused_or_consistent(bytes in inputs("scenario")) {
        parsers::scenario(&bytes);
    }

    #[test]
    fn units_are_refused_or_read_back(bytes in inputs("units")) {
        parsers::units(&bytes);
    }

    #[test]
    fn a_strangers_datagram_gets_no_flow_and_no_larger_reply(bytes in inputs("handshake")) {
        parsers::handshake(&bytes);
    }

    #[test]
    fn orders_draw_load_only_with_the_key_the_grant_and_a_proof(bytes in inputs("orders")) {
        mimd_testkit::orders(&bytes);
    }

    #[test]
    fn saved_results_are_refused_or_read_back(bytes in inputs("saved")) {
        parsers::saved(&bytes);
    }
}
