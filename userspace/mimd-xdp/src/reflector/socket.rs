//! The reflector on plain UDP sockets, which needs no privileges.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use anyhow::{Context, Result};

use super::{Admission, Front, Policy, Source, Tallies, WAKE};
use crate::{
    net::{
        iface::Interface,
        meter::{Meter, NicCounts},
        qdisc::Side,
        udp::{self, BATCH, Datagram, Port},
    },
    signals::Signals,
};

/// After a small batch a thread lets the next one gather. Waking it for each packet would cost
/// more than the packet does.
const GATHERING: Duration = Duration::from_micros(400);

struct Sockets {
    /// The first takes the handshakes, and the others the load.
    ports: Vec<Arc<Port>>,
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
    let ports = Port::bind_shared(device, port, threads as u32)
        .with_context(|| format!("cannot listen on UDP port {port}; choose another with --port"))?;
    ports[0].drops().context(
        "this kernel does not tell a socket's drops, which would pass for the network's",
    )?;
    let ports: Vec<Arc<Port>> = ports.into_iter().map(Arc::new).collect();
    let source = policy.sends.then(|| Source::on_socket(&ports[0], &policy)).transpose()?;
    let sockets = &Sockets {
        ports,
        tallies: Tallies::new(policy.most_flows),
        meter: Meter::of_sockets(Side::Inbound),
        done: false.into(),
    };
    let mut admission = Admission::new(&sockets.tallies, policy)?;
    ready(threads);
    thread::scope(|scope| {
        let counting: Vec<_> =
            sockets.ports[1..].iter().map(|port| scope.spawn(|| sockets.count(port))).collect();
        let attended = super::attend(&sockets.ports[0], &mut admission, sockets, source, signals);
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
        while !self.done.load(Relaxed) {
            let batch = port.receive();
            batch.iter().for_each(|datagram| self.other(port, datagram));
            if batch.is_empty() {
                udp::readable(std::slice::from_ref(port), WAKE)?;
            } else if batch.len() < BATCH / 2 {
                thread::sleep(GATHERING);
            }
        }
        Ok(())
    }
}

impl Front for Sockets {
    fn counts(&self, ifindex: Option<u32>) -> NicCounts {
        ifindex.into_iter().for_each(|ifindex| self.meter.watch(ifindex));
        self.meter.read().and_sockets(self.ports[1..].iter().map(|port| port.drops()))
    }

    fn rest(&self) {
        self.meter.rest();
    }

    fn other(&self, port: &Port, datagram: &Datagram) {
        if let Some(answer) = self.tallies.answer(datagram.ends, datagram.payload()) {
            super::reply(port, datagram, bytemuck::bytes_of(&answer));
        }
    }
}
