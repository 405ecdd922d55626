//! Runs beside other people: gentle ones, budgets, latency under load, and turns at a reflector.

use mimd_testkit::{Bystander, Company, Network, number, one_link};

use crate::{assert_within, expect_figure, expect_rate, kinds, lab, program};

const DEEP: &str = "queue = '200ms'";

#[test]
fn a_gentle_run_takes_what_a_steady_user_leaves() {
    lab(|| {
        let line = Bystander::line(program(), DEEP);
        let beside = Bystander::on(&line, Some(Company::Steady(0.4)), 7, "--gentle");
        let result = &beside.result;
        assert!(beside.others_lost == 0.0 && beside.lost == 0, "{beside:?}");
        assert!(result["targets"][0]["busy"] != false && result["verdict"].is_null(), "{result}");
        expect_rate(result, "/delivered_pps", [1000.0, 2700.0, 3150.0]);
        expect_figure("nine pings in ten", beside.ninth_decile_ms, 0.0..8.0, result);
    });
}

#[test]
fn a_budget_counts_every_byte_on_the_wire_both_ways() {
    for options in ["", "--bidirectional --socket"] {
        lab(|| {
            let network = Network::both_ways(program(), &one_link("50Mbit", &[""]));
            let (result, bytes) = network
                .bytes_during(|| network.send(&format!("--max-bytes 10MB {options}")).result());
            let ways = ["", "/forward", "/reverse"]
                .map(|way| result.pointer(&format!("{way}/used_bytes")));
            let used: f64 = ways.into_iter().flatten().map(|bytes| bytes.as_f64().unwrap()).sum();
            assert!(
                bytes <= used && used <= 10e6 && bytes > 0.7 * used,
                "{bytes} on the wire: {result}"
            );
            if options.is_empty() {
                expect_rate(&result, "/delivered_bps", [30e6, 48e6, 52e6]);
            }
        });
    }
}

#[test]
fn bufferbloat_agrees_with_ping() {
    lab(|| {
        let beside = Bystander::on(&Bystander::line(program(), DEEP), None, 5, "--bufferbloat");
        assert_within(&beside.result, "/targets/0/latency/idle_ms", ..20.0);
        for key in ["loaded", "bystander"] {
            let share = number(&beside.result, &format!("/targets/0/latency/{key}_ms"))
                / beside.ninth_decile_ms;
            expect_figure(key, share, 0.9..1.1, &beside.result);
        }
    });
}

#[test]
fn a_run_waits_for_its_turn_at_a_reflector() {
    lab(|| {
        let network = Network::scenario(program(), &one_link("9kpps", &[""]), 1518);
        let mut first = network.send("-t 3 --max-rate 2kpps");
        first.wait_for_second(1);
        let [hasty, patient] = ["0.2s", "30s"]
            .map(|wait| network.send_to_hosts(&format!("-t 0.5 --max-rate 1kpps --wait {wait}")));
        let refused = hasty.finish();
        assert!(
            refused.status == Some(1) && refused.stderr.contains("longer --wait"),
            "{refused:?}"
        );
        for result in [first.result(), patient.result()] {
            assert!(kinds(&result).is_empty(), "{result}");
        }
    });
}
