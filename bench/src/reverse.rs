//! The way back, and both ways at once.

use mimd_core::settings::Direction::{Forward, Reverse};
use mimd_testkit::{ASYMMETRIC_LINE, Hosts, Network, number, real_network, reference_scenarios};
use serde_json::Value;

use crate::{
    Ports,
    accuracy::percent,
    program,
    stats::{Sample, heading, interleave, ratio},
};

const HOSTS: [Hosts; 2] = [Hosts::Xdp, Hosts::Sockets];
const COLUMNS: [&str; 4] = ["Network", "Both ends", "Lower bound, % of the optimum", "Upper bound"];

fn row(name: &str, hosts: Hosts, results: &[Value], optimum: f64) {
    let [lower, upper] =
        ["weighted_pps", "upper_bound_weighted_pps"].map(|key| percent(results, key, optimum));
    println!("| {name} | {hosts:?} | {lower} | {upper} |");
    for reason in results.iter().filter_map(|result| result["no_upper_bound_reason"].as_str()) {
        eprintln!("{name}: no upper bound, since {reason}");
    }
}

/// From behind a NAT and a firewall.
pub fn scenarios(runs: u16) {
    let small = reference_scenarios().into_iter().filter(|reference| reference.fits_lab());
    let mut networks: Vec<_> =
        small.map(|reference| (reference.name, reference.toml, reference.optimum)).collect();
    let bundle = real_network("Bundle of 4");
    networks.push((bundle.name, bundle.toml, 16_000.0));
    let cases: Vec<_> =
        networks.iter().flat_map(|network| HOSTS.map(|hosts| (network, hosts))).collect();
    let results = interleave(&cases, runs, |&((_, toml, _), hosts)| {
        Network::behind_firewall(&program(), toml, &[Reverse], hosts)
            .ask(hosts, "--reverse")
            .result()
    });
    heading(&COLUMNS);
    for (((name, _, optimum), hosts), results) in cases.into_iter().zip(results) {
        row(name, hosts, &results, *optimum);
    }
}

pub fn both_ways(runs: u16) {
    let results = interleave(&HOSTS, runs, |&hosts| {
        let network =
            Network::behind_firewall(&program(), ASYMMETRIC_LINE, &[Forward, Reverse], hosts);
        network.ask(hosts, "--bidirectional").result()
    });
    heading(&COLUMNS);
    for (hosts, results) in HOSTS.into_iter().zip(results) {
        for (name, way, capacity) in
            [("2 kpps up", "forward", 2000.0), ("12 kpps down", "reverse", 12_000.0)]
        {
            row(
                name,
                hosts,
                &Vec::from_iter(results.iter().map(|both| both[way].clone())),
                capacity,
            );
        }
    }
}

pub fn speed(ports: &Ports, runs: u16) {
    let mut network = ports.network(1);
    network.source_with(0, "--iface reflect0");
    heading(&["Frame", "Forward, Mpps", "Reverse", "Reverse over forward"]);
    for size in [64, 1518] {
        let rates = interleave(&["", "--reverse"], runs, |direction| {
            let options = format!("--frame-size {size} --duration 6s --queues 1 {direction}");
            number(&network.send(&options).result(), "/delivered_pps") / 1e6
        });
        let [forward, reverse] = [0, 1].map(|way| Sample::from_iter(rates[way].clone()).spread(2));
        println!("| {size} | {forward} | {reverse} | {} |", ratio(&rates[1], &rates[0]).spread(2));
    }
}
