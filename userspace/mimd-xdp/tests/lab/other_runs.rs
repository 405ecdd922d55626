//! Runs that meet at a reflector.

use mimd_testkit::{Network, one_link};

use crate::{assert_not_noted, judged, kinds, lab, program};

#[test]
fn two_runs_at_one_reflector_are_told_of_each_other_and_the_next_is_told_of_none() {
    for (front, options) in [("--iface reflect0", ""), ("--socket", "--reverse")] {
        lab(|| {
            let mut network = Network::scenario(program(), &one_link("9kpps", &[""]), 1518);
            network.source_with(0, front);
            let mut first = network.send("-t 5 --expect 8500pps");
            first.wait_for_second(1);
            let second = network
                .send_to_hosts(&format!("-t 3 --max-rate 20kpps --expect 8500pps {options}"));
            for result in [second, first].map(|run| judged(&run.finish())) {
                assert_eq!(kinds(&result), ["other-run"], "{result}");
                assert!(
                    result["verdict"] != "not-met" && result["upper_bound"].is_null(),
                    "{result}"
                );
                assert_not_noted(&result, "bad cable");
            }

            // A run that was killed leaves its flows open.
            let mut killed = network.send_to("198.19.0.2 rate=1kpps", "");
            killed.wait_for_second(1);
            drop(killed);
            let next = network.send_to_hosts("-t 1.2 --max-rate 1kpps").result();
            assert!(kinds(&next).is_empty(), "{next}");
        });
    }
}
