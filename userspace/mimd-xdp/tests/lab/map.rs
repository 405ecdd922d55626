//! `--map`, `expect=` and `hops=` on a real kernel.

use mimd_testkit::{PARKING_LOT, contracts::promised_parking_lot};

use crate::{assert_within, demo, expect_at, expect_rate, expect_whole_map, expect_within, lab};

#[test]
fn a_shared_queue_and_fair_queues_are_mapped() {
    lab(|| {
        let toml = PARKING_LOT.replace("15kpps", "8kpps").replacen(
            "[[link]]",
            "[[link]]\ndiscipline = 'per-destination'",
            1,
        );
        let result = demo(&toml, "--map");
        expect_whole_map(&toml, &result);
        // The rule alone gets 12 kpps, and no bound.
        expect_rate(&result, "/delivered_pps", [12_800.0, 14_500.0, 16_200.0]);
        expect_within(&result, "/upper_bound_pps", 16_000.0..18_000.0);
    });
}

#[test]
fn an_overfilled_link_is_named_while_the_other_contract_is_delivered() {
    lab(|| {
        let result = demo(&promised_parking_lot(8000.0, [0.85, 1.2]), "--socket");
        if expect_at(&result, "/verdict", "not-met") {
            let statement = result["statement"].as_str().unwrap();
            assert!(statement.contains("to 'long', 'right', who"), "{result}");
        }
        expect_rate(&result, "/targets/1/delivered_pps", [2800.0, 3300.0, 3900.0]);
    });
}

#[test]
fn a_first_link_is_measured_through_a_slower_second() {
    let toml = "link = [{ name = 'a', capacity = '10kpps' }, { name = 'b', capacity = '2kpps' }]
                path = [{ name = 'far', links = ['a', 'b'], hops = 2 }]";
    for options in ["--duration 3s", "--duration 3s --socket --ipv6"] {
        lab(|| {
            let result = demo(toml, options);
            // The second link would give 2 kpps.
            expect_rate(&result, "/targets/0/prefix_pps", [5000.0, 8500.0, 11_000.0]);
            assert_within(&result, "/delivered_pps", ..600.0);
        });
    }
}
