//! Bounds and verdicts on a real kernel. A noisy machine may make a run inconclusive, never wrong.

use std::thread;

use mimd_testkit::{Finished, Network, PARKING_LOT, Run, number, one_link, with_first_link};
use serde_json::Value;

use crate::{assert_within, bounded, program, retried};

/// The result of `run`, which must say "not met" unless the machine held its sender up.
#[track_caller]
fn not_met(mut run: impl FnMut() -> Finished) -> Value {
    let result = || {
        let finished = run();
        finished.json(if finished.status == Some(5) { 5 } else { 4 })
    };
    retried(result, |result| result["verdict"] == "not-met")
}

#[test]
fn a_contract_far_above_the_optimum_is_not_met() {
    lab!();
    let result = not_met(|| Run::demo(program(), PARKING_LOT, "--expect 60kpps").finish());
    assert_within(&result, "/upper_bound_pps", 30_000.0..60_000.0);
}

#[test]
fn random_loss_is_named_and_does_not_starve_the_run() {
    lab!();
    let result =
        Run::demo(program(), &with_first_link(PARKING_LOT, "loss = 0.03"), "--expect 24kpps")
            .result();
    assert_eq!(result["verdict"], "met");
    assert_within(&result, "/targets/1/background_loss", 0.01..0.06);
    assert_within(&result, "/targets/2/background_loss", 0.0..0.005);
    assert!(result["notes"].to_string().contains("background loss"), "{result}");
}

#[test]
fn a_slow_sender_or_a_missing_target_is_inconclusive() {
    lab!();
    let slow = Network::pair(program(), 1).send("--duration 3s --expect 1000Gbit").finish().json(5);
    assert_eq!(slow["no_upper_bound_reason"], "the sender was the limit");
    let mut network = Network::scenario(program(), PARKING_LOT, 1518);
    network.reflectors.pop();
    let missing = network.send("--duration 3s --expect 1000Gbit").finish().json(5);
    assert_eq!(missing["no_upper_bound_reason"], "'right' was not measured throughout");
}

#[test]
fn foreign_traffic_leaves_a_share_and_the_verdict_speaks_of_that() {
    lab!();
    let network = Network::scenario(program(), &one_link("5kpps", &[""]), 1518);
    // The foreign traffic wakes a thread on the sender's core for each packet, so it is kept slow.
    let result = not_met(|| {
        let run = network.send("--expect 10kpps");
        thread::scope(|scope| {
            scope.spawn(|| network.send_foreign(2500.0, 11.0));
            run.finish()
        })
    });
    assert_within(&result, "/delivered_pps", 2000.0..3500.0);
    assert!(result["statement"].as_str().unwrap().contains("available to this test"));
}

#[test]
fn the_lab_plays_changes_and_delays_and_the_rates_follow() {
    lab!();
    let toml = one_link("20kpps", &["delay = '10ms'", "stop = '3s'"])
        + "delay = '5ms'\nchanges = [{ at = '5s', capacity = '10kpps' }]";
    let result = bounded(|| Run::demo(program(), &toml, "").result());
    assert_within(&result, "/targets/0/handshake_rtt_ms", 15.0..100.0);
    assert_within(&result, "/targets/0/series/delivered_pps/28", 14_000.0..);
    assert_within(&result, "/delivered_pps", 8500.0..10_200.0);
    assert_eq!(
        (number(&result, "/optimum_weighted_pps"), number(&result, "/targets/1/delivered_pps")),
        (10_000.0, 0.0)
    );
    assert_within(&result, "/upper_bound/window/start_s", 4.9..);
}

#[test]
fn confirm_replays_the_rates_until_nothing_is_lost() {
    lab!();
    let network = Network::scenario(program(), &one_link("5kpps", &["", ""]), 1518);
    network.count("data", "iifname edge ip length 1500 @th,64,8 0xd0");
    let result = network.send("--duration 4s --confirm").result();
    assert_within(&result, "/confirm/no_drop_pps", 3500.0..5100.0);
    let trials = result["confirm"]["trials"].as_array().unwrap();
    let replayed: f64 = trials.iter().map(|trial| number(trial, "/sent_packets")).sum();
    assert_eq!(number(&result, "/packets/sent") + replayed, network.counted("data"));
    assert!(trials.iter().any(|trial| trial["scale"] == result["confirm"]["scale"] && trial["lost_packets"] == 0));
}

#[test]
fn an_interrupted_run_gives_a_bound_only_with_the_reflectors_drops() {
    lab!();
    let network = Network::scenario(program(), &one_link("10kpps", &[""]), 1518);
    let interrupted = |harm: &dyn Fn()| {
        let mut run = network.send("--duration 8s");
        // Scouts end by half time, and the change to even spacing then needs a window after it.
        run.wait_for_second(5);
        harm();
        run.signal("SIGINT");
        let finished = run.finish();
        assert!(finished.seconds < 8.0, "{finished:?}");
        finished.json(130)
    };
    assert_eq!(bounded(|| interrupted(&|| {}))["targets"][0]["reflector_drops"], 0);
    // The handshake that tells the drops is a message with 64 bytes of payload.
    let unasked = interrupted(&|| network.add_rule("deaf", "udp length 72 @th,64,8 0xe0 drop"));
    assert_eq!(
        [&unasked["upper_bound"], &unasked["targets"][0]["reflector_drops"]],
        [&Value::Null; 2]
    );
}
