//! Sockets that send and take many packets as one.

use mimd_testkit::{Buffer, Network, number};
use serde_json::Value;

use crate::{assert_within, expect_bound, expect_figure, expect_rate, expect_within, lab, program};

/// Too fast for single packets, and slow enough for any far end that takes trains.
const FAST: &str = "-t 1.5 --max-rate 400kpps";

/// A far end that took a train for one packet would miss over half of them.
#[track_caller]
fn assert_counted_in_wire_packets(result: &Value) {
    let own_drops = result["targets"][0]["reflector_drops"].as_f64().unwrap_or(0.0)
        + number(result, "/sender/interface_drops");
    assert_within(result, "/packets/sent", 10_000.0..);
    assert_within(result, "/packets/lost", ..=own_drops + 0.1 * number(result, "/packets/sent"));
    assert_within(result, "/packets/delivered", ..=number(result, "/packets/sent"));
}

#[test]
fn trains_go_only_where_each_of_their_packets_is_counted() {
    lab(|| {
        let mut network = Network::offloaded_pair(program(), false);
        for way in ["", "--reverse"] {
            let result = network.send_to_hosts(&format!("{FAST} {way}")).result();
            assert_counted_in_wire_packets(&result);
            expect_within(&result, "/sender/longest_train", 4.0..45.0);
        }
        assert_counted_in_wire_packets(
            &network.send(&format!("{FAST} --reverse --xdp-mode generic")).result(),
        );

        network.reflect_with(0, "--iface reflect0 --xdp-mode generic");
        let result = network.send_to_hosts(FAST).result();
        assert_counted_in_wire_packets(&result);
        assert_eq!(result["sender"]["longest_train"], 1);
        assert!(
            result["sender"]["no_trains_reason"].as_str().unwrap().contains("cannot count them")
        );
    });
    lab(|| {
        let result = Network::pair(program(), 1).send_to_hosts(FAST).result();
        assert_counted_in_wire_packets(&result);
        expect_within(&result, "/sender/longest_train", 2.0..45.0);
    });
}

#[test]
fn slow_flows_and_runs_that_need_fair_loss_get_single_packets() {
    lab(|| {
        let network = Network::offloaded_pair(program(), false);
        for options in
            ["--max-rate 2kpps", "--one-plus-epsilon 0.9", "--max-loss 50%", "--frame-size imix"]
        {
            let result = network.send_to_hosts(&format!("-t 1.5 {options}")).result();
            assert_eq!(result["sender"]["longest_train"], 1, "{options}");
        }
    });
}

#[test]
fn sockets_take_another_core_when_one_is_not_enough_unless_told_how_many() {
    let threads = |result: &Value| result["sender"]["queues"].as_array().unwrap().len() as f64;
    let cores = std::thread::available_parallelism().unwrap().get().min(2) as f64;
    lab(|| {
        let network = Network::offloaded_pair(program(), false);
        let result = network.send_to_hosts("-t 6").result();
        assert_counted_in_wire_packets(&result);
        expect_figure("threads", threads(&result), cores..f64::INFINITY, &result);
        assert_eq!(threads(&network.send_to_hosts("-t 4 --queues 1").result()), 1.0);
    });
}

#[test]
fn sockets_fill_and_bound_a_link_of_five_gigabits() {
    const PPS: f64 = 5e9 / 8.0 / 1518.0;
    lab(|| {
        let network = Network::offloaded_link(program(), 5000, Buffer::Milliseconds(10));
        let result = network.send_to_hosts("-t 6").result();
        expect_rate(&result, "/delivered_pps", [0.6 * PPS, 0.9 * PPS, 1.02 * PPS]);
        if expect_bound(&result) {
            // A router on a busy core passes less than its shaper's rate.
            assert_within(
                &result,
                "/upper_bound_weighted_pps",
                number(&result, "/delivered_pps")..,
            );
            let bound = number(&result, "/upper_bound_weighted_pps") / PPS;
            expect_figure("the bound", bound, 1.0..1.2, &result);
        }
    });
}
