//! How near the kernel lab's runs come to the truth.

use mimd_core::{scenario::Scenario, target::Load};
use mimd_testkit::{Network, PARKING_LOT, Run, number, one_link, output_of, reference_scenarios};
use serde_json::Value;

use crate::{
    program,
    stats::{Sample, heading, interleave},
};

const PARKING_LOT_OPTIMUM: f64 = 30_000.0;

pub fn scenarios(runs: u16) {
    let small: Vec<_> =
        reference_scenarios().into_iter().filter(|reference| reference.fits_lab()).collect();
    let results =
        interleave(&small, runs, |reference| Run::demo(&program(), &reference.toml, "").result());
    heading(&[
        "Scenario",
        "Lower bound, % of the optimum",
        "Upper bound",
        "Sender held up, % of the window",
    ]);
    for (reference, results) in small.iter().zip(results) {
        let percent = |key: &str, whole: f64| {
            let share =
                |result: &Value| 100.0 * result[key].as_f64().unwrap_or(f64::INFINITY) / whole;
            results.iter().map(share).collect::<Sample>().spread(1)
        };
        let bounds =
            ["weighted_pps", "upper_bound_weighted_pps"].map(|key| percent(key, reference.optimum));
        println!(
            "| {} | {} | {} |",
            reference.name,
            bounds.join(" | "),
            percent("stalled_share", 1.0)
        );
    }
}

/// One TCP stream for each path, all at once.
pub fn beside_tcp(runs: u16) {
    const SEGMENT_BITS: f64 = 1448.0 * 8.0;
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
                    .args(format!("-c 198.19.{host}.2 -O 2 -t 6 -J").split(' ')),
                "",
            )
        };
        let clients: Vec<Run> = (0..loads.len()).map(client).collect();
        let value = |(client, load): (Run, &Load)| {
            load.value * number(&client.result(), "/end/sum_received/bits_per_second")
                / SEGMENT_BITS
        };
        100.0 * clients.into_iter().zip(&loads).map(value).sum::<f64>() / reference.optimum
    });
    heading(&["Scenario", "Parallel iperf3 TCP streams, % of the optimum"]);
    for (reference, shares) in small.iter().zip(results) {
        println!("| {} | {} |", reference.name, Sample::from_iter(shares).spread(1));
    }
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
