//! With queueing delay as a price, runs reach the optimum and leave buffers nearly empty. Loss alone drops an
//! eighth of all packets, and fills them.

use mimd_core::scenario::Scenario;
use mimd_testkit::{Bystander, PARKING_LOT, Run, number, one_link};

use crate::{
    assert_sound, demo, expect_at, expect_figure, expect_rate, expect_within, judged, lab, program,
};

#[test]
fn paths_sort_themselves_either_way_with_next_to_no_loss() {
    for way in ["", "--reverse --socket"] {
        lab(|| {
            let toml = PARKING_LOT.replace("15kpps", "5kpps");
            let result = demo(&toml, &format!("--duration 4s {way}"));
            // An even split gets 7500.
            expect_rate(&result, "/delivered_pps", [8000.0, 9000.0, 10_200.0]);
            let lost = number(&result, "/packets/lost") / number(&result, "/packets/sent");
            expect_figure("the share lost", lost, 0.0..0.03, &result);
        });
    }
}

#[test]
fn a_ping_beside_the_run_meets_a_short_queue() {
    lab(|| {
        let Bystander { result, ninth_decile_ms, lost, .. } = Bystander::beside(program(), 4, "");
        expect_rate(
            &result,
            "/delivered_pps",
            [0.7, 0.9, 1.02].map(|share| share * Bystander::PPS),
        );
        expect_figure("nine pings in ten, in ms", ninth_decile_ms, 0.0..30.0, &result);
        expect_figure("pings lost", lost as f64, 0.0..1.0, &result);
    });
}

#[test]
fn trials_bound_the_total_in_seconds() {
    for way in ["", "--reverse --socket"] {
        lab(|| {
            let toml = one_link("5kpps", &["", ""]);
            let result = demo(&toml, &format!("--duration auto {way}"));
            expect_rate(&result, "/delivered_pps", [3500.0, 4500.0, 5100.0]);
            // The bound from losses is a fifth over the link, and one that left a target off it would be twice.
            expect_within(&result, "/upper_bound_pps", 5000.0..5750.0);
            expect_at(&result, "/upper_bound/method", "map");
        });
    }
}

#[test]
fn the_branch_that_is_short_alone_is_named() {
    lab(|| {
        let toml = "link = [{ name = 'a', capacity = '4kpps' }, { name = 'b', capacity = '2kpps' }]
            path = [{ name = 'wide', links = ['a'] }, { name = 'narrow', links = ['b'] }]";
        let result = judged(&Run::demo(program(), toml, "--expect-each 3kpps").finish());
        assert_sound(&Scenario::parse(toml).unwrap(), &result);
        expect_at(&result, "/targets/0/verdict", "met");
        expect_at(&result, "/targets/1/verdict", "not-met");
    });
}
