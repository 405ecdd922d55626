//! `--map`, `expect=` and `hops=` on a real kernel.

use mimd_core::{saved::parse_result, scenario::Scenario};
use mimd_testkit::{MapFaults, PARKING_LOT, Run, contracts::promised_parking_lot};
use serde_json::Value;

use crate::{assert_within, program, retried};

#[test]
fn a_shared_queue_and_fair_queues_are_mapped() {
    lab!();
    let toml = PARKING_LOT.replace("15kpps", "8kpps").replacen(
        "[[link]]",
        "[[link]]\ndiscipline = 'per-destination'",
        1,
    );
    let is_true = |result: &Value| {
        let read = parse_result(&result.to_string()).unwrap();
        MapFaults::of(&Scenario::parse(&toml).unwrap(), &read, 0.06) == MapFaults::default()
            && result["upper_bound"]["method"] == "map"
    };
    let result = retried(|| Run::demo(program(), &toml, "--map").result(), is_true);
    // The rule alone gets 12 kpps, and no bound.
    assert_within(&result, "/delivered_pps", 14_500.0..16_200.0);
    assert_within(&result, "/upper_bound_pps", 16_000.0..18_000.0);
}

#[test]
fn an_overfilled_link_is_named_while_the_other_contract_is_delivered() {
    lab!();
    let toml = promised_parking_lot(8000.0, [0.85, 1.2]);
    let result = retried(
        || serde_json::from_str(&Run::demo(program(), &toml, "--socket").finish().stdout).unwrap(),
        |result: &Value| result["verdict"] == "not-met",
    );
    assert!(result["statement"].as_str().unwrap().contains("to 'long', 'right', who"), "{result}");
    assert_within(&result, "/targets/1/delivered_pps", 3300.0..3900.0);
}

#[test]
fn a_first_link_is_measured_through_a_slower_second() {
    lab!();
    let toml = "link = [{ name = 'a', capacity = '10kpps' }, { name = 'b', capacity = '2kpps' }]
                path = [{ name = 'far', links = ['a', 'b'], hops = 2 }]";
    for options in ["--duration 3s", "--duration 3s --socket --ipv6"] {
        let is_near = |result: &Value| {
            result["targets"][0]["prefix_pps"]
                .as_f64()
                .is_some_and(|pps| (8500.0..11_000.0).contains(&pps))
        };
        assert_within(
            &retried(|| Run::demo(program(), toml, options).result(), is_near),
            "/delivered_pps",
            ..600.0,
        );
    }
}
