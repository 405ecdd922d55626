//! Packets a second beside other senders, on the same link and core, counted at the receiver.

use std::{
    io,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use mimd_testkit::{Network, REFLECTOR_IFACE, Run, SENDER_IFACE, number};
use mimd_xdp::internals::{AckCounter, Frame, Interface, Nic, Ring, Sink, Xsk, on_core};

use crate::{
    Ports,
    stats::{Sample, heading, interleave, ratio},
};

/// trafgen always takes core 0, so all do.
pub const CORE: usize = 0;
const WARM_UP: Duration = Duration::from_millis(500);
const MEASURED: Duration = Duration::from_secs(2);

type Sender = fn(&mut Network, u32) -> f64;

const SENDERS: [(&str, Sender); 5] = [
    ("mimd-xdp", |network, size| mimd(network, size, &format!("--queues 1 --cores {CORE}"))),
    ("Bare AF_XDP loop", bare_loop),
    ("dpdk-testpmd", testpmd),
    ("trafgen", trafgen),
    ("iperf3 -u", iperf3),
];

pub fn beside_peers(ports: &Ports, runs: u16) {
    let mut network = ports.network(1);
    for size in [64, 1518] {
        let results = interleave(&SENDERS, runs, |(_, send)| send(&mut network, size) / 1e6);
        heading(&["Sender", &format!("Mpps at {size} bytes"), "mimd-xdp over it"]);
        for ((name, _), rates) in SENDERS.iter().zip(&results) {
            println!(
                "| {name} | {} | {} |",
                Sample::from_iter(rates.clone()).spread(2),
                ratio(&results[0], rates).spread(2)
            );
        }
        println!();
    }
}

pub fn two_queues(ports: &Ports, runs: u16) {
    let mut network = ports.network(2);
    let results = interleave(&[1, 2], runs, |queues| {
        mimd(&mut network, 64, &format!("--queues {queues}")) / 1e6
    });
    heading(&["Queues, one target", "Mpps at 64 bytes", "Over one queue"]);
    for (queues, rates) in (1..).zip(&results) {
        println!(
            "| {queues} | {} | {} |",
            Sample::from_iter(rates.clone()).spread(2),
            ratio(rates, &results[0]).spread(2)
        );
    }
}

/// The whole closed loop, against the real reflector.
fn mimd(network: &mut Network, size: u32, options: &str) -> f64 {
    network.restart_reflectors();
    number(
        &network.send(&format!("--frame-size {size} --duration 5s {options}")).result(),
        "/delivered_pps",
    )
}

/// The rate at which a program that only counts sees the packets of `send`, which runs until the
/// flag that it is given is set.
fn received(network: &mut Network, send: impl FnOnce(&Network, &AtomicBool) + Send) -> f64 {
    network.stop_reflectors();
    let (network, sink, done) = (&*network, Sink::counting().unwrap(), AtomicBool::new(false));
    let _attached =
        network.hosts[0].enter(|| sink.attach(&Interface::look_up(REFLECTOR_IFACE)?)).unwrap();
    thread::scope(|scope| {
        let sending = scope.spawn(|| send(network, &done));
        let deadline = Instant::now() + Duration::from_secs(30);
        while sink.packets() == 0 && !sending.is_finished() && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(50));
        }
        thread::sleep(WARM_UP);
        let (before, began) = (sink.packets(), Instant::now());
        thread::sleep(MEASURED);
        let rate = (sink.packets() - before) as f64 / began.elapsed().as_secs_f64();
        done.store(true, Relaxed);
        rate
    })
}

/// Runs another tool on our core. `timeout` bounds it, and passes the signal on to its children.
fn peer(network: &Network, done: &AtomicBool, command_line: &str, input: &str) {
    let mut command = network.sender.command("timeout");
    command.args(["-k", "5", "-s", "INT", "60"]).args(command_line.split_whitespace());
    let run = Run::start(&mut command, input);
    while !done.load(Relaxed) {
        thread::sleep(Duration::from_millis(100));
    }
    run.signal("SIGINT");
    let finished = run.finish();
    assert!(finished.status.is_none_or(|status| [0, 1, 130].contains(&status)), "{finished:?}");
}

/// The limit: one prebuilt frame, with no pacing and no acks.
pub fn bare_loop(network: &mut Network, size: u32) -> f64 {
    received(network, |network, done| {
        let frame = <Frame>::data(&network.route(), size.try_into().unwrap()).for_round(1);
        let send = || -> anyhow::Result<()> {
            let (iface, program) = (Interface::look_up(SENDER_IFACE)?, AckCounter::load(1)?);
            let _attached = program.attach(&iface, None)?;
            let mut ring = Xsk::bind(&Nic::examine(&iface), 0, Default::default())?;
            Ok(std::iter::repeat(()).take_while(|()| !done.load(Relaxed)).try_for_each(
                |()| -> io::Result<()> {
                    (0..ring.room().min(64)).for_each(|_| ring.push(0, &frame));
                    ring.flush()
                },
            )?)
        };
        network.sender.enter(|| on_core(CORE, send)).unwrap();
    })
}

fn testpmd(network: &mut Network, size: u32) -> f64 {
    received(network, |network, done| run_testpmd(network, size, done))
}

pub fn run_testpmd(network: &Network, size: u32, done: &AtomicBool) {
    let mac = network.route().next_hop.map(|byte| format!("{byte:02x}")).join(":");
    let command = format!(
        "dpdk-testpmd -l {CORE},1 --main-lcore 1 --no-huge --no-pci --no-shconf --no-telemetry -m 512 \
         --vdev net_af_xdp0,iface={SENDER_IFACE} -- --forward-mode=txonly --txpkts={} --burst=64 \
         --eth-peer=0,{mac} --total-num-mbufs=16384 --stats-period 2",
        size - 4
    );
    peer(network, done, &command, "");
    network.sender.ip(&format!("link set {SENDER_IFACE} xdp off")).unwrap();
}

fn trafgen(network: &mut Network, size: u32) -> f64 {
    received(network, |network, done| {
        let frame = <Frame>::data(&network.route(), size.try_into().unwrap()).for_round(1).whole();
        let bytes: Vec<String> = frame.iter().map(u8::to_string).collect();
        // Without these two flags it would retune the machine's socket memory and interrupts.
        let command =
            format!("trafgen --dev {SENDER_IFACE} --cpus 1 --no-sock-mem --notouch-irq --conf -");
        peer(network, done, &command, &format!("{{ {} }}\n", bytes.join(", ")));
    })
}

fn iperf3(network: &mut Network, size: u32) -> f64 {
    received(network, |network, done| {
        let _server = network.iperf3_server(0);
        peer(
            network,
            done,
            &format!("taskset -c {CORE} iperf3 -c 198.18.0.2 -u -b 0 -l {} -t 50", size - 46),
            "",
        );
    })
}
