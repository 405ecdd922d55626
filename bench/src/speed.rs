//! Packets a second on one veth queue, counted at the receiver.

use mimd_testkit::{Network, Run, number};

use crate::{
    program,
    stats::{Sample, heading, interleave},
};

type Sender = fn(Network) -> f64;

pub fn compare(runs: u16) {
    let senders: [(&str, Sender); 2] = [("mimd-xdp", mimd), ("iperf3 -u", iperf3)];
    let results = interleave(&senders, runs, |(_, send)| send(Network::pair(&program(), 1)) / 1e6);
    heading(&["Sender", "Mpps at 64 bytes", "mimd-xdp over it"]);
    for ((name, _), rates) in senders.iter().zip(&results) {
        let ratios: Sample =
            results[0].iter().zip(rates).map(|(ours, theirs)| ours / theirs).collect();
        println!(
            "| {name} | {} | {} |",
            Sample::from_iter(rates.clone()).spread(2),
            ratios.spread(2)
        );
    }
}

fn mimd(network: Network) -> f64 {
    number(&network.send("--frame-size 64 --duration 5s").result(), "/delivered_pps")
}

/// iperf3 gets the plain pair, and the credit for all that it sends.
fn iperf3(mut network: Network) -> f64 {
    network.reflectors.clear();
    mimd_testkit::output_of(
        network.hosts[0].command("ethtool").args(["-K", "reflect0", "gro", "off"]),
    );
    let mut server =
        Run::start(network.hosts[0].command("iperf3").args(["-s", "-1", "--forceflush"]), "");
    server.wait_for("listening");
    let options = "-c 198.18.0.2 -u -b 0 -l 18 -t 5 -J".split(' ');
    let result = Run::start(network.sender.command("iperf3").args(options), "").result();
    number(&result, "/end/sum_sent/packets") / number(&result, "/end/sum_sent/seconds")
}
