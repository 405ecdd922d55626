//! Bounds and verdicts on a real kernel. A noisy machine may make a run inconclusive, never wrong.

use std::thread;

use mimd_testkit::{Network, PARKING_LOT, number, one_link, with_first_link};
use serde_json::Value;

use crate::{
    assert_noted, assert_sound, assert_within, demo, expect_at, expect_bound, expect_rate,
    expect_within, judged, lab, program, sound,
};

#[test]
fn a_contract_far_above_the_optimum_is_not_met() {
    lab(|| {
        let result = demo(PARKING_LOT, "--expect 60kpps");
        expect_rate(&result, "/delivered_pps", [24_000.0, 26_000.0, 30_600.0]);
        expect_at(&result, "/verdict", "not-met");
    });
}

#[test]
fn random_loss_is_named_and_does_not_starve_the_run() {
    lab(|| {
        let result = demo(&with_first_link(PARKING_LOT, "loss = 0.03"), "--expect 24kpps");
        // A path that takes such loss for a full link fades, which leaves 15 kpps.
        expect_rate(&result, "/delivered_pps", [19_000.0, 24_000.0, 30_600.0]);
        expect_at(&result, "/verdict", "met");
        expect_within(&result, "/targets/1/background_loss", 0.01..0.06);
        expect_within(&result, "/targets/2/background_loss", 0.0..0.005);
        assert_noted(&result, "background loss");
    });
}

#[test]
fn a_slow_sender_or_a_missing_target_is_inconclusive() {
    lab(|| {
        let slow =
            Network::pair(program(), 1).send("--duration 3s --expect 1000Gbit").finish().json(5);
        assert_eq!(slow["no_upper_bound_reason"], "the sender was the limit");
        let mut network = Network::scenario(program(), PARKING_LOT, 1518);
        network.reflectors.pop();
        let missing = network.send("--duration 3s --expect 1000Gbit").finish().json(5);
        assert_eq!(missing["no_upper_bound_reason"], "'right' was not measured throughout");
    });
}

#[test]
fn foreign_traffic_is_named_and_what_it_takes_is_not_held_against_the_network() {
    lab(|| {
        let network = Network::scenario(program(), &one_link("5kpps", &[""]), 1518);
        let run = network.send("-t 6 --expect 4500pps");
        // The foreign traffic wakes a thread on the sender's core for each packet, so it is kept slow.
        let result = thread::scope(|scope| {
            scope.spawn(|| network.send_foreign(2500.0, 7.0));
            judged(&run.finish())
        });
        assert_eq!(result["verdict"], "inconclusive", "{result}");
        expect_rate(&result, "/delivered_pps", [1500.0, 2000.0, 3500.0]);
        // Beside traffic that is smoother than ours, a push may come to a level.
        let finding = result["findings"][0]["sentence"].as_str().unwrap_or_default();
        crate::expect(finding.contains("ther traffic"), "other traffic to be named", &result);
    });
}

#[test]
fn the_lab_plays_changes_and_delays_and_the_rates_follow() {
    lab(|| {
        let toml = one_link("10kpps", &["delay = '10ms'", "stop = '3s'"])
            + "delay = '5ms'\nchanges = [{ at = '5s', capacity = '5kpps' }]";
        let result = demo(&toml, "");
        assert_within(&result, "/targets/0/handshake_rtt_ms", 15.0..);
        expect_within(&result, "/targets/0/handshake_rtt_ms", 15.0..100.0);
        expect_within(&result, "/targets/0/series/delivered_pps/28", 7000.0..f64::INFINITY);
        expect_rate(&result, "/delivered_pps", [3500.0, 4250.0, 5100.0]);
        assert_eq!(
            (number(&result, "/optimum_weighted_pps"), number(&result, "/targets/1/delivered_pps")),
            (5000.0, 0.0)
        );
        expect_bound(&result);
        expect_within(&result, "/changed_at_s", 4.5..6.5);
    });
}

#[test]
fn confirm_replays_the_rates_until_nothing_is_lost() {
    lab(|| {
        let network = Network::scenario(program(), &one_link("5kpps", &["", ""]), 1518);
        network.count("data", "iifname edge ip length 1500 @th,64,8 0xd0");
        let result = sound(&network, network.send("--duration 4s --confirm"));
        expect_within(&result, "/confirm/no_drop_pps", 3500.0..5100.0);
        let trials = result["confirm"]["trials"].as_array().unwrap();
        let replayed: f64 = trials.iter().map(|trial| number(trial, "/sent_packets")).sum();
        assert_eq!(number(&result, "/packets/sent") + replayed, network.counted("data"));
        if !result["confirm"]["scale"].is_null() {
            assert_within(&result, "/confirm/no_drop_pps", ..5100.0);
            let found = trials.iter().find(|trial| trial["scale"] == result["confirm"]["scale"]);
            assert_eq!(found.unwrap()["lost_packets"], 0);
        }
    });
}

#[test]
fn an_interrupted_run_gives_a_bound_only_with_the_reflectors_drops() {
    lab(|| {
        let network = Network::scenario(program(), &one_link("10kpps", &[""]), 1518);
        let interrupted = |harm: &dyn Fn()| {
            let mut run = network.send("--duration 8s");

            run.wait_for_second(5);
            harm();
            run.signal("SIGINT");
            let finished = run.finish();
            assert!(finished.seconds < 8.0, "{finished:?}");
            finished.json(130)
        };
        let asked = interrupted(&|| {});
        assert_sound(network.scenario.as_ref().unwrap(), &asked);
        assert_eq!(asked["targets"][0]["reflector_drops"], 0);
        expect_bound(&asked);
        // The handshake that tells the drops is a message with 64 bytes of payload.
        let unasked = interrupted(&|| network.add_rule("deaf", "udp length 72 @th,64,8 0xe0 drop"));
        assert_eq!(
            [&unasked["upper_bound"], &unasked["targets"][0]["reflector_drops"]],
            [&Value::Null; 2]
        );
    });
}

#[test]
fn a_verdict_counts_the_targets_that_answered_and_names_the_rest() {
    lab(|| {
        let network = Network::pair(program(), 1);
        let silent = (1..=10).map(|port| format!("198.18.0.2:{port} name=off{port}\n"));
        let list = network.many_targets(10) + &silent.collect::<String>();
        let result =
            judged(&network.send_to(&list, "-t 2 --max-rate 5kpps --expect 1kpps").finish());
        let statement = result["statement"].as_str().unwrap();
        assert!(statement.contains("to 10 targets at once"), "{statement}");
        assert!((1..=10).all(|port| statement.contains(&format!("'off{port}'"))), "{statement}");
        expect_at(&result, "/verdict", "met");
    });
}
