//! One test on a real kernel for each kind of network that breaks the paper's assumptions.

use mimd_testkit::{FarEnd, Network, Run, number, one_link, real_network};
use serde_json::Value;

use crate::{assert_noted, assert_within, program, retried, states};

/// The result of `demo` on a network, once it has delivered `share` of the optimum and has its finding.
#[track_caller]
fn demo(name: &str, options: &str, share: f64) -> Value {
    let network = real_network(name);
    let shows = |result: &Value| {
        let is_named = result["findings"][0]["kind"].as_str() == network.finding;
        is_named
            && number(result, "/weighted_pps") >= share * number(result, "/optimum_weighted_pps")
    };
    let result = retried(|| Run::demo(program(), &network.toml, options).result(), shows);
    let optimum = number(&result, "/optimum_weighted_pps");
    assert!(
        result["upper_bound_weighted_pps"].as_f64().is_none_or(|upper| upper >= optimum),
        "{result}"
    );
    result
}

#[test]
fn a_bundle_is_filled() {
    lab!();
    // Three members of four would be 75%.
    assert_within(&demo("Bundle of 4", "", 0.85), "/findings/0/one_flow_pps", 2500.0..4400.0);
}

#[test]
fn a_limit_for_each_flow_is_passed_through_sockets_and_over_ipv6() {
    lab!();
    demo("A quarter for each flow", "--socket --ipv6", 0.85);
}

#[test]
fn fair_queues_and_priorities_are_named_and_get_no_bound() {
    lab!();
    for name in ["Parking lot, per-destination", "Parking lot, priority"] {
        let result = demo(name, "--duration 6s", 0.4);
        assert_eq!(result["no_upper_bound_reason"], "loss is not fair between the targets");
    }
}

#[test]
fn one_link_has_a_plateau() {
    lab!();
    let toml = real_network("One link, 4 targets, queue of 16").toml;
    let result = retried(
        || Run::demo(program(), &toml, "").result(),
        |result| result["upper_bound"]["method"] == "plateau",
    );
    // The bound from losses is 20% above the link.
    assert_within(&result, "/upper_bound_pps", 10_000.0..11_500.0);
}

#[test]
fn a_policer_with_little_burst_is_filled() {
    lab!();
    // Packets at random times get 71%.
    demo("Policer, burst of 5", "", 0.85);
}

#[test]
fn a_flood_guard_is_named_and_the_run_goes_on_under_it() {
    lab!();
    assert_eq!(states(&demo("Guard 30% above the link", "", 0.8)), ["ok"]);
}

#[test]
fn a_run_outlives_a_nat_that_forgets_its_flows() {
    lab!();
    let network = Network::ending_in(program(), &one_link("5kpps", &[""]), FarEnd::Nat);
    let mut run = network.send("");
    run.wait_for_second(3);
    network.flush_nat();
    let result = run.result();
    assert_within(&result, "/delivered_pps", 4200.0..5100.0);
    assert_noted(&result, "new ones carried its load");
}

#[test]
fn a_reflector_with_no_room_for_scouts_costs_the_run_only_its_accusation() {
    lab!();
    let mut network = Network::scenario(program(), &real_network("Bundle of 4").toml, 1518);
    network.reflect_with(0, "--iface reflect0 --max-flows 1");
    let result = network.send("--duration 4s --expect 15kpps").finish().json(5);
    assert_within(&result, "/delivered_pps", 3400.0..4100.0);
    assert_eq!(result["checks"]["scouted"], false);
}
