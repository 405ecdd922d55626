//! Holds a run on a scenario against what was built, on every try.

use mimd_core::{saved::parse_result, scenario::Scenario};
use mimd_testkit::{Finished, MapFaults, Network, Run, falsehoods};
use serde_json::Value;

use crate::{expect, expect_at, program};

/// The result of `demo`, which must be sound.
#[track_caller]
pub fn demo(toml: &str, options: &str) -> Value {
    let result = judged(&Run::demo(program(), toml, options).finish());
    assert_sound(&Scenario::parse(toml).unwrap(), &result);
    result
}

/// The result of a `run` to every target of `network`, which must be sound.
#[track_caller]
pub fn sound(network: &Network, run: Run) -> Value {
    let result = judged(&run.finish());
    assert_sound(network.scenario.as_ref().unwrap(), &result);
    result
}

/// The result of a run that must have ended with the status of its verdict.
#[track_caller]
pub fn judged(finished: &Finished) -> Value {
    let result: Value = serde_json::from_str(&finished.stdout).unwrap_or_default();
    finished.json(match result["verdict"].as_str() {
        Some("not-met") => 4,
        Some("inconclusive") => 5,
        _ => 0,
    })
}

#[track_caller]
pub fn assert_sound(scenario: &Scenario, result: &Value) {
    let wrong = falsehoods(scenario, &parse_result(&result.to_string()).unwrap());
    assert!(wrong.is_empty(), "WRONG: {wrong:?} in {result}");
}

/// Expects the map of `result` to have every link that limits `toml`, and to give the bound.
pub fn expect_whole_map(toml: &str, result: &Value) {
    let read = parse_result(&result.to_string()).unwrap();
    let faults = MapFaults::of(&Scenario::parse(toml).unwrap(), &read, 0.06);
    expect(faults == MapFaults::default(), &format!("a whole map, and not {faults:?}"), result);
    expect_at(result, "/upper_bound/method", "map");
}
