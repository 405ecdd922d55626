//! The reflector: user space answers handshakes, and an XDP program or sockets count and ack.

mod admission;
mod cookie;
mod metrics;
pub mod socket;
mod table;
mod tally;
pub mod xdp;

use std::{
    cell::OnceCell,
    time::{Duration, Instant},
};

pub use admission::{Admission, Policy};
use anyhow::Result;
pub use metrics::Metrics;
pub use tally::Tallies;

use crate::{
    net::{
        iface::is_link_local,
        udp::{self, Datagram, Port, Way},
    },
    signals::Signals,
    wire::Counters,
};

pub const MOST_FLOWS: u32 = 1 << 17;
const TICK: Duration = Duration::from_secs(1);
/// How soon a thread that waits notices a signal.
const WAKE: Duration = Duration::from_millis(250);

/// What the handshake loop needs of the way in which the load is counted.
trait Front {
    /// The packets dropped so far on their way in through interface `ifindex`, or 0 for none. It wraps.
    fn drops(&self, ifindex: u32) -> u32;
    /// Sees a datagram that is no handshake.
    fn other(&self, _: &Port, _: &Datagram) {}
    /// Called once a second; an error ends the reflector.
    fn check(&self) -> Result<()> {
        Ok(())
    }
}

/// Answers handshakes on `port` until a signal arrives.
fn attend<C: Counters>(
    port: &Port,
    admission: &mut Admission<C>,
    front: &impl Front,
    signals: &Signals,
) -> Result<()> {
    let (started, mut next_tick) = (Instant::now(), TICK);
    let mut dropped = front.drops(0);
    while signals.received().is_none() {
        for port in udp::readable(std::slice::from_ref(port), WAKE)? {
            // Read once for a batch of requests, and only for a sender that has proved itself.
            let read = OnceCell::new();
            for datagram in port.receive() {
                let drops = || match *read
                    .get_or_init(|| (datagram.ifindex, front.drops(datagram.ifindex)))
                {
                    (ifindex, drops) if ifindex == datagram.ifindex => drops,
                    _ => front.drops(datagram.ifindex),
                };
                match admission.answer(datagram.ends, datagram.payload(), started.elapsed(), drops)
                {
                    Some(answer) => reply(port, &datagram, &answer),
                    None => front.other(port, &datagram),
                }
            }
        }
        let now = started.elapsed();
        if now >= next_tick {
            front.check()?;
            admission.expire(now);
            let before = std::mem::replace(&mut dropped, front.drops(0));
            admission.metrics().drops.inc_by(dropped.wrapping_sub(before).into());
            next_tick = now + TICK;
        }
    }
    Ok(())
}

fn reply(port: &Port, request: &Datagram, payload: &[u8]) {
    let is_scoped =
        [request.ends.local, request.ends.peer].iter().any(|end| is_link_local(end.ip()));
    let way = Way { ifindex: if is_scoped { request.ifindex } else { 0 }, dscp: 0 };
    // The sender asks again, and a forged source must not be able to fill the log.
    if let Err(error) = port.send(request.ends, payload, way) {
        log::debug!("cannot answer {}: {error}", request.ends.peer);
    }
}
