//! The real sender and reflectors in network namespaces.
//!
//! Margins here are wide enough for a noisy machine; the tight figures come from `bench/`. `tries` says
//! what is asserted and what is only expected.

mod access;
mod accuracy;
mod consent;
mod counting;
mod far_ends;
mod faults;
mod fleet;
mod frames;
mod hosts;
mod lifecycle;
mod live;
mod map;
mod mesh;
mod office;
mod other_runs;
mod outputs;
mod own_drops;
mod own_host;
mod price;
mod real_networks;
mod refusals;
mod released;
mod reports;
mod reverse;
mod reverse_access;
mod routes;
mod sessions;
mod shapers;
mod silences;
mod sockets;
mod trains;
mod tries;
mod truth;
mod tuning;
mod verdicts;

use std::{
    env,
    ops::RangeBounds,
    path::{Path, PathBuf},
    sync::LazyLock,
};

use mimd_testkit::number;
use serde_json::Value;
use tries::{expect, expect_at, expect_bound, expect_figure, expect_rate, expect_within, lab};
use truth::{assert_sound, demo, expect_whole_map, judged, sound};

/// `MIMD_XDP_PROGRAM` names another, such as a released one on which a new test should fail.
fn program() -> &'static Path {
    static OTHER: LazyLock<Option<PathBuf>> =
        LazyLock::new(|| env::var_os("MIMD_XDP_PROGRAM").map(PathBuf::from));
    OTHER.as_deref().unwrap_or(Path::new(env!("CARGO_BIN_EXE_mimd-xdp")))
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

fn states(result: &Value) -> Vec<&str> {
    result["targets"]
        .as_array()
        .unwrap()
        .iter()
        .map(|target| target["state"].as_str().unwrap())
        .collect()
}

/// Those of its findings.
fn kinds(result: &Value) -> Vec<&str> {
    let findings = result["findings"].as_array().unwrap();
    findings.iter().map(|finding| finding["kind"].as_str().unwrap()).collect()
}

#[track_caller]
fn assert_not_noted(result: &Value, words: &str) {
    assert!(!result["notes"].to_string().contains(words), "'{words}' is in {}", result["notes"]);
}

/// Expects all `packets` that were sent to arrive. A freeze of a router or a receiver alone overflows its queue.
#[track_caller]
fn expect_all_arrived(packets: &Value) {
    let sent = number(packets, "/sent");
    assert!(number(packets, "/delivered") > sent / 2.0, "{packets}");
    expect_rate(packets, "/delivered", [0.85 * sent, sent, sent]);
}

/// Checks that every target answered, and that all that was sent arrived.
#[track_caller]
fn assert_all_delivered(result: &Value) {
    assert!(states(result).iter().all(|&state| state == "ok"), "{}", result["notes"]);
    // A freeze of a tenth of a second takes most packets of a short run, which is still rising when it ends.
    expect_within(result, "/packets/sent", 100.0..f64::INFINITY);
    expect_all_arrived(&result["packets"]);
}
