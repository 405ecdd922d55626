//! With queueing delay as a price, runs reach the optimum and leave buffers nearly empty. Loss alone drops an
//! eighth of all packets, and fills them.

use mimd_testkit::{Bystander, PARKING_LOT, number};

use crate::{demo, expect_figure, expect_rate, lab, program};

#[test]
fn paths_sort_themselves_either_way_with_next_to_no_loss() {
    for way in ["", "--reverse --socket"] {
        lab(|| {
            let toml = PARKING_LOT.replace("15kpps", "5kpps");
            let result = demo(&toml, &format!("--price auto --duration 4s {way}"));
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
        let Bystander { result, ninth_decile_ms, lost } =
            Bystander::beside(program(), 4, "--price auto");
        expect_rate(
            &result,
            "/delivered_pps",
            [0.7, 0.9, 1.02].map(|share| share * Bystander::PPS),
        );
        expect_figure("nine pings in ten, in ms", ninth_decile_ms, 0.0..30.0, &result);
        expect_figure("pings lost", lost as f64, 0.0..1.0, &result);
    });
}
