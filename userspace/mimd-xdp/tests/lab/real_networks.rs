//! One test on a real kernel for each kind of network that breaks the paper's assumptions.

use mimd_core::scenario::Scenario;
use mimd_testkit::{Awake, FarEnd, Network, Run, number, one_link, real_network};
use serde_json::Value;

use crate::{
    assert_noted, assert_sound, demo, expect_at, expect_rate, expect_within, lab, program, sound,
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
        let result = demo_of("Bundle of 4", "--duration auto", [0.77, 0.85]);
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
        demo_of("A quarter for each flow", "--socket --ipv6 --duration auto", [0.55, 0.85]);
    });
}

#[test]
fn fair_queues_and_priorities_neither_keep_the_total_down_nor_cost_the_bound() {
    for name in ["Parking lot, per-destination", "Parking lot, priority"] {
        lab(|| {
            let result = demo(&real_network(name).toml, "--duration auto");
            let optimum = number(&result, "/optimum_weighted_pps");
            // An even split gets 75%.
            expect_rate(&result, "/weighted_pps", [0.77, 0.9, 1.02].map(|share| share * optimum));
            expect_within(&result, "/upper_bound_pps", optimum..1.15 * optimum);
        });
    }
}

#[test]
fn both_ways_share_a_link_that_carries_both() {
    for expected in ["2200pps:2200pps", "1kpps:3400pps"] {
        lab(|| {
            let network = Network::half_duplex(program(), 5000.0);
            let finished =
                network.send(&format!("--bidirectional -t 6 --expect {expected}")).finish();
            let both: Value = serde_json::from_str(&finished.stdout).unwrap();
            for result in [&both["forward"], &both["reverse"]] {
                assert_ne!(result["verdict"], "not-met", "{result}");
                expect_at(result, "/verdict", "met");
                expect_at(result, "/map/links/0/both_ways", true);
            }
        });
    }
}

#[test]
fn a_tunnel_that_fragments_gets_its_capacity() {
    lab(|| {
        let network = Network::fragmenting_tunnel(program(), "5kpps");
        let finished = network.send_as_nobody(&["198.18.5.2"], "").finish();
        // Freezes may hide that a push passes less. Trials then go on until the far host takes no more fragments.
        let result = finished.json((finished.status == Some(1)).into());
        expect_at(&result, "/targets/0/state", "ok");
        assert!(result["upper_bound_pps"].as_f64().is_none_or(|pps| pps > 4700.0), "{result}");
        // Each frame of 1514 bytes becomes two, of 1598 in all.
        expect_rate(
            &result,
            "/delivered_pps",
            [0.5, 0.9, 1.02].map(|share| share * 5000.0 * 1514.0 / 1598.0),
        );
    });
}

#[test]
fn a_policer_with_little_burst_is_filled() {
    lab(|| {
        // Half a millisecond is enough to overflow its bucket, and no witness sees so short a freeze.
        let _awake = Awake::keep();
        // Packets at random times get 71%.
        demo_of("Policer, burst of 5", "-t 4", [0.73, 0.85]);
    });
}

#[test]
fn a_flood_guard_is_named_and_the_run_goes_on_under_it() {
    lab(|| {
        let toml = real_network("Guard 30% below the link").toml;
        let finished = Run::demo(program(), &toml, "").finish();
        // The burst after a freeze may set it off once more, for the rest of the run.
        let result = finished.json((finished.status == Some(1)).into());
        assert_sound(&Scenario::parse(&toml).unwrap(), &result);
        expect_rate(&result, "/weighted_pps", [0.6, 0.8, 1.02].map(|share| share * 7000.0));
        expect_at(&result, "/findings/0/kind", "flood-guard");
        expect_at(&result, "/targets/0/state", "ok");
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
fn a_reflector_with_no_room_for_more_flows_costs_the_run_only_its_accusation() {
    lab(|| {
        let mut network = Network::scenario(program(), &real_network("Bundle of 4").toml, 1518);
        network.reflect_with(0, "--iface reflect0 --max-flows 1");
        let result = network.send("--duration 4s --expect 15kpps").finish().json(5);
        expect_rate(&result, "/delivered_pps", [2800.0, 3400.0, 4100.0]);
        assert_eq!(result["checks"]["scouted"], false);
    });
}
