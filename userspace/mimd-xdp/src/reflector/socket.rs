//! The reflector on plain UDP sockets, which needs no privileges.

use std::{
    io,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Instant,
};

use anyhow::{Context, Result};

use super::{Admission, Front, Policy, Source, Tallies, WAKE};
use crate::{
    net::{
        iface::Interface,
        meter::{Meter, NicCounts},
        qdisc::Side,
        udp::{self, BATCH, Datagram, Gathering, Port, SharedPort, TrainLog},
    },
    signals::Signals,
};

struct Sockets {
    port: SharedPort,
    trains: TrainLog,
    tallies: Tallies,
    meter: Meter,
    done: AtomicBool,
}

/// Serves on `device`, or on all, until a signal arrives. `ready` is told how many threads count.
pub fn serve(
    device: Option<&str>,
    port: u16,
    policy: Policy,
    signals: &Signals,
    ready: impl FnOnce(usize),
) -> Result<()> {
    device.map(Interface::index_of).transpose()?;
    let threads = super::socket_threads();
    let shared = SharedPort::bind(device, port, threads as u32)
        .with_context(|| format!("cannot listen on UDP port {port}; choose another with --port"))?;
    shared.handshakes.drops().context(
        "this kernel does not tell a socket's drops, which would pass for the network's",
    )?;
    // GRO asks any one of a port's sockets.
    shared.sockets().for_each(Port::take_trains);
    let source =
        policy.sends.then(|| Source::on_socket(&shared.handshakes, &policy)).transpose()?;
    let sockets = &Sockets {
        port: shared,
        trains: TrainLog::default(),
        tallies: Tallies::new(policy.most_flows),
        meter: Meter::of_sockets(Side::Inbound),
        done: false.into(),
    };
    let mut admission = Admission::new(&sockets.tallies, policy)?.counting_trains(true);
    ready(threads);
    thread::scope(|scope| {
        let counting: Vec<_> =
            sockets.port.load.iter().map(|port| scope.spawn(|| sockets.count(port))).collect();
        let attended = super::attend(&sockets.port, &mut admission, sockets, source, signals);
        sockets.done.store(true, Relaxed);
        counting
            .into_iter()
            .try_for_each(crate::join)
            .context("cannot wait for packets")
            .and(attended)
    })
}

impl Sockets {
    fn count(&self, port: &Port) -> io::Result<()> {
        let mut gathering = Gathering::new(port.buffers()?[0]);
        crate::cores::wake_on_time();
        while !self.done.load(Relaxed) {
            let batch = port.receive();
            batch.iter().for_each(|datagram| self.other(port, datagram));
            gathering.read(batch.iter().map(Datagram::bytes).sum(), Instant::now());
            if batch.is_empty() {
                udp::readable(std::slice::from_ref(port), WAKE)?;
            } else if batch.len() < BATCH / 2 {
                thread::sleep(gathering.pause());
            }
        }
        Ok(())
    }
}

impl Front for Sockets {
    fn counts(&self, ifindex: Option<u32>) -> NicCounts {
        ifindex.into_iter().for_each(|ifindex| self.meter.watch(ifindex));
        self.trains.inbound(self.meter.read(), self.port.load.iter())
    }

    fn rest(&self) {
        self.meter.rest();
        self.trains.rest();
    }

    fn other(&self, port: &Port, datagram: &Datagram) {
        if let Some(answer) = self.tallies.answer(datagram.ends, datagram.payload(), datagram.count)
        {
            self.trains.note(datagram.train);
            super::reply(port, datagram, bytemuck::bytes_of(&answer));
        }
    }
}
