//! How near the kernel lab's runs come to the truth.

use std::{
    thread,
    time::{Duration, Instant},
};

use mimd_core::{saved::parse_result, scenario::Scenario, summary::merge};
use mimd_testkit::{
    Access, FarEnd, Fleet, Network, PARKING_LOT, Run, number, one_link, output_of,
    reference_scenarios,
};
use serde_json::Value;

use crate::{
    program,
    stats::{Sample, heading, interleave},
};

const PARKING_LOT_OPTIMUM: f64 = 30_000.0;

/// The spread of a figure as a share of `whole`. A missing one is infinite.
pub fn percent(results: &[Value], key: &str, whole: f64) -> String {
    let share = |result: &Value| 100.0 * result[key].as_f64().unwrap_or(f64::INFINITY) / whole;
    results.iter().map(share).collect::<Sample>().spread(1)
}

/// One TCP stream for each path, all at once. The router counts them, since each iperf3's own mean
/// covers other seconds.
pub fn beside_tcp(runs: u16) {
    let small: Vec<_> =
        reference_scenarios().into_iter().filter(|reference| reference.fits_lab()).collect();
    let results = interleave(&small, runs, |reference| {
        let network = Network::scenario(&program(), &reference.toml, 1518);
        // Merged segments would pass the queues as one packet.
        output_of(network.router().command("ethtool").args(["-K", "edge", "gro", "off"]));
        let loads = Scenario::parse(&reference.toml).unwrap().loads();
        let _servers: Vec<Run> = (0..loads.len()).map(|host| network.iperf3_server(host)).collect();
        let client = |host: usize| {
            Run::start(
                network
                    .sender
                    .command("iperf3")
                    .args(format!("-c 198.19.{host}.2 -t 9 -J").split(' ')),
                "",
            )
        };
        for host in 0..loads.len() {
            network.count(&format!("path{host}"), &format!("oifname path{host} ip length 1500"));
        }
        let clients: Vec<Run> = (0..loads.len()).map(client).collect();
        let [before, after] = [3, 5].map(|seconds| {
            thread::sleep(Duration::from_secs(seconds));
            let read = |host: usize| (network.counted(&format!("path{host}")), Instant::now());
            (0..loads.len()).map(read).collect::<Vec<_>>()
        });
        for client in clients {
            client.result();
        }
        let pps = before
            .iter()
            .zip(after)
            .map(|(from, to)| (to.0 - from.0) / (to.1 - from.1).as_secs_f64());
        100.0 * pps.zip(&loads).map(|(pps, load)| pps * load.value).sum::<f64>() / reference.optimum
    });
    heading(&["Scenario", "Parallel iperf3 TCP streams, % of the optimum"]);
    for (reference, shares) in small.iter().zip(results) {
        println!("| {} | {} |", reference.name, Sample::from_iter(shares).spread(1));
    }
}

pub fn far_ends(runs: u16) {
    let cases = [FarEnd::Ipv6, FarEnd::Nat, FarEnd::Socket, FarEnd::Stamp];
    let results = interleave(&cases, runs, |&far_end| {
        Network::ending_in(&program(), PARKING_LOT, far_end).send("").result()
    });
    heading(&["Far end", "Delivered, % of the optimum", "Upper bound", "Limited by"]);
    for (far_end, results) in cases.iter().zip(results) {
        let [lower, upper] = ["weighted_pps", "upper_bound_weighted_pps"]
            .map(|key| percent(&results, key, PARKING_LOT_OPTIMUM));
        let limits: Vec<&str> =
            results.iter().filter_map(|result| result["limited_by"].as_str()).collect();
        println!("| {far_end:?} | {lower} | {upper} | {} |", limits.join(", "));
    }
}

pub fn without_root(runs: u16) {
    heading(&["Scenario", "Over", "Delivered, % of the optimum", "Upper bound"]);
    for reference in reference_scenarios().iter().filter(|reference| reference.fits_lab()) {
        let cases = [Access::Ipv4, Access::Ipv6, Access::Tunnel];
        let results = interleave(&cases, runs, |&access| {
            Network::without_root(&program(), &reference.toml, access).send_to_hosts("").result()
        });
        for (access, results) in cases.iter().zip(results) {
            let bounds = ["weighted_pps", "upper_bound_weighted_pps"]
                .map(|key| percent(&results, key, reference.optimum));
            println!("| {} | {access:?} | {} |", reference.name, bounds.join(" | "));
        }
    }
}

