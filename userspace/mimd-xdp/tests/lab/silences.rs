//! A reflector that dies or stands still as the rate rises is no flood guard.

use std::{thread, time::Duration};

use mimd_testkit::{Network, Run, one_link};
use serde_json::Value;

use crate::{assert_noted, assert_sound, kinds, lab, program};

#[track_caller]
fn assert_no_guard(run: Run) -> Value {
    let result: Value = serde_json::from_str(&run.finish().stdout).unwrap();
    assert!(kinds(&result).is_empty() && result["limited_by"] != "cap", "{result}");
    assert!(!result.to_string().contains("guard"), "{result}");
    result
}

/// With a reflector on sockets. Those of an ordinary user soon overflow, and root's hold seconds of load.
fn network(is_root: bool) -> Network {
    let mut network = Network::scenario(program(), &one_link("5kpps", &[""]), 1518);
    if is_root {
        network.reflect_with(0, "--socket");
    } else {
        network.reflect_on_sockets();
    }
    network
}

/// Returns while the rate rises, which a cap on loss has it do slowly.
fn rising(network: &Network) -> Run {
    let mut run = network.send("-t 3 --max-loss 20%");
    run.wait_for("Sending");
    thread::sleep(Duration::from_millis(350));
    run
}

/// Returns while trials go on.
fn in_trials(network: &Network) -> Run {
    let mut run = network.send("-t 6");
    // They begin after 1.15 s, and last for half a second.
    run.wait_for_second(1);
    thread::sleep(Duration::from_millis(250));
    run
}

#[test]
fn one_that_is_killed() {
    for start in [in_trials, rising] {
        lab(|| {
            let mut network = network(false);
            let run = start(&network);
            network.stop_reflectors();
            let result = assert_no_guard(run);
            assert_noted(&result, "its reflector no longer answers");
            assert!(result["upper_bound"].is_null());
        });
    }
}

#[test]
fn one_that_is_starved_of_cpu() {
    type Start = fn(&Network) -> Run;

    let cases: [(Start, _, _); 3] =
        [(in_trials, 3.0, true), (rising, 1.0, true), (rising, 1.0, false)];
    for (start, seconds, is_root) in cases {
        lab(|| {
            let network = network(is_root);
            let run = start(&network);
            network.pause_reflector(0, seconds);
            assert_sound(network.scenario.as_ref().unwrap(), &assert_no_guard(run));
        });
    }
}
