//! What the interface counts in parts of a default run, beside testpmd with the least work at its far end.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use mimd_testkit::{Network, REFLECTOR_IFACE, SENDER_IFACE, number};
use mimd_xdp::internals::{Interface, Sink};

use crate::{
    Ports,
    speed::{CORE, run_testpmd},
    stats::{Sample, heading, ratio},
};

/// Each is counted for so long, from these seconds of its load on.
const COUNTED: Duration = Duration::from_millis(1500);
const STARTS: [f64; 2] = [3.0, 8.0];

pub fn beside_testpmd(ports: &Ports, runs: u16) {
    let mut network = ports.network(1);
    let (mut ours, mut peers) = ([vec![], vec![]], vec![]);
    for _ in 0..runs {
        network.restart_reflectors();
        let run = network.send(&format!("--frame-size 64 --queues 1 --cores {CORE}"));
        ours.iter_mut().zip(megapackets(&network, STARTS)).for_each(|(all, rate)| all.push(rate));
        run.result();

        network.stop_reflectors();
        let (sink, done) = (Sink::empty().unwrap(), AtomicBool::new(false));
        let _attached =
            network.hosts[0].enter(|| sink.attach(&Interface::look_up(REFLECTOR_IFACE)?)).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| run_testpmd(&network, 64, &done));
            peers.extend(megapackets(&network, [0.5]));
            done.store(true, Relaxed);
        });
    }
    heading(&["Counted", "Mpps at 64 bytes", "Over testpmd"]);
    println!("| testpmd | {} | |", Sample::from_iter(peers.clone()).spread(2));
    for (start, rates) in STARTS.iter().zip(&ours) {
        let spread = Sample::from_iter(rates.clone()).spread(2);
        println!("| mimd-xdp from {start} s | {spread} | {} |", ratio(rates, &peers).spread(2));
    }
}

/// Waits for a load, and returns its rates from each of `starts` on.
fn megapackets<const N: usize>(network: &Network, starts: [f64; N]) -> [f64; N] {
    let sent = || number(&Network::link(&network.sender, SENDER_IFACE), "/stats64/tx/packets");
    let (idle, deadline) = (sent(), Instant::now() + Duration::from_secs(30));
    while sent() < idle + 20.0 && Instant::now() < deadline {
        thread::sleep(Duration::from_millis(20));
    }
    let began = Instant::now();
    starts.map(|start| {
        thread::sleep(Duration::from_secs_f64(start).saturating_sub(began.elapsed()));
        let (before, since) = (sent(), Instant::now());
        thread::sleep(COUNTED);
        (sent() - before) / since.elapsed().as_secs_f64() / 1e6
    })
}
