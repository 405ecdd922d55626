//! Networks that break the paper's assumptions, in the kernel lab.

use std::{thread, time::Duration};

use mimd_testkit::{FarEnd, Network, Run, number, one_link, real_network, real_networks};
use serde_json::Value;

use crate::{
    accuracy::percent,
    program,
    stats::{Sample, heading, interleave},
};

const BACKENDS: [&str; 2] = ["", "--socket"];

fn demo(toml: &str, options: &str) -> Value {
    let finished = Run::demo(&program(), toml, options).finish();
    serde_json::from_str(&finished.stdout).unwrap_or_else(|_| panic!("{finished:?}"))
}

/// Only those whose names hold one of `only`, if that has any.
pub fn networks(only: &[String], runs: u16) {
    heading(&[
        "Network",
        "Delivered, AF_XDP",
        "Sockets",
        "Upper bound, AF_XDP",
        "Sockets",
        "Runs with its finding and no other",
    ]);
    for network in real_networks() {
        if !only.is_empty() && !only.iter().any(|words| network.name.contains(words)) {
            continue;
        }
        let results = interleave(&BACKENDS, runs, |backend| demo(&network.toml, backend));
        let optimum = number(&results[0][0], "/optimum_weighted_pps");
        let both =
            |key: &str| [0, 1].map(|backend| percent(&results[backend], key, optimum)).join(" | ");
        let is_named = |result: &&Value| {
            let mut kinds: Vec<&str> = result["findings"]
                .as_array()
                .unwrap()
                .iter()
                .flat_map(|finding| finding["kind"].as_str())
                .collect();
            kinds.dedup();
            kinds == Vec::from_iter(network.finding)
        };
        let named = results.iter().flatten().filter(is_named).count();
        println!(
            "| {} | {} | {} | {named} of {} |",
            network.name,
            both("weighted_pps"),
            both("upper_bound_weighted_pps"),
            2 * runs
        );
    }
}

pub fn auto(runs: u16) {
    heading(&[
        "With --duration auto",
        "Backend",
        "Verdicts",
        "Seconds of the last try",
        "Delivered, %",
    ]);
    let link = |name: &str, expect: &str| {
        (format!("{name}, {expect}"), real_network(name).toml, format!("--expect {expect}"))
    };
    let mut cases = Vec::new();
    for name in [
        "One link, 1 flow, queue of 16",
        "One link, 16 flows, queue of 64",
        "One link, 4 targets, queue of 16",
    ] {
        cases.extend(["9.4kpps", "10.6kpps"].map(|expect| link(name, expect)));
    }
    cases.push((
        "100 kbit/s".into(),
        one_link("100kbit", &[""]) + "queue = 64",
        "--expect 85kbit".into(),
    ));
    for (name, toml, options) in cases {
        let results = interleave(&BACKENDS, runs, |backend| {
            demo(&toml, &format!("--duration auto {options} {backend}"))
        });
        for (backend, results) in ["AF_XDP", "Sockets"].iter().zip(results) {
            let verdicts: Vec<&str> =
                results.iter().flat_map(|result| result["verdict"].as_str()).collect();
            let seconds: Sample =
                results.iter().map(|result| number(result, "/elapsed_s")).collect();
            let delivered =
                percent(&results, "weighted_pps", number(&results[0], "/optimum_weighted_pps"));
            println!(
                "| {name} | {backend} | {} | {} | {delivered} |",
                verdicts.join(", "),
                seconds.spread(0)
            );
        }
    }
}

pub fn survival(runs: u16) {
    type Harm = fn(&mut Network);
    let harms: [(&str, Harm); 2] = [
        ("The NAT forgets all flows", |network| network.flush_nat()),
        ("The reflector restarts", Network::restart_reflectors),
    ];
    heading(&["At 6 s of 20", "Delivered in the end, AF_XDP", "Sockets"]);
    for (name, harm) in harms {
        let results = interleave(&BACKENDS, runs, |backend| {
            let mut network =
                Network::ending_in(&program(), &one_link("10kpps", &[""]), FarEnd::Nat);
            let run = network.send(&format!("--duration 20s {backend}"));
            thread::sleep(Duration::from_secs(6));
            harm(&mut network);
            run.result()
        });
        println!(
            "| {name} | {} |",
            [0, 1].map(|backend| percent(&results[backend], "weighted_pps", 10e3)).join(" | ")
        );
    }
}
