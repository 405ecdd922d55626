//! The real sender and reflectors in network namespaces.
//!
//! Margins here are wide enough for a noisy machine; the tight figures come from `bench/`.

/// Skips the test without root, and otherwise waits until no other lab test runs.
macro_rules! lab {
    () => {
        let Some(_turn) = crate::take_turn() else { return };
    };
}

mod accuracy;
mod consent;
mod counting;
mod lifecycle;
mod refusals;
mod tuning;
mod verdicts;

use std::{fs::File, ops::RangeBounds, path::Path};

use mimd_testkit::number;
use serde_json::Value;

fn program() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_mimd-xdp"))
}

/// A file lock also holds between the processes of a test runner.
fn take_turn() -> Option<File> {
    let turn = mimd_testkit::is_root_or_skips().then(|| File::open(program()).unwrap())?;
    turn.lock().unwrap();
    Some(turn)
}

#[track_caller]
fn assert_within(result: &Value, pointer: &str, range: impl RangeBounds<f64>) {
    let found = number(result, pointer);
    assert!(range.contains(&found), "{pointer} is {found} in {result}");
}
