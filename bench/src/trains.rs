//! Sockets with no root and no options, beside one TCP stream of iperf3.

use mimd_testkit::{Buffer, Network, number, output_of};
use serde_json::Value;

use crate::{
    program,
    stats::{Sample, heading, interleave, ratio},
};

const WAYS: [&str; 2] = ["", "--reverse"];
const LINKS: [(&str, u32, Buffer); 3] = [
    ("5 Gbit/s, 10 ms of buffer", 5000, Buffer::Milliseconds(10)),
    ("3 Gbit/s, 16 packets", 3000, Buffer::Packets(16)),
    ("3 Gbit/s, policed", 3000, Buffer::Policer),
];

pub fn beside_tcp(runs: u16) {
    let version = output_of(std::process::Command::new("iperf3").arg("--version"));
    println!("{}\n", version.lines().next().unwrap_or_default());
    heading(&[
        "Segmentation",
        "Way",
        "mimd-xdp, Gbit/s",
        "iperf3, one TCP stream",
        "mimd-xdp over it",
    ]);
    for (name, in_software) in [("Offloaded", false), ("In software", true)] {
        let network = Network::offloaded_pair(&program(), in_software);
        for way in WAYS {
            let senders: [fn(&Network, &str) -> f64; 2] = [ours, tcp];
            let rates = interleave(&senders, runs, |send| send(&network, way) / 1e9);
            let [ours, tcp] =
                [0, 1].map(|sender| Sample::from_iter(rates[sender].clone()).spread(1));
            println!(
                "| {name} | {way} | {ours} | {tcp} | {} |",
                ratio(&rates[0], &rates[1]).spread(2)
            );
        }
    }
    println!();
    heading(&["Link", "Way", "Delivered, %", "Upper bound, %", "Lost, %", "Longest train"]);
    for (name, megabits, buffer) in LINKS {
        through_link(name, megabits, buffer, runs);
    }
}

fn through_link(name: &str, megabits: u32, buffer: Buffer, runs: u16) {
    let network = Network::offloaded_link(&program(), megabits, buffer);
    for way in WAYS {
        let results = Vec::from_iter((0..runs).map(|_| network.send_to_hosts(way).result()));
        let spread = |figure: &dyn Fn(&Value) -> f64| {
            Sample::from_iter(results.iter().map(figure)).spread(1)
        };
        let share = |pps: Option<f64>| {
            pps.unwrap_or(f64::INFINITY) * 8.0 * 1518.0 / 1e4 / f64::from(megabits)
        };
        println!(
            "| {name} | {way} | {} | {} | {} | {} |",
            spread(&|result| share(result["delivered_pps"].as_f64())),
            spread(&|result| share(result["upper_bound_weighted_pps"].as_f64())),
            spread(
                &|result| 100.0 * number(result, "/packets/lost") / number(result, "/packets/sent")
            ),
            spread(&|result| result["sender"]["longest_train"].as_f64().unwrap_or(0.0))
        );
    }
}

/// In bits of payload a second, which is what iperf3 counts.
fn ours(network: &Network, way: &str) -> f64 {
    8.0 * 1472.0 * number(&network.send_to_hosts(way).result(), "/delivered_pps")
}

fn tcp(network: &Network, way: &str) -> f64 {
    let _server = network.iperf3_server(0);
    let mut client = network.sender.command("iperf3");
    let said =
        output_of(client.args(["-c", "198.18.0.2", "-t", "3", "-J"]).args(way.split_whitespace()));
    number(&serde_json::from_str(&said).unwrap(), "/end/sum_received/bits_per_second")
}