/// The parking lot's long and left path from one sender, and its right one from another. Forwarding
/// shares their two cores, so its links have 5 kpps.
pub fn two_senders(runs: u16) {
    let toml = PARKING_LOT.replace("15kpps", "5kpps");
    let cases = ["--iface send0", ""];
    let results = interleave(&cases, runs, |options| {
        let network = Network::scenario(&program(), &toml, 1518);
        let (east, start) =
            (network.second_sender(), jiff::Timestamp::now() + Duration::from_secs(1));
        let parts = [(&network.sender, "198.19.0.2 198.19.1.2"), (&east, "198.19.2.2")].map(
            |(host, targets)| {
                let arguments = format!("{targets} --json --start-at {start} {options}");
                (
                    targets.to_owned(),
                    Run::start(host.command(program()).args(arguments.split_whitespace()), ""),
                )
            },
        );
        let parts = parts.map(|(name, run)| (name, parse_result(&run.finish().stdout).unwrap()));
        serde_json::to_value(merge(&parts, &[], 0.05).unwrap()).unwrap()
    });
    heading(&["Two senders on", "Delivered, % of the joint optimum", "Upper bound"]);
    for (name, results) in ["AF_XDP", "Sockets"].iter().zip(results) {
        let bounds =
            ["weighted_pps", "upper_bound_weighted_pps"].map(|key| percent(&results, key, 10e3));
        println!("| {name} | {} |", bounds.join(" | "));
    }
}

pub fn fleet(runs: u16) {
    let fleet = Fleet::new(&program());
    let results = interleave(&[()], runs, |()| fleet.play("").1).remove(0);
    heading(&["Delivered, % of the joint optimum", "Upper bound"]);
    let bounds = ["weighted_pps", "upper_bound_weighted_pps"]
        .map(|key| percent(&results, key, Fleet::OPTIMUM));
    println!("| {} |", bounds.join(" | "));
}

pub fn faults(runs: u16) {
    let cases = [
        ("10% of acks dropped", 10, None),
        ("Sender stopped for 300 ms at 5 s", 0, Some(5)),
        ("Both, stopped at 9 s", 10, Some(9)),
    ];
    let results = interleave(&cases, runs, |&(_, dropped, stop)| {
        let network = Network::scenario(&program(), PARKING_LOT, 1518);
        if dropped > 0 {
            network.drop_at_random("oifname edge @th,64,8 0xd1", dropped);
        }
        let mut run = network.send("");
        if let Some(second) = stop {
            run.wait_for_second(second);
            run.pause(0.3);
        }
        100.0 * number(&run.result(), "/weighted_pps") / PARKING_LOT_OPTIMUM
    });
    heading(&["Fault on the parking lot", "Delivered, % of the optimum"]);
    for ((name, ..), shares) in cases.iter().zip(results) {
        println!("| {name} | {} |", Sample::from_iter(shares).spread(1));
    }
}

pub fn fairness(runs: u16) {
    let rates = ["20kpps", "5kpps", "2kpps", "500pps"];
    let settings = rates.map(|rate| format!("rate = '{rate}'"));
    let scenario = one_link("25kpps", &settings.each_ref().map(String::as_str));
    let run =
        |(): &()| Network::scenario(&program(), &scenario, 1518).send("--duration 20s").result();
    let results = interleave(&[()], runs, run).remove(0);
    heading(&["Path", "Loss over 20 s, %", "Loss in the measured window, %"]);
    for (index, rate) in rates.iter().enumerate() {
        let of = |result: &Value, key: &str| number(result, &format!("/targets/{index}/{key}"));
        let whole: Sample =
            results.iter().map(|r| 100.0 * of(r, "packets/lost") / of(r, "packets/sent")).collect();
        let window: Sample = results.iter().map(|r| 100.0 * of(r, "loss")).collect();
        println!("| {rate} | {} | {} |", whole.spread(1), window.spread(1));
    }
}
