//! One test on a real kernel for each kind of network that breaks the paper's assumptions.

use mimd_testkit::{Awake, FarEnd, Network, number, one_link, real_network};
use serde_json::Value;

use crate::{
    assert_noted, demo, expect_at, expect_rate, expect_within, lab, program, sound, states,
};

/// The result of `demo` on a network, which is to deliver a `close` share of the optimum, and to have its
/// finding. A `floor` is what it gets without the mechanism that is tested.
#[track_caller]
fn demo_of(name: &str, options: &str, [floor, close]: [f64; 2]) -> Value {
    let network = real_network(name);
    let result = demo(&network.toml, options);
    let optimum = number(&result, "/optimum_weighted_pps");
    expect_rate(&result, "/weighted_pps", [floor, close, 1.02].map(|share| share * optimum));
    expect_at(&result, "/findings/0/kind", network.finding);
    result
}

#[test]
fn a_bundle_is_filled() {
    lab(|| {
        // Three members of four would be 75%.
        let result = demo_of("Bundle of 4", "", [0.77, 0.85]);
        expect_within(&result, "/findings/0/one_flow_pps", 2500.0..4400.0);
    });
}

#[test]
fn unequal_members_that_take_turns_overflow_one_by_one() {
    for (rate, delivered) in [("12kpps", 10_000.0), ("18kpps", 12_000.0)] {
        lab(|| {
            let link = one_link("12kpps", &[&format!("rate = '{rate}'")]);
            let result =
                demo(&(link + "members = ['8kpps', '4kpps']\nspread = 'packet'"), "-t 1.5");
            // One member alone would give 8 kpps at most.
            expect_rate(
                &result,
                "/delivered_pps",
                [0.83, 0.93, 1.02].map(|share| share * delivered),
            );
        });
    }
}

#[test]
fn a_limit_for_each_flow_is_passed_through_sockets_and_over_ipv6() {
    lab(|| {
        demo_of("A quarter for each flow", "--socket --ipv6", [0.55, 0.85]);
    });
}

#[test]
fn fair_queues_and_priorities_are_named_and_get_no_bound() {
    for name in ["Parking lot, per-destination", "Parking lot, priority"] {
        lab(|| {
            let result = demo_of(name, "--duration 6s", [0.3, 0.4]);
            expect_at(&result, "/no_upper_bound_reason", "loss is not fair between the targets");
        });
    }
}

#[test]
fn one_link_has_a_plateau() {
    lab(|| {
        let result = demo(&real_network("One link, 4 targets, queue of 16").toml, "");
        expect_rate(&result, "/delivered_pps", [7500.0, 8500.0, 10_200.0]);
        expect_at(&result, "/upper_bound/method", "plateau");
        // The bound from losses is 20% above the link.
        expect_within(&result, "/upper_bound_pps", 10_000.0..11_500.0);
    });
}

#[test]
fn a_policer_with_little_burst_is_filled() {
    lab(|| {
        // Half a millisecond is enough to overflow its bucket, and no witness sees so short a freeze.
        let _awake = Awake::keep();
        // Packets at random times get 71%.
        demo_of("Policer, burst of 5", "", [0.73, 0.85]);
    });
}

#[test]
fn a_flood_guard_is_named_and_the_run_goes_on_under_it() {
    lab(|| {
        assert_eq!(states(&demo_of("Guard 30% above the link", "", [0.6, 0.8])), ["ok"]);
    });
}

#[test]
fn a_run_outlives_a_nat_that_forgets_its_flows() {
    lab(|| {
        let network = Network::ending_in(program(), &one_link("5kpps", &[""]), FarEnd::Nat);
        let mut run = network.send("");
        run.wait_for_second(3);
        network.flush_nat();
        let result = sound(&network, run);
        expect_rate(&result, "/delivered_pps", [3000.0, 4200.0, 5100.0]);
        assert_noted(&result, "new ones carried its load");
    });
}

#[test]
fn a_reflector_with_no_room_for_scouts_costs_the_run_only_its_accusation() {
    lab(|| {
        let mut network = Network::scenario(program(), &real_network("Bundle of 4").toml, 1518);
        network.reflect_with(0, "--iface reflect0 --max-flows 1");
        let result = network.send("--duration 4s --expect 15kpps").finish().json(5);
        expect_rate(&result, "/delivered_pps", [2800.0, 3400.0, 4100.0]);
        assert_eq!(result["checks"]["scouted"], false);
    });
}
