//! No load without consent.

use std::{thread, time::Duration};

use mimd_testkit::{Network, number, one_link};

use crate::{assert_within, expect_rate, lab, program};

#[test]
fn a_target_without_a_reflector_gets_a_few_handshakes_and_the_rest_are_measured() {
    lab(|| {
        let mut network =
            Network::scenario(program(), &one_link("5kpps", &["flows = 16", ""]), 1518);
        network.reflectors.remove(0);
        network.count("asked", "oifname path0");
        let result = network
            .send_to(&format!("{}198.18.0.99\n198.18.0.2", network.targets), "--duration 3s")
            .result();
        let states: Vec<_> =
            (0..4).map(|target| result["targets"][target]["state"].clone()).collect();
        assert_eq!(states, ["unreachable", "ok", "unreachable", "unreachable"]);
        expect_rate(&result, "/delivered_pps", [3000.0, 4300.0, 5100.0]);
        assert!((1.0..=6.0).contains(&network.counted("asked")));
        for (note, cause) in
            ["no reflector answered", "does not answer ARP", "own address"].iter().enumerate()
        {
            assert!(result["notes"][note].as_str().unwrap().contains(cause), "{result}");
        }
    });
}

#[test]
fn with_no_answer_at_all_the_status_is_3_within_10_seconds() {
    lab(|| {
        let mut network = Network::pair(program(), 1);
        network.stop_reflectors();
        let finished = network.send("--duration 60s").finish();
        let result = finished.json(3);
        assert!(
            finished.seconds < 10.0 && finished.stderr.contains("no target answered"),
            "{finished:?}"
        );
        assert_eq!(
            (number(&result, "/packets/sent"), number(&result, "/delivered_pps")),
            (0.0, 0.0)
        );
    });
}

#[test]
fn load_to_a_killed_reflector_stops_within_3_seconds() {
    lab(|| {
        let mut network =
            Network::scenario(program(), &one_link("5kpps", &["rate = '2kpps'", ""]), 1518);
        network.count("load", "oifname path0 ip length 1500 @th,64,8 0xd0");
        let mut run = network.send("--duration 6s");
        run.wait_for_second(1);
        network.reflectors.remove(0);
        thread::sleep(Duration::from_secs(3));
        let load = network.counted("load");
        let result = run.result();
        assert_eq!(network.counted("load"), load);
        assert_eq!(
            [&result["targets"][0]["state"], &result["targets"][1]["state"]],
            ["lost", "ok"]
        );
        assert_within(&result, "/targets/0/packets/unconfirmed", 1000.0..6000.0);
    });
}

#[test]
fn a_sender_that_was_stopped_for_long_asks_again_and_blames_nobody() {
    lab(|| {
        let network = Network::pair(program(), 1);
        let mut run = network.send_to("198.18.0.2 rate=1kpps", "--duration 6s");
        run.wait_for_second(1);
        run.pause(3.0);
        let result = run.result();
        assert_eq!(result["targets"][0]["state"], "ok");
        expect_rate(&result, "/packets/delivered", [1500.0, 2300.0, 3020.0]);
    });
}
