//! The real sender and reflectors in network namespaces.
//!
//! Margins here are wide enough for a noisy machine; the tight figures come from `bench/`.

/// Skips the test without root, and otherwise has it take its turn.
macro_rules! lab {
    () => {
        fn here() {}
        if !crate::turns::runs_here(std::any::type_name_of_val(&here)) {
            return;
        }
    };
}

mod access;
mod accuracy;
mod consent;
mod counting;
mod far_ends;
mod faults;
mod fleet;
mod frames;
mod lifecycle;
mod live;
mod map;
mod outputs;
mod real_networks;
mod refusals;
mod released;
mod reports;
mod reverse;
mod reverse_access;
mod routes;
mod sessions;
mod sockets;
mod tuning;
mod turns;
mod verdicts;

use std::{ops::RangeBounds, path::Path};

use mimd_testkit::{longest_freeze, number};
use serde_json::Value;

fn program() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_mimd-xdp"))
}

#[track_caller]
fn assert_within(result: &Value, pointer: &str, range: impl RangeBounds<f64>) {
    let found = number(result, pointer);
    assert!(range.contains(&found), "{pointer} is {found} in {result}");
}

#[track_caller]
fn assert_noted(result: &Value, words: &str) {
    assert!(result["notes"].to_string().contains(words), "'{words}' is not in {}", result["notes"]);
}

/// Runs until `shows` what the test is about. A run in which the machine held up the sender or the
/// lab's links may fail to, but only so often.
#[track_caller]
fn retried(mut run: impl FnMut() -> Value, shows: impl Fn(&Value) -> bool) -> Value {
    const TRIES: usize = 3;
    let mut spoilt = Vec::new();
    while spoilt.len() < TRIES {
        let (result, freeze) = longest_freeze(&mut run);
        if shows(&result) {
            return result;
        }
        let stalled = number(&result, "/stalled_share");
        assert!(
            stalled >= 0.005 || freeze.as_millis() >= 5,
            "an undisturbed run fell short: {result}"
        );
        spoilt.push(format!(
            "stalled for {stalled:.3}, frozen for {freeze:?}: {}",
            result["no_upper_bound_reason"]
        ));
        eprintln!("spoilt: {result}");
    }
    panic!("the machine disturbed every run: {spoilt:#?}");
}

/// A run with an upper bound.
#[track_caller]
fn bounded(run: impl FnMut() -> Value) -> Value {
    retried(run, |result| !result["upper_bound"].is_null())
}

fn states(result: &Value) -> Vec<&str> {
    result["targets"]
        .as_array()
        .unwrap()
        .iter()
        .map(|target| target["state"].as_str().unwrap())
        .collect()
}

/// Checks that every target answered, and that all that was sent arrived.
#[track_caller]
fn assert_all_delivered(result: &Value) {
    assert!(states(result).iter().all(|&state| state == "ok"), "{}", result["notes"]);
    assert_within(result, "/packets/sent", 100.0..);
    assert_eq!(result["packets"]["sent"], result["packets"]["delivered"], "{}", result["notes"]);
}
