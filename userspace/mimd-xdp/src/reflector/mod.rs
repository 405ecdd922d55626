//! The reflector: user space answers handshakes, and the XDP program counts and acks.

mod cookie;
mod table;

use std::{
    cell::LazyCell,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
pub use table::Counters;

use crate::{
    bpf::Slots,
    cli::XdpMode,
    net::{
        iface::Interface,
        privileges::{self, BPF, NET_ADMIN, PERFMON},
        udp::{self, Port},
    },
    signals::Signals,
    wire::handshake::{Body, Message},
};
use table::Table;

const MOST_FLOWS: u32 = 1 << 17;
const TICK: Duration = Duration::from_secs(1);

/// Serves until a signal arrives. `ready` is told the XDP mode once senders can connect.
pub fn serve(
    iface: &str,
    port: u16,
    mode: Option<XdpMode>,
    signals: &Signals,
    ready: impl FnOnce(&str),
) -> Result<()> {
    privileges::require("the reflector", &[NET_ADMIN, BPF, PERFMON])?;
    let iface = Interface::open(iface)?;
    let name = &iface.name;
    let slots = Slots::load(MOST_FLOWS)?;
    let attachment = slots.attach(&iface, mode)?;
    let ports = [Port::bind(name, port).with_context(|| {
        format!("cannot listen on UDP port {port} of {name}; choose another with --port")
    })?];
    iface.wait_for_carrier(signals)?;
    if iface.is_veth && attachment.native {
        log::info!(
            "notice: {name} is a veth: acks reach its peer only if that has GRO on or runs XDP"
        );
    }
    let mut table = Table::new(slots, MOST_FLOWS)?;
    ready(attachment.mode());

    let started = Instant::now();
    let mut next_tick = TICK;
    while signals.received().is_none() {
        for port in udp::readable(&ports, TICK / 4)? {
            // Read once for all the requests that wait, and only for a sender that has proved itself.
            let drops = LazyCell::new(|| iface.drops().map_or(0, |drops| drops.received as u32));
            for (ends, request) in port.receive() {
                let Some(reply) = table.answer(ends, request, started.elapsed()) else { continue };
                let reply = Message {
                    drops: if matches!(reply.body, Body::Accept(_)) { *drops } else { 0 },
                    ..reply
                };
                // The sender asks again, and a forged source must not be able to fill the log.
                if let Err(error) = port.send(ends, &reply) {
                    log::debug!("cannot answer {}: {error}", ends.peer);
                }
            }
        }
        let now = started.elapsed();
        if now >= next_tick {
            ensure!(
                iface.exists(),
                "{name} was removed; start the reflector again when it is back"
            );
            table.expire(now);
            next_tick = now + TICK;
        }
    }
    Ok(())
}
